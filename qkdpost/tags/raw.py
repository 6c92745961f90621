"""Tags as a file has them, before they are converted and sorted."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from qkdpost.model.table import Array
from qkdpost.support.errors import InputError

ROWS = 3 * 2**15
"""How many tags are read at once. So few stay in the processor's cache."""


class Event(IntEnum):
    """What a record is. The first five are Swabian's event types."""

    TAG = 0
    ERROR = 1
    OVERFLOW_BEGIN = 2
    OVERFLOW_END = 3
    MISSED = 4
    LOST_BEFORE = 5


class Places(NamedTuple):
    """Where some records are in their file."""

    origin: str
    """How messages name a record, less its number."""
    numbers: Sequence[int] | Array

    def of(self, row: int) -> str:
        return f"{self.origin} {self.numbers[row]}"

    def refusal(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.of(row)}: {cause}")


class Raw(NamedTuple):
    """Consecutive records of one file."""

    places: Places
    counts: Array
    """Times in `unit_ps`, as integers or floats."""
    unit_ps: float
    channels: Array | None = None
    """None in a file that has only one channel."""
    events: Array | None = None
    """Values of `Event`, or None if all are tags."""
    extra_ps: Array | None = None
    """Whole picoseconds to add, where `counts` are periods of a reference."""
    progress: float | None = None
    """The fraction of the file that has been read."""
