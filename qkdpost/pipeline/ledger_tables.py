"""The ledger's tables in SQLite, which are part of the journal's format.

A row of `seen` holds the fingerprints of some records from one page of 1,024 sequence numbers. A live source may
restart without end, so after its first restart each record has a row of its own, on page −1 − seq, where an index
finds it however often that seq has come.
"""

import json
import sqlite3
import time
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import Integers
from qkdpost.pipeline.fingerprints import EXTRA_BITS
from qkdpost.pipeline.rules import intervals, marks
from qkdpost.support.errors import shown

TABLES_OF_FORMAT_2 = (
    """CREATE TABLE source_states (source TEXT NOT NULL, kind TEXT NOT NULL, json TEXT NOT NULL,
        PRIMARY KEY (source, kind)) WITHOUT ROWID""",
    """CREATE TABLE unnumbered (source TEXT NOT NULL, print INTEGER NOT NULL, stored REAL NOT NULL,
        PRIMARY KEY (source, print)) WITHOUT ROWID""",
)
TABLES_OF_FORMAT_3 = (marks.TABLE, *intervals.TABLES)
TABLES = (
    """CREATE TABLE sources (name TEXT PRIMARY KEY, position INTEGER NOT NULL, epoch INTEGER NOT NULL,
        low INTEGER NOT NULL, high INTEGER NOT NULL, proven INTEGER NOT NULL, pruned_from INTEGER, pruned_to INTEGER)
        WITHOUT ROWID""",
    """CREATE TABLE seen (source TEXT NOT NULL, page INTEGER NOT NULL, epoch INTEGER NOT NULL, first INTEGER NOT NULL,
        last INTEGER NOT NULL, spared INTEGER NOT NULL, stored REAL NOT NULL, offsets BLOB NOT NULL,
        prints BLOB NOT NULL)""",
    "CREATE INDEX seen_by_page ON seen (source, page, epoch)",
    "CREATE INDEX seen_by_print ON seen (source, page, prints) WHERE page < 0",
    *TABLES_OF_FORMAT_2,
    *TABLES_OF_FORMAT_3,
)
FIRST = -1
"""In place of a seq, before a source has had any."""
PAGE = 1024
OPENING_RECORDS = 16
"""Pruning spares this many at the start of an acquisition, and the first of each page, to know a restart by."""

Row = tuple[Any, ...]
Earlier = list[tuple[int, int]]
"""The epochs and fingerprints under which one seq was counted."""


@dataclass
class Numbering:
    """How one source has numbered its records: a row of `sources`."""

    name: str
    position: int = 0
    """The number of its records that had no seq."""
    epoch: int = 0
    """How often its seq has started again. `low` and `high` belong to this epoch."""
    low: int = FIRST
    high: int = FIRST
    proven: int = 0
    """The latest epoch that other counts under a known seq proved to be a new acquisition."""
    pruned_from: int | None = None
    pruned_to: int | None = None
    """Between these two, fingerprints since that epoch may have been removed."""

    def __str__(self) -> str:
        return f"source {shown(self.name)}" if self.name else "the unnamed source"


def load_source(database: sqlite3.Connection, name: str) -> Numbering:
    row = database.execute("SELECT * FROM sources WHERE name = ?", (name,)).fetchone()
    return Numbering(*row) if row else Numbering(name)


