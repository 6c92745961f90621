"""The hashes by which earlier counts are remembered. Their recipes and their table are part of the journal's format."""

import hashlib
import sqlite3

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import Integers
from qkdpost.pipeline.rules.sample import Hashes

TABLE = "CREATE TABLE marks (generation INTEGER NOT NULL, marks BLOB NOT NULL)"
GENERATION = 2**20
"""The latest one or two generations of so many marks are remembered whole. A record leaves two or three marks."""
THINNING = 256
"""Of each earlier generation, one mark in so many is kept, for as many generations."""
MOST_BITS = 22
"""Fewer than 2^22 marks are remembered at any time."""
_RECENT = 2**14
"""New marks gather in a short array, since adding each batch's to a long one would be slow."""
_FACTORS = np.frombuffer(hashlib.shake_128(b"qkdpost marks 1").digest(8 * 40), "<u8") | np.uint64(1)
_NONE = np.zeros(0, np.uint64)


def linear_hashes(cells: Integers) -> Hashes:
    """A hash for each record, such that the hash of a sum of records is the sum of their hashes, modulo 2^64."""
    flat = cells.reshape(len(cells), -1).view(np.uint64)
    return np.asarray(flat @ _FACTORS[: flat.shape[1]])


def mixed(hashes: Hashes) -> Hashes:
    """The same with the linearity taken out, by the finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    return hashes ^ (hashes >> np.uint64(31))


def among_earlier(sought: Hashes, rows: Integers, entered: Hashes, entered_rows: Integers) -> NDArray[np.bool_]:
    """For each sought mark, whether an earlier row of the same batch enters it. `entered_rows` must not fall."""
    if not len(entered) or not len(rows) or rows[-1] <= entered_rows[0]:
        return np.zeros(len(sought), bool)
    distinct, first = np.unique(entered, return_index=True)
    places = np.minimum(distinct.searchsorted(sought), len(distinct) - 1)
    return np.asarray((distinct[places] == sought) & (entered_rows[first[places]] < rows))


def _merged(first: Hashes, second: Hashes) -> Hashes:
    """Two arrays that are in order, as one. A stable sort notices the two runs, and only merges them."""
    return np.sort(np.concatenate([first, second]), kind="stable")


class Marks:
    """A set of marks of bounded size. With a database, it is kept there too, and outlasts the process."""

    def __init__(self, database: sqlite3.Connection | None) -> None:
        self._database = database
        self._recent = _NONE
        self._sorted: dict[int, Hashes] = {}
        """By generation."""
        self._thinned = _NONE
        """The generations before the latest two together, for one search."""
        parts: dict[int, list[bytes]] = {}
        for generation, marks in database.execute("SELECT generation, marks FROM marks") if database else ():
            parts.setdefault(generation, []).append(marks)
        for generation, blobs in parts.items():
            self._sorted[generation] = np.sort(np.frombuffer(b"".join(blobs), "<u8"))
        self._generation = max(parts, default=0)
        self._join_thinned()

    @property
    def whole(self) -> bool:
        """Whether no mark has been forgotten."""
        return self._generation < 2

    def have(self, marks: Hashes) -> NDArray[np.bool_]:
        found, order = np.zeros(len(marks), bool), marks.argsort()  # a search in order stays in the processor's cache
        ordered = marks[order]
        for known in (self._recent, self._thinned, *(self._sorted.get(self._generation - n, _NONE) for n in (0, 1))):
            if len(known):
                found[order] |= known.take(known.searchsorted(ordered), mode="clip") == ordered
        return found

    def add(self, marks: Hashes) -> None:
        self._recent = _merged(self._recent, np.sort(marks))
        if self._database and len(marks):
            self._database.execute("INSERT INTO marks VALUES (?, ?)", (self._generation, marks.astype("<u8").tobytes()))
        if len(self._recent) >= min(_RECENT, GENERATION):
            self._sorted[self._generation] = _merged(self._sorted.get(self._generation, _NONE), self._recent)
            self._recent = _NONE
            if len(self._sorted[self._generation]) >= GENERATION:
                self._begin_generation()

    def _begin_generation(self) -> None:
        self._generation += 1
        old, oldest = self._generation - 2, self._generation - 2 - THINNING
        marks = self._sorted.get(old, _NONE)
        kept = marks[marks % np.uint64(THINNING) == 0]
        self._sorted = {number: own for number, own in (self._sorted | {old: kept}).items() if number > oldest}
        self._join_thinned()
        if self._database:
            self._database.execute("DELETE FROM marks WHERE generation IN (?, ?)", (old, oldest))
            rows = (old, kept.astype("<u8").tobytes()), (self._generation, b"")
            self._database.executemany("INSERT INTO marks VALUES (?, ?)", rows)

    def _join_thinned(self) -> None:
        thinned = (marks for number, marks in self._sorted.items() if number < self._generation - 1)
        self._thinned = np.sort(np.concatenate([_NONE, *thinned]))
