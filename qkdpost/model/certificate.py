"""The proof that travels with a result of the renyi bound. docs/renyi.md defines each term.

These classes fix only its shape. `bounds.renyi.checker` decides whether it proves anything.
"""

from pydantic import BaseModel, ConfigDict

from qkdpost.support.docstrings import describe_fields


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, json_schema_extra=describe_fields, defer_build=True)


class Weights(_Part):
    """x for each kind of detection, in the order of the configured intensities."""

    key_right: tuple[float, ...]
    key_wrong: tuple[float, ...]
    test_right: tuple[float, ...]
    test_wrong: tuple[float, ...]


class Bet(_Part):
    """One member of a family of weights that the settings fix."""

    design: tuple[int, ...]
    """Its index in the family."""
    prior: float
    """π, its share of the family's failure probability."""
    order: float
    """λ."""
    phase: float
    """r."""
    odds: float
    """ρ₀."""
    weights: Weights


class Ranges(_Part):
    """The least and the most that each intensity may be, in the key basis and in the test basis."""

    key: tuple[tuple[float, float], ...]
    test: tuple[tuple[float, float], ...]


class Certificate(_Part):
    """Three bets. With the block's counts and settings, they prove its length."""

    ranges: Ranges
    power_tolerance: float
    odds_range: tuple[float, float]
    """ρ⁻ and ρ⁺: the odds of the key basis against the test basis that `low` and `high` leave possible."""
    main: Bet
    high: Bet
    low: Bet | None
