"""Which records have been counted, so that none is counted twice.

The ledger lives in SQLite, in a temporary file or in the service's journal, so memory does not grow with the run.
"""

import logging
import sqlite3
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import ABSENT, Batch, Integers
from qkdpost.pipeline import ledger_tables
from qkdpost.pipeline.fingerprints import EXTRA_BITS, fingerprints
from qkdpost.pipeline.ledger_tables import FIRST, Earlier, Numbering, in_earlier_epochs
from qkdpost.support.errors import Cause, InputError, Kind

log = logging.getLogger(__name__)

RESTART = -2
"""In place of the highest earlier seq, for the first record after a seq started again."""
_ADVICE = "If the acquisition was restarted, give it a new source."
_Entered = tuple[Any, Any, list[ledger_tables.Row]]
"""For one source's records: the highest seq before each, whether each is new, and the rows to store."""


class PrunedError(InputError):
    """A record may or may not be a repeat: its fingerprint is gone."""


class Admitted(NamedTuple):
    """The records of a batch that are new, and where each stands in its source."""

    batch: Batch
    first: Integers
    """Each record's seq, or without one its position."""
    last: Integers
    """The same, unless the record sums up several rows."""
    highest_before: Integers
    """The highest number before it in its source, or FIRST or RESTART."""
    new: NDArray[np.bool_]
    """Which rows of the batch that was offered these are."""
    consecutive: bool = False
    """Whether each number is known to be one more than the one before, so that only the ends need a look."""