def store(database: sqlite3.Connection, sources: list[Numbering], rows: list[Row]) -> None:
    database.executemany("INSERT INTO seen VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
    values = [tuple(vars(source).values()) for source in sources]
    database.executemany("REPLACE INTO sources VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)


def load_state(database: sqlite3.Connection, kind: str, source: str | None) -> Any:
    """What `store_state` stored, as plain data, or None."""
    query = "SELECT json FROM source_states WHERE source = ? AND kind = ?"
    row = database.execute(query, (source or "", kind)).fetchone()
    return row and json.loads(row[0])


def store_state(database: sqlite3.Connection, kind: str, source: str | None, state: object) -> None:
    row = source or "", kind, json.dumps(state, default=vars)
    database.execute("REPLACE INTO source_states VALUES (?, ?, ?)", row)


def rows_for(source: Numbering, seq: Integers, prints: NDArray[np.uint64], singly: bool) -> list[Row]:
    """Rows of `seen` for increasing sequence numbers in the source's present epoch."""
    if not len(seq):
        return []
    page = -1 - seq if singly else seq // PAGE
    edges = [0, *(np.flatnonzero(page[1:] != page[:-1]) + 1).tolist(), len(seq)]
    offsets, blobs, now = (seq & (PAGE - 1)).astype("<u2"), prints.astype(">u8"), time.time()
    rows = []
    for start, stop in pairwise(edges):
        first, last = int(seq[start]), int(seq[stop - 1])
        place = source.name, int(page[start]), source.epoch, first, last, first < source.low + OPENING_RECORDS
        rows.append((*place, now, offsets[start:stop].tobytes(), blobs[start:stop].tobytes()))
    return rows


def in_earlier_epochs(database: sqlite3.Connection, source: Numbering, first: int, last: int) -> bool:
    """Whether an earlier epoch has a page in this range."""
    query = "SELECT 1 FROM seen WHERE source = ? AND page BETWEEN ? AND ? AND epoch < ? LIMIT 1"
    return bool(database.execute(query, (source.name, first // PAGE, last // PAGE, source.epoch)).fetchone())


def load_page(database: sqlite3.Connection, name: str, page: int) -> dict[int, Earlier]:
    known: dict[int, Earlier] = {}
    query = "SELECT epoch, offsets, prints FROM seen WHERE source = ? AND page = ?"
    for epoch, offsets, prints in database.execute(query, (name, page)):
        pairs = zip(np.frombuffer(offsets, "<u2").tolist(), np.frombuffer(prints, ">u8").tolist(), strict=True)
        for offset, fingerprint in pairs:
            known.setdefault(page * PAGE + offset, []).append((epoch, fingerprint))
    return known


def load_single(database: sqlite3.Connection, name: str, seq: int, fingerprint: int) -> Earlier:
    """Of a seq's own rows, those that decide what a record is: the latest, the same, and one of the same detections."""
    select = "SELECT epoch, prints FROM seen WHERE source = ? AND page = ?"
    alike = f"{select} AND page < 0 AND prints BETWEEN ? AND ? LIMIT 1"
    place, extra = (name, -1 - seq), 2**EXTRA_BITS - 1
    rows = database.execute(f"{select} ORDER BY epoch DESC LIMIT 1", place).fetchall()
    for ends in ((fingerprint, fingerprint), (fingerprint & ~extra, fingerprint | extra)) if rows else ():
        rows += database.execute(alike, (*place, *(end.to_bytes(8) for end in ends))).fetchall()
    return [(epoch, int.from_bytes(prints)) for epoch, prints in rows]


def prune(database: sqlite3.Connection, before: float, most: int) -> int | None:
    """Forget some records stored before a time. Returns how many, or None when none are left. Needs a transaction."""
    query = (
        "SELECT rowid, source, epoch, first, last, length(prints) / 8 FROM seen WHERE stored < ? AND NOT spared LIMIT ?"
    )
    rows = database.execute(query, (before, most)).fetchall()
    old = "SELECT source, print FROM unnumbered WHERE stored < ? LIMIT ?"
    forgotten = database.execute(f"DELETE FROM unnumbered WHERE (source, print) IN ({old})", (before, most)).rowcount
    intervals.prune(database, before)
    for rowid, name, epoch, first, last, records in rows:
        if first % PAGE:
            database.execute("DELETE FROM seen WHERE rowid = ?", (rowid,))
        else:
            records -= 1
            keep_first = "spared = 1, last = first, offsets = substr(offsets, 1, 2), prints = substr(prints, 1, 8)"
            database.execute(f"UPDATE seen SET {keep_first} WHERE rowid = ?", (rowid,))
        forgotten += records
        database.execute(
            "UPDATE sources SET pruned_from = min(ifnull(pruned_from, :first), :first),"
            " pruned_to = max(ifnull(pruned_to, :last), :last) WHERE name = :name AND proven <= :epoch",
            {"first": first, "last": last, "name": name, "epoch": epoch},
        )
    return forgotten if rows or forgotten else None
