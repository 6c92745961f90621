"""The proof that travels with a result of the renyi bound. docs/renyi.md defines each term.

These classes fix only its shape. `core.renyi.checker` decides whether it proves anything.
"""

from functools import lru_cache

from qkdpost.core.renyi import certificate as plain
from qkdpost.support.validation import Document


class Weights(Document):
    """x for each kind of detection, in the order of the configured intensities."""

    key_right: tuple[float, ...]
    key_wrong: tuple[float, ...]
    test_right: tuple[float, ...]
    test_wrong: tuple[float, ...]


class Bet(Document):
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


class Ranges(Document):
    """The least and the most that each intensity may be, in the key basis and in the test basis."""

    key: tuple[tuple[float, float], ...]
    test: tuple[tuple[float, float], ...]


class Certificate(Document):
    """Three bets. With the block's counts and settings, they prove its length."""

    ranges: Ranges
    power_tolerance: float
    odds_range: tuple[float, float]
    """ρ⁻ and ρ⁺: the odds of the key basis against the test basis that `low` and `high` leave possible."""
    main: Bet
    high: Bet
    low: Bet | None

    @classmethod
    def of(cls, given: plain.Certificate) -> "Certificate":
        """From the core's form."""
        bets = {"main": given.main, "high": given.high, "low": given.low}
        stored = {name: bet and _stored(bet) for name, bet in bets.items()}
        return cls.model_validate(given._asdict() | stored | {"ranges": given.ranges._asdict()})

    def plain(self) -> plain.Certificate:
        """In the core's form."""
        bets = _plain(self.main), _plain(self.high), _plain(self.low) if self.low else None
        return plain.Certificate(plain.Ranges(**dict(self.ranges)), self.power_tolerance, self.odds_range, *bets)


@lru_cache(maxsize=256)  # a steady link has the same few bets in every block
def _stored(bet: plain.Bet) -> Bet:
    return Bet.model_validate(bet._asdict() | {"weights": bet.weights._asdict()})


def _plain(bet: Bet) -> plain.Bet:
    return plain.Bet(bet.design, bet.prior, bet.order, bet.phase, bet.odds, plain.Weights(**dict(bet.weights)))
