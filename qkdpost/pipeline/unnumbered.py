"""Repeats among messages that have no seq.

Running totals never come twice by chance. An interval's counts may, so they are a repeat only if they are many, and
the clock has gone back to them, or has stood still while they are too rare for chance and not constant.
"""

import math
import sqlite3
import time
from typing import NamedTuple

import numpy as np

from qkdpost.intake.guards.chance import outcomes, rarity
from qkdpost.intake.guards.copies import SAME_TICK_BITS
from qkdpost.model.batch import ABSENT, Batch
from qkdpost.pipeline.fingerprints import fingerprints
from qkdpost.pipeline.ledger_tables import load_state, store_state

_DISTINCTIVE = 1000
"""Records with fewer detections may agree by chance."""


class _Clock(NamedTuple):
    """Where a source stands. As a JSON list, it is part of the journal's format."""

    latest: float = -math.inf
    behind: bool = False
    counts: int | None = None
    """The fingerprint of the latest record, less its time."""
    constant: bool = False
    """Whether the same counts have come at two times in a row, so that they may also come twice within one tick."""
    bits: float = 0.0
    """The rarity of the records that lately came twice within one tick, less a bit for each that did not."""


class Unnumbered:
    """One batch's records against those in the database, which does not change before `enter`."""

    def __init__(self, database: sqlite3.Connection, batch: Batch) -> None:
        self._database = database
        self._prints: dict[str, set[int]] = {}
        self._clocks: dict[str, _Clock] = {}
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
        counts, rare = fingerprints(batch), rarity(outcomes(batch))
        prints = (counts + times.view(np.uint64)).view(np.int64)
        for source, rows in batch.by_source():
            rows = rows[usable[rows]]
            records = zip(*(column[rows].tolist() for column in (prints, times, counts, rare)), strict=True)
            self.new[rows] = self._compare(source or "", list(records), totals)

    def _compare(self, source: str, records: list[tuple[int, float, int, float]], totals: bool) -> list[bool]:
        clock, behind, last, constant, bits = _Clock(*load_state(self._database, "clock", source) or ())
        query, fresh, new = "SELECT 1 FROM unnumbered WHERE source = ? AND print = ?", set(), []
        for fingerprint, moment, counts, rare in records:
            constant = constant or (counts == last and moment > clock)
            standing = moment == clock and not constant
            behind, clock, last = moment < clock or (behind and moment == clock), max(clock, moment), counts
            known = (totals or behind or standing) and (
                fingerprint in fresh or self._database.execute(query, (source, fingerprint)).fetchone()
            )
            bits = min(bits + rare, 2 * SAME_TICK_BITS) if known and standing else max(bits - 1, 0)
            new.append(not (known and (totals or behind or bits >= SAME_TICK_BITS)))
            fresh.add(fingerprint)
        if fresh:
            self._prints[source], self._clocks[source] = fresh, _Clock(clock, behind, last, constant, bits)
        return new

    def enter(self) -> None:
        now = time.time()
        for source, prints in self._prints.items():
            rows = ((source, fingerprint, now) for fingerprint in prints)
            self._database.executemany("REPLACE INTO unnumbered VALUES (?, ?, ?)", rows)
            store_state(self._database, "clock", source, self._clocks[source])
