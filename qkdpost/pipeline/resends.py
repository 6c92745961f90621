"""Records without seq that come a second time, which are dropped as a numbered repeat is.

Running totals never come twice by chance. An interval's counts may, so they are a resend only if they come with the
same time, and either the clock has gone back to them, or they are too rare for chance. Other copies are left to rule 2.
"""

import math
import sqlite3
import time

import numpy as np

from qkdpost.model.batch import ABSENT, Batch
from qkdpost.pipeline.fingerprints import fingerprints
from qkdpost.pipeline.ledger_tables import load_state, store_state
from qkdpost.pipeline.rules.copies import SURE_BITS
from qkdpost.pipeline.rules.sample import cells_of, rarity

_DISTINCTIVE = 1000
"""Records with fewer detections may agree by chance."""


class Resends:
    """One batch's records against those in the database, which does not change before `enter`."""

    def __init__(self, database: sqlite3.Connection, batch: Batch, *, made_up: bool) -> None:
        """Counts that are `made_up` may well be equal within one tick of the clock."""
        self._database = database
        self._prints: dict[str, set[int]] = {}
        self._clocks: dict[str, tuple[float, bool]] = {}
        """For each source, its latest time, and whether its latest record was behind that."""
        self.new = np.ones(len(batch), bool)
        """False for each resend."""
        usable = self.new.copy() if batch.seq is None else batch.seq == ABSENT
        totals, times = "totals" in batch.holds, batch.start if batch.time is None else batch.time
        if not usable.any() or (times is None and not totals):
            return
        if totals or times is None:
            times, rare = np.zeros(len(batch)), self.new.copy()
        else:
            cells = cells_of(batch)
            usable &= (cells.sum(axis=(1, 2, 3), dtype=float) >= _DISTINCTIVE) & ~np.isnan(times)
            rare = (rarity(cells) >= SURE_BITS) & (not made_up)
        prints = (fingerprints(batch) + np.ascontiguousarray(times).view(np.uint64)).view(np.int64)
        for source, rows in batch.by_source():
            rows = rows[usable[rows]]
            self.new[rows] = self._compare(source or "", *(column[rows].tolist() for column in (prints, times, rare)))

    def _compare(self, source: str, prints: list[int], times: list[float], rare: list[bool]) -> list[bool]:
        clock, behind = (load_state(self._database, "clock", source) or (-math.inf, False))[:2]
        query = "SELECT 1 FROM unnumbered WHERE source = ? AND print = ?"
        fresh, new = set(), []
        for mark, moment, is_rare in zip(prints, times, rare, strict=True):
            behind = moment < clock or (behind and moment == clock)
            possible, clock = behind or (is_rare and moment == clock), max(clock, moment)
            known = possible and (mark in fresh or self._database.execute(query, (source, mark)).fetchone())
            new.append(not known)
            fresh.add(mark)
        if fresh:
            self._prints[source], self._clocks[source] = fresh, (clock, behind)
        return new

    def enter(self) -> None:
        now = time.time()
        for source, prints in self._prints.items():
            rows = ((source, fingerprint, now) for fingerprint in prints)
            self._database.executemany("REPLACE INTO unnumbered VALUES (?, ?, ?)", rows)
            store_state(self._database, "clock", source, self._clocks[source])
