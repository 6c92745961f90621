"""What the checker is given, and how it says no."""

from enum import StrEnum, auto
from typing import NamedTuple

from qkdpost.core.inputs import Range, Vector


class Labels(NamedTuple):
    """n: each basis's right detections by setting, and then its wrong ones."""

    key: Vector
    test: Vector


class Weights(NamedTuple):
    """x for each kind of detection, by setting."""

    key_right: tuple[float, ...]
    key_wrong: tuple[float, ...]
    test_right: tuple[float, ...]
    test_wrong: tuple[float, ...]


class Bet(NamedTuple):
    """The member `design` of a family of weights, with its prior π, order λ, phase r and odds ρ₀."""

    design: tuple[int, ...]
    prior: float
    order: float
    phase: float
    odds: float
    weights: Weights


class Ranges(NamedTuple):
    key: tuple[Range, ...]
    test: tuple[Range, ...]


class Certificate(NamedTuple):
    """Three bets, the tolerances that they were made for, and the odds ρ⁻ to ρ⁺ that `low` and `high` leave."""

    ranges: Ranges
    power_tolerance: float
    odds_range: Range
    main: Bet
    high: Bet
    low: Bet | None


class Flaw(StrEnum):
    """The condition that a certificate breaks."""

    ORDER = auto()
    PHASE = auto()
    ODDS = auto()
    NUMBER_OF_WEIGHTS = auto()
    WEIGHT = auto()
    UNEQUAL_KEY_WEIGHTS = auto()
    KEY_VACUUM = auto()
    TEST_VACUUM = auto()
    SINGLE_PHOTONS = auto()
    KEY_MANY_PHOTONS = auto()
    TEST_MANY_PHOTONS = auto()
    PRIOR = auto()
    TOLERANCES = auto()
    ODDS_RANGE = auto()
    MAIN_WITHOUT_ORDER = auto()
    ODDS_BET_WITH_ORDER = auto()
    HIGH_LOSES = auto()
    LOW_MISSING = auto()
    LOW_LOSES = auto()
    MAIN_OVERSTAKED = auto()
    OTHER_RECEIVER = auto()
    NO_PHOTON_ENTERS = auto()
    ONE_PHOTON_ENTERS = auto()
    MANY_PHOTONS_ENTER = auto()


class InvalidCertificate(ValueError):
    """A certificate proves nothing about these counts and settings."""

    def __init__(self, flaw: Flaw) -> None:
        super().__init__(flaw)
        self.flaw = flaw
