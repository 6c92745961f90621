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
_SHORT_CODES = frozenset(("S1", "S2", "S4", "S8"))
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)
_WIDEST_CODE = 32


class CleanRows:
    """Reads some columns of one table. `starts_a_row` says whether a first cell can be no comment, title or summary."""

    def __init__(
        self, separator: str, sample: Sequence[Array], kinds: Mapping[int, Cell], starts_a_row: Callable[[str], bool]
    ) -> None:
        self._separator, self._starts_a_row = separator, starts_a_row
        self._wanted = list(kinds)
        self._types = [_type_of(cells.tolist(), kinds.get(place), place == 0) for place, cells in enumerate(sample)]

    def read(self, text: str, rows: int) -> dict[int, Array] | None:
        """The wanted columns of so many lines, which are joined by line ends. None unless all are clean."""
        if '"' in text or "\0" in text or not text or text.isspace():
            return None
        types = self._types if text.isascii() else ["O" if kind[0] == "S" else kind for kind in self._types]
        try:
            with warnings.catch_warnings(action="error"):  # before 2.3, NumPy cuts 2.5 down to 2 and only warns
                columns = self._parsed(text, types)
        except (ValueError, Warning):
            return None
        if len(columns[0]) != rows or not self._are_rows(columns[0]):
            return None
        wanted = {place: np.ascontiguousarray(columns[place]) for place in self._wanted}
        return wanted if all(map(_is_faithful, wanted.values())) else None

    def _parsed(self, text: str, types: list[str]) -> dict[int, Array]:
        if self._separator != " " and _SHORT_CODES.issuperset(types):
            return self._cut(text, types)
        fields = [(str(place), kind) for place, kind in enumerate(types)]
        separator = None if self._separator == " " else self._separator
        table = np.loadtxt(text.split("\n"), fields, comments=None, delimiter=separator, ndmin=1)
        return {place: table[str(place)] for place in {0, *self._wanted}}

    def _cut(self, text: str, types: list[str]) -> dict[int, Array]:
        """A short code is just the bytes between two separators. Cutting those out takes half as long as parsing."""
        data, separator = np.frombuffer(f"{text}\n".encode() + bytes(8), np.uint8), ord(self._separator)
        ends = np.flatnonzero((data == separator) | (is_last := data == ord("\n"))).reshape(-1, len(types))
        if not is_last[ends[:, -1]].all() or np.count_nonzero(is_last) != len(ends):
            raise ValueError("the rows differ in length")
        columns = {}
        for place in {0, *self._wanted}:
            size = np.dtype(types[place]).itemsize
            starts = (ends[:, place - 1] if place else np.append(-1, ends[:-1, -1])) + 1
            from_each_byte: Array = np.ndarray(len(data) - 7, f"<u{size}", data, strides=(1,))
            masks = _FIRST_BYTES[: size + 1].astype(f"<u{size}").take(ends[:, place] - starts, mode="clip")
            columns[place] = (from_each_byte[starts] & masks).view(types[place])
        return columns

    def _are_rows(self, first: Array) -> bool:
        if first.dtype.kind in "if":
            return True
        if first.dtype.kind == "O":
            return all(map(self._starts_a_row, {cell for cell in first.tolist() if not cell[:1].isdigit()}))
        first = np.ascontiguousarray(first)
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
