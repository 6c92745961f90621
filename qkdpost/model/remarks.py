"""What a reader has seen of some records that their counts do not show."""

from enum import StrEnum, auto


class Remark(StrEnum):
    """The values are stored in journals and run files, so they never change. `explain.records` has the sentences."""

    EXPECTED_COUNTS = auto()
    """A model gave them, so they have no shot noise and may repeat."""
    ROUNDED_RATES = auto()
    OUT_OF_ORDER = auto()
    """A part of the run is missing or misplaced before this record."""
    RESTART = auto()
    """Its seq may start again, as at the start of a file."""
    LEAKAGE_OF_ONE_INTENSITY = auto()
    TOTALS_NOT_FROM_ZERO = auto()
    TOO_FEW_TO_TELL = auto()
    """The run ended while its records looked a little like totals or sliding windows."""
