"""Repeats among messages that have no seq.

Running totals never come twice by chance. An interval's counts may, so they are a repeat only if they are many, and
the clock has gone back to them.
"""

import math
import sqlite3
import time

import numpy as np

from qkdpost.model.batch import ABSENT, Batch
from qkdpost.pipeline.fingerprints import fingerprints
from qkdpost.pipeline.ledger_tables import load_state, store_state

_DISTINCTIVE = 1000
"""Records with fewer detections may agree by chance."""


class Unnumbered:
    """One batch's records against those in the database, which does not change before `enter`."""

    def __init__(self, database: sqlite3.Connection, batch: Batch) -> None:
        self._database = database
        self._prints: dict[str, set[int]] = {}
        self._clocks: dict[str, tuple[float, bool]] = {}
        self.new = np.ones(len(batch), bool)
        """False for each repeat."""
        usable = np.ones(len(batch), bool) if batch.seq is None else batch.seq == ABSENT
        if not usable.any():
            return
        if totals := "totals" in batch.holds:
            times = np.zeros(len(batch))
        elif batch.time is None:
            return
        else:
            times = np.ascontiguousarray(batch.time)
            detections = sum(counts.detections.sum(axis=1, dtype=float) for counts in batch.counters.values())
            usable &= (detections >= _DISTINCTIVE) & ~np.isnan(times)
        prints = (fingerprints(batch) + times.view(np.uint64)).view(np.int64)
        for source, rows in batch.by_source():
            rows = rows[usable[rows]]
            self.new[rows] = self._compare(source or "", prints[rows].tolist(), times[rows].tolist(), totals)

    def _compare(self, source: str, prints: list[int], times: list[float], totals: bool) -> list[bool]:
        clock, behind = load_state(self._database, "clock", source) or (-math.inf, False)
        query, fresh, new = "SELECT 1 FROM unnumbered WHERE source = ? AND print = ?", set(), []
        for fingerprint, moment in zip(prints, times, strict=True):
            behind, clock = moment < clock or (behind and moment == clock), max(clock, moment)
            known = (totals or behind) and (
                fingerprint in fresh or self._database.execute(query, (source, fingerprint)).fetchone()
            )
            new.append(not known)
            fresh.add(fingerprint)
        if fresh:
            self._prints[source], self._clocks[source] = fresh, (clock, behind)
        return new

    def enter(self) -> None:
        now = time.time()
        for source, prints in self._prints.items():
            rows = ((source, fingerprint, now) for fingerprint in prints)
            self._database.executemany("REPLACE INTO unnumbered VALUES (?, ?, ?)", rows)
            store_state(self._database, "clock", source, self._clocks[source])
