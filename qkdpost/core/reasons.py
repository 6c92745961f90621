"""Why a block gives no key. The values are stored in results and journals, so they never change."""

from enum import StrEnum, auto
from typing import Literal, NamedTuple

Status = Literal["key", "no_key", "inconsistent"]
Role = Literal["key", "test"]


class Reason(StrEnum):
    """The code of the reason for no key. docs/results.md says what each means."""

    # The counts are sound, and too poor for key. The core gives the first two, and a diagnosis narrows the first down.
    NO_SECRET_BITS = auto()
    KAPPA_TOO_LARGE = auto()
    NO_KEY_DETECTIONS = auto()
    FEW_TEST_DETECTIONS = auto()
    SHORT_BLOCK = auto()
    FEW_SINGLE_PHOTONS = auto()
    MANY_ERRORS = auto()
    MUCH_LEAKAGE = auto()
    UNDEFINED_SAMPLING = auto()
    WIDE_TOLERANCES = auto()
    NO_CERTIFICATE = auto()
    IMPERFECT_RECEIVER = auto()
    DEAD_TIME = auto()

    # The block's totals contradict the settings.
    UNEXPLAINED_DETECTIONS = auto()
    UNEXPLAINED_ERRORS = auto()
    UNEXPLAINED_ERROR_SHARES = auto()
    SILENT_ERROR_COUNTER = auto()
    EXCESS_SINGLE_PHOTONS = auto()
    EXCESS_SECRET_BITS = auto()
    NEGATIVE_ERRORS = auto()
    CONTRADICTING_BASES = auto()
    LOW_LEAKAGE = auto()

    # They contradict [receiver], or lack what it needs.
    NO_CROSS_CLICKS = auto()
    FEW_CROSS_CLICKS = auto()
    FEW_CROSS_CLICKS_OF_ONE_BASIS = auto()
    UNCHECKED_CROSS_CLICKS = auto()
    UNEXPLAINED_CROSS_CLICKS = auto()
    CROSS_CLICKS_WITHOUT_SPLITTER = auto()
    OTHER_BASIS_ODDS = auto()
    NO_MISMATCHED_CLICKS = auto()
    OTHER_MISMATCHED_CLICKS = auto()
    FEW_PLUS_CLICKS = auto()
    UNEXPLAINED_MISMATCHED_CLICKS = auto()

    # The records show a fault that their totals do not. The core is only told to withhold the key.
    WITHHELD = auto()
    OVERLAPPING_INTERVALS = auto()
    COPIED_RECORDS = auto()
    SUMMED_RECORDS = auto()
    NO_SHOT_NOISE = auto()
    RUNNING_TOTALS = auto()
    TOTALS_NOT_FROM_ZERO = auto()
    ZERO_LEAKAGE = auto()
    LATE_LEAKAGE = auto()
    LEAKAGE_OF_ONE_INTENSITY = auto()
    OTHER_PROBABILITIES = auto()
    HIDDEN_ERRORS = auto()
    UNTESTED_BITS = auto()
    CORRECTION_FAILED = auto()
    ONE_STATE = auto()
    FOURTH_STATE = auto()
    OTHER_SENDER_ODDS = auto()
    INCOMPLETE_FOLLOWED = auto()
    INCOMPLETE_CROSS_CLICKS = auto()
    FOLLOWED_IN_TEST_BASIS = auto()


class Finding(NamedTuple):
    """A reason, with the basis that it concerns and the figures that show it."""

    reason: Reason
    role: Role = "key"
    figures: tuple[float, ...] = ()


class Gap(StrEnum):
    """Why a bound does not cover some settings."""

    NUMBER_OF_INTENSITIES = auto()
    INTENSITIES = auto()
    VARIABLE_LENGTH = auto()
    KAPPA = auto()
    RECEIVER = auto()


class NotCovered(ValueError):
    """The bound was not proved for these settings."""

    def __init__(self, gap: Gap) -> None:
        super().__init__(gap)
        self.gap = gap