class Ledger:
    """With `restarts`, a seq that comes again with other counts begins a new acquisition. Otherwise it is refused."""

    def __init__(self, database: sqlite3.Connection | None = None, *, restarts: bool = False) -> None:
        self.lasting = database is not None
        """Whether the database is a journal, and not a temporary one of its own."""
        if database is None:  # SQLite keeps this one in memory until it outgrows its cache
            database = sqlite3.connect("", check_same_thread=False)
            database.execute("PRAGMA journal_mode = OFF")
            for statement in ledger_tables.TABLES:
                database.execute(statement)
        self.database = database
        self.restarts = restarts
        self._live = restarts or self.lasting
        self._at_file_start = False
        self.forgetful = False
        """Whether rising numbers are entered as if they had been pruned. One that comes again is then refused."""

    def __del__(self) -> None:
        if not self.lasting:
            self.database.close()

    def begin_file(self) -> None:
        """Let the next record restart the unnamed source: each of a run's files may number its records afresh."""
        self._at_file_start = True

    def numbers(self, name: str | None) -> bool:
        """Whether a source's records have had a seq, so that a lost one shows as a gap."""
        return ledger_tables.load_source(self.database, name or "").high != FIRST

    def pass_over(self, name: str | None, count: int) -> None:
        """Leave positions unused, so that records without a seq are still numbered as they stand in their file."""
        source = ledger_tables.load_source(self.database, name or "")
        source.position += count
        ledger_tables.store(self.database, [source], [])

    def admit(self, batch: Batch) -> Admitted:
        """Enter a batch's new records and drop its repeats. If one is refused, nothing is entered."""
        admitted, enter = self.check(batch)
        enter()
        return admitted

    def check(self, batch: Batch) -> tuple[Admitted, Callable[[], None]]:
        """The same in two steps: a batch's new records, and a function that enters them."""
        size, seq = len(batch), batch.seq
        if self.forgetful and seq is not None and size and batch.source_index is None and batch.extent is None:
            source = ledger_tables.load_source(self.database, batch.sources[0] or "")
            before = np.concatenate(([source.high], seq[:-1]))
            if not source.epoch and (seq > before).all():
                source.low, source.high = int(seq[0]) if source.low == FIRST else source.low, int(seq[-1])
                source.pruned_from, source.pruned_to = source.low, source.high
                admitted = Admitted(batch, seq, seq, before, np.ones(size, bool), int(seq[-1] - seq[0]) == size - 1)
                return admitted, lambda: ledger_tables.store(self.database, [source], [])
        prints = None if seq is None else fingerprints(batch)
        first, before = np.empty((2, size), np.int64)
        extent = np.ones(size, np.int64) if batch.extent is None else batch.extent
        new = np.ones(size, bool)
        sources, pages = [], []
        for name, rows in batch.by_source() if size else ():
            source = ledger_tables.load_source(self.database, name or "")
            sources.append(source)
            unnumbered, numbered = _split(rows, seq, size)
            if unnumbered is not None:
                ends = source.position + np.cumsum(extent[unnumbered])
                first[unnumbered] = ends - extent[unnumbered]
                before[unnumbered] = first[unnumbered] - 1
                source.position = int(ends[-1])
            if numbered is not None and seq is not None and prints is not None:
                first[numbered] = seq[numbered]
                before[numbered], new[numbered], entries = self._enter(source, seq[numbered], prints[numbered])
                pages += entries
        last = first if batch.extent is None else first + extent - 1
        if new.all():
            admitted = Admitted(batch, first, last, before, new)
        else:
            admitted = Admitted(batch[new], first[new], last[new], before[new], new)

        def enter() -> None:
            ledger_tables.store(self.database, sources, pages)
            # Empty records match by chance, so repeats of those leave open whether the file restarts.
            self._at_file_start &= prints is not None and not new.any() and not (prints >> EXTRA_BITS).any()
            for row in np.flatnonzero(admitted.highest_before == RESTART).tolist():
                restart = f"seq started again at {admitted.first[row]} with other counts"
                log.warning("%s", admitted.batch.blame(row, f"{restart}: counting a restarted acquisition."))

        return admitted, enter

    def _enter(self, source: Numbering, seq: Integers, prints: NDArray[np.uint64]) -> _Entered:
        first, last = int(seq[0]), int(seq[-1])
        maybe_known = source.epoch and (self._live or in_earlier_epochs(self.database, source, first, last))
        if maybe_known or first <= source.high or not (seq[1:] > seq[:-1]).all():
            return self._enter_one_by_one(source, seq.tolist(), prints.tolist())
        before = np.concatenate(([source.high], seq[:-1]))
        source.low, source.high = first if source.low == FIRST else source.low, last
        return before, True, ledger_tables.rows_for(source, seq, prints, singly=False)

    def _enter_one_by_one(self, source: Numbering, numbers: list[int], prints: list[int]) -> _Entered:
        pages: dict[int, dict[int, Earlier]] = {}
        before, new, rows = [], [], []
        fresh: dict[int, int] = {}
        may_restart = self.restarts or (self._at_file_start and not source.name)

        def end_epoch() -> None:
            ordered = sorted(fresh)
            arrays = np.array(ordered, np.int64), np.array([fresh[seq] for seq in ordered], np.uint64)
            rows.extend(ledger_tables.rows_for(source, *arrays, singly=self._live and source.epoch > 0))
            fresh.clear()

        for seq, fingerprint in zip(numbers, prints, strict=True):
            if (page := seq // ledger_tables.PAGE) not in pages:
                pages[page] = ledger_tables.load_page(self.database, source.name, page)
            earlier = pages[page].setdefault(seq, [])
            if self._live and source.epoch:
                earlier += ledger_tables.load_single(self.database, source.name, seq, fingerprint)
            new.append(all(fingerprint != other for _, other in earlier))
            before.append(source.high)
            if new[-1]:
                clashes = _clashes(source, seq, fingerprint, earlier, may_restart)
                # A seq below the first may be a restart or a backfill. Either way, gaps are counted afresh from it.
                if source.epoch in clashes or (may_restart and seq < source.low):
                    end_epoch()
                    source.epoch, source.low, source.high, before[-1] = source.epoch + 1, FIRST, FIRST, RESTART
                if clashes:
                    source.proven, source.pruned_from, source.pruned_to = source.epoch, None, None
                source.low = seq if source.low == FIRST else min(source.low, seq)
                source.high = max(source.high, seq)
                earlier.append((source.epoch, fingerprint))
                fresh[seq] = fingerprint
            elif seq == source.high + 1:  # counted in an earlier epoch, so it leaves no gap in this one
                source.high = seq
            if new[-1] or fingerprint >> EXTRA_BITS:
                may_restart = self.restarts
        end_epoch()
        return before, new, rows


def _clashes(source: Numbering, seq: int, fingerprint: int, earlier: Earlier, may_restart: bool) -> list[int]:
    """The present acquisition's epochs that have other counts under this seq. Raises if the record cannot count."""
    if any(fingerprint >> EXTRA_BITS == other >> EXTRA_BITS != 0 for _, other in earlier):
        clash = "was already counted with the same detections but other sent, leaked_bits or outcomes"
        raise InputError(Cause(f"seq {seq} of {source} {clash}. {_ADVICE}", Kind.SEQ_CLASH))
    clashes = [epoch for epoch, _ in earlier if epoch >= source.proven]
    if source.epoch in clashes and not may_restart:
        raise InputError(
            Cause(f"seq {seq} of {source} was already counted, with other counts. {_ADVICE}", Kind.SEQ_CLASH)
        )
    if not clashes and source.pruned_to is not None and (source.pruned_from or 0) <= seq <= source.pruned_to:
        raise PrunedError(f"seq {seq} of {source} was pruned from the journal, so it may be a repeat. {_ADVICE}")
    return clashes


def _split(rows: Integers, seq: Integers | None, size: int) -> tuple[Any, Any]:
    """One source's rows without a seq and with one: each an index for the batch's arrays, or None."""
    index = slice(None) if len(rows) == size else rows
    if seq is None:
        return index, None
    absent = seq[index] == ABSENT
    if not absent.any():
        return None, index
    return rows[absent], None if absent.all() else rows[~absent]
