"""Repeats among messages that have no seq.

Running totals never come twice by chance. An interval's counts may, so they are a repeat only if they are many, and
the clock has gone back to them, or has stood still while they are too rare for chance and not constant.
"""

import math
import sqlite3
import time
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.intake.guards.chance import are_noisy, outcomes, rarity
from qkdpost.intake.guards.copies import SAME_TICK_BITS
from qkdpost.model.batch import ABSENT, Batch
from qkdpost.pipeline.fingerprints import fingerprints
from qkdpost.pipeline.ledger_tables import load_state, store_state
from qkdpost.support.errors import InputError

SENT_FILE = "file-"
"""How the source starts that `send` makes up for a file without one. The records' seq is then made up too."""
_OPENING = 1024
"""So many of such a file's first records are compared with those of the others."""
_COPIED_BITS = 80
"""The rarity from which a stretch of them is a copy."""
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
        if batch.seq is not None and any(name and name.startswith(SENT_FILE) for name in batch.sources):
            self._compare_files(batch, batch.seq < _OPENING)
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

    def _compare_files(self, batch: Batch, opening: NDArray[np.bool_]) -> None:
        """A copy that lacks its first row is sent under another name, so its seq does not show it."""
        times = np.zeros(len(batch)) if batch.time is None else np.nan_to_num(batch.time)
        for source, rows in batch.by_source():
            if not (source and source.startswith(SENT_FILE) and len(rows := rows[opening[rows]])):
                continue
            counts, own = (
                outcomes(batch, rows),
                (fingerprints(batch[rows]) + times[rows].view(np.uint64)).view(np.int64),
            )
            bits = dict(zip(own.tolist(), rarity(counts).tolist(), strict=True))
            copied = [self._has(SENT_FILE, mark) and not self._has(source, mark) for mark in bits]
            longest = max(accumulate(zip(copied, bits.values(), strict=True), _stretch, initial=0.0))
            if longest >= _COPIED_BITS and are_noisy(counts.tolist()):
                raise InputError(
                    "these records have exactly the counts of another file that was sent, so they would count twice. "
                    "To send an edited file again, give its records a source and a seq."
                )
            for name in (source, SENT_FILE):
                self._prints.setdefault(name, set()).update(bits)

    def _has(self, source: str, fingerprint: int) -> bool:
        query = "SELECT 1 FROM unnumbered WHERE source = ? AND print = ?"
        return self._database.execute(query, (source, fingerprint)).fetchone() is not None

    def _compare(self, source: str, records: list[tuple[int, float, int, float]], totals: bool) -> list[bool]:
        clock, behind, last, constant, bits = _Clock(*load_state(self._database, "clock", source) or ())
        fresh, new = set(), []
        for fingerprint, moment, counts, rare in records:
            constant = constant or (counts == last and moment > clock)
            standing = moment == clock and not constant
            behind, clock, last = moment < clock or (behind and moment == clock), max(clock, moment), counts
            known = (totals or behind or standing) and (fingerprint in fresh or self._has(source, fingerprint))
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
        for source, clock in self._clocks.items():
            store_state(self._database, "clock", source, clock)


def _stretch(bits: float, record: tuple[bool, float]) -> float:
    """The rarity of the copied records in a row that end with this one."""
    return bits + record[1] if record[0] else 0.0
