"""Stretches of a text table that need no tolerance, through NumPy's compiled routines.

It gives the cells that the tolerant reader would, or nothing at all. Every refusal is the tolerant reader's.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np

from qkdpost.model.table import Array

Cell = Literal["count", "seconds", "code", "text"]
_MOST_COUNT = 10**15
_WIDEST_CODE = 32


class CleanRows:
    """Reads some columns of one table. `starts_a_row` says whether a first cell can be no comment, title or summary."""

    def __init__(
        self, separator: str, sample: Sequence[Array], kinds: Mapping[int, Cell], starts_a_row: Callable[[str], bool]
    ) -> None:
        self._separator, self._starts_a_row = None if separator == " " else separator, starts_a_row
        self._wanted = list(kinds)
        self._types = [_type_of(cells.tolist(), kinds.get(place), place == 0) for place, cells in enumerate(sample)]

    def read(self, text: str, rows: int) -> dict[int, Array] | None:
        """The wanted columns of so many lines, which are joined by line ends. None unless all are clean."""
        if '"' in text or "\0" in text or not text or text.isspace():
            return None
        types = self._types if text.isascii() else ["O" if kind[0] == "S" else kind for kind in self._types]
        fields = [(str(place), kind) for place, kind in enumerate(types)]
        try:
            with warnings.catch_warnings(action="error"):  # before 2.3, NumPy cuts 2.5 down to 2 and only warns
                table = np.loadtxt(text.split("\n"), fields, comments=None, delimiter=self._separator, ndmin=1)
        except (ValueError, Warning):
            return None
        if len(table) != rows or not self._are_rows(np.ascontiguousarray(table["0"])):
            return None
        wanted = {place: np.ascontiguousarray(table[str(place)]) for place in self._wanted}
        return wanted if all(map(_is_faithful, wanted.values())) else None

    def _are_rows(self, first: Array) -> bool:
        if first.dtype.kind != "S":
            return first.dtype.kind in "if" or all(
                cell[:1].isdigit() or self._starts_a_row(cell) for cell in set(first)
            )
        words = first[first.view(np.uint8)[:: first.itemsize] - np.uint8(ord("0")) > 9]
        distinct = np.unique(words.view(f"u{words.itemsize}") if words.itemsize <= 8 else words).view(words.dtype)
        return _is_faithful(distinct) and all(self._starts_a_row(word.decode()) for word in distinct)


def _type_of(sample: list[str], kind: Cell | None, is_first: bool) -> str:
    """The type to parse a column as, going by its first cells."""
    if kind in ("count", "seconds") and all(cell.strip().isdigit() for cell in sample):
        return "i8"
    if kind == "seconds" and all(cell.strip().replace(".", "", 1).isdigit() for cell in sample):
        return "f8"
    if kind is None and (not is_first or all(cell[:1].isdigit() for cell in sample)):
        return "S1"
    size = 2 ** max(map(len, sample), default=7).bit_length()  # with a byte to spare, which shows a longer cell
    return f"S{size}" if kind in ("code", None) and size <= _WIDEST_CODE else "O"


def _is_faithful(values: Array) -> bool:
    """Whether no cell was cut short, and every number is a plain one."""
    if values.dtype.kind == "S":
        return not values.view(np.uint8)[values.itemsize - 1 :: values.itemsize].any()
    return values.dtype.kind == "O" or bool(values.min() >= 0 and values.max() <= _MOST_COUNT)
