"""Rule 1: the intervals of one source must not overlap. Their table is part of the journal's format."""

import sqlite3
import time
from bisect import bisect_right

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import Batch

TABLES = (
    "CREATE TABLE intervals (source TEXT NOT NULL, start REAL NOT NULL, end REAL NOT NULL, stored REAL NOT NULL, "
    "spans BLOB NOT NULL)",
    "CREATE INDEX intervals_by_end ON intervals (source, end)",
)
"""A row holds the spans that some records cover, as pairs of floats, with the earliest start and the latest end."""
_ROUNDING = 4
"""Two sums for one moment, such as start + duration and the next start, may differ in so many last places."""
_CLOCK_ROUNDING, _SHARE = 5e-7, 1e-5
"""Seconds that were taken from a Unix time keep its rounding. That is forgiven, up to this share of an interval."""
_SPANS_A_ROW = 1024

Floats = NDArray[np.float64]
Row = tuple[str, float, float, float, bytes]


def find_overlaps(batch: Batch, database: sqlite3.Connection) -> tuple[NDArray[np.bool_], list[Row]]:
    """The records whose interval overlaps that of an earlier one which counts, and the rows for `enter`."""
    overlapping, entries = np.zeros(len(batch), bool), list[Row]()
    if batch.start is None or batch.end is None:
        return overlapping, entries
    margin = _ROUNDING * np.spacing(np.fmax(np.abs(batch.start), np.abs(batch.end)))
    margin = np.fmax(margin, np.minimum(_CLOCK_ROUNDING, _SHARE * (batch.end - batch.start)))
    for source, rows in batch.by_source():
        rows = rows[batch.end[rows] - batch.start[rows] > 2 * margin[rows]]
        if not len(rows):
            continue
        start, end = batch.start[rows], batch.end[rows]
        inner_start, inner_end = start + margin[rows], end - margin[rows]
        query = "SELECT spans FROM intervals WHERE source = ? AND end > ? AND start < ?"
        near = database.execute(query, (source or "", inner_start.min(), inner_end.max())).fetchall()
        if near or (inner_start[1:] < end[:-1]).any():
            earlier = np.frombuffer(b"".join(blob for (blob,) in near), "<f8").reshape(-1, 2)
            overlapping[rows] = _one_by_one(_joined(earlier), np.column_stack([inner_start, inner_end]))
        spans = _joined(np.column_stack([start, end]))
        parts = np.split(spans, range(_SPANS_A_ROW, len(spans), _SPANS_A_ROW))
        entries += [(source or "", own[0, 0], own[-1, 1], time.time(), own.astype("<f8").tobytes()) for own in parts]
    return overlapping, entries


def enter(database: sqlite3.Connection, entries: list[Row]) -> None:
    database.executemany("INSERT INTO intervals VALUES (?, ?, ?, ?, ?)", entries)


def prune(database: sqlite3.Connection, before: float) -> None:
    """Replace each source's spans that were stored before a time by one that covers them all."""
    query = "SELECT source, min(start), max(end) FROM intervals WHERE stored < ? GROUP BY source"
    covers = database.execute(query, (before,)).fetchall()
    database.execute("DELETE FROM intervals WHERE stored < ?", (before,))
    enter(database, [(name, start, end, 0.0, np.array([start, end], "<f8").tobytes()) for name, start, end in covers])


def _joined(spans: Floats) -> Floats:
    """The same time as spans that are in order and do not touch."""
    spans = spans[spans[:, 0].argsort(kind="stable")]
    reach = np.maximum.accumulate(spans[:, 1])
    opens = np.append(True, spans[1:, 0] > reach[:-1])[: len(spans)]
    return np.column_stack([spans[opens, 0], reach[np.roll(opens, -1)]])


def _one_by_one(taken: Floats, spans: Floats) -> list[bool]:
    starts, ends, overlapping = taken[:, 0].tolist(), taken[:, 1].tolist(), []
    for start, end in spans.tolist():
        place = bisect_right(ends, start)
        overlapping.append(place < len(starts) and starts[place] < end)
        if not overlapping[-1]:
            starts.insert(place, start)
            ends.insert(place, end)
    return overlapping
