"""Records in bulk, as NumPy arrays: what readers yield and the pipeline takes."""

import math
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.protocol import BASES, Basis
from qkdpost.support.sums import ColumnSums

Integers = NDArray[np.int64]
ABSENT = -1
"""Stands for seq, leaked_bits or a row of sent that one record lacks and others in its batch have."""
Holds = Literal["intervals", "totals", "totals from zero", "unknown"]
"""What a record's counters are: its own interval's counts, running totals, or either."""


@dataclass(frozen=True)
class Counters:
    """One basis's counts, shaped (records, intensities)."""

    detections: Integers
    errors: Integers
    sent: Integers | None = None
    error_slack: Integers | None = None
    """By how many `errors` may be too high, where they come from a rounded rate."""
    leaked_bits: Integers | None = None
    """What correcting this basis alone disclosed: one value a record."""

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Counters":
        return Counters(**{name: values[rows] for name, values in self.arrays().items()})

    def arrays(self) -> dict[str, Integers]:
        """Those that it has, by their names."""
        return {name: values for name in self.__match_args__ if (values := getattr(self, name)) is not None}

    @cached_property
    def most_detections(self) -> int:
        """Of int64 counts, for the screen and the guards. As unsigned, a negative number is a huge one."""
        return int(self.detections.view(np.uint64).max())

    def sums(self, name: Literal["detections", "errors", "sent"]) -> ColumnSums:
        """Of counts that have passed the screen. If any row of `sent` is ABSENT, their `most` is huge."""
        values = getattr(self, name)
        return ColumnSums(values, int(values.view(np.uint64).max()) if name == "sent" else self.most_detections)


class FixedCounters(Counters):
    """Counts that nothing will write to, so the guards and the tally can share their sums.

    Only the intake makes them, since a caller may refill its own arrays. A slice is a plain `Counters` again.
    """

    @classmethod
    def of(cls, counts: Counters) -> "FixedCounters":
        fixed = cls(**counts.arrays())
        vars(fixed).update(vars(counts))  # with `most_detections`, if that is known
        return fixed

    @cached_property
    def _sums(self) -> dict[str, ColumnSums]:
        return {}

    def sums(self, name: Literal["detections", "errors", "sent"]) -> ColumnSums:
        if name not in self._sums:
            self._sums[name] = super().sums(name)
        return self._sums[name]


@dataclass(frozen=True)
class Batch:
    """Consecutive records. `screening.screen` makes sure of their values before the pipeline counts them."""

    counters: Mapping[Basis, Counters]
    seq: Integers | None = None
    time: NDArray[np.float64] | None = None
    """NaN where a record has none."""
    leaked_bits: Integers | None = None
    sources: Sequence[str | None] = (None,)
    source_index: Integers | None = None
    """Each record's place in `sources`, needed when there are several."""
    origin: str = ""
    """How messages name a record, less its number, such as "run7.h5, record"."""
    numbers: Integers | None = None
    """The number that follows `origin`, for each record."""
    extent: Integers | None = None
    """How many rows of the input each record sums up, when that is not one."""
    progress: float | None = None
    """The fraction of the file that has been read."""
    holds: Holds = "intervals"
    remarks: tuple[str, ...] = ()
    """Warnings for the result of every block that holds one of these records."""

    def __len__(self) -> int:
        return len(self.counters["X"].detections)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Batch":
        columns = ("seq", "time", "leaked_bits", "source_index", "numbers", "extent")
        taken = {name: column[rows] for name in columns if (column := getattr(self, name)) is not None}
        return replace(self, counters={basis: counts[rows] for basis, counts in self.counters.items()}, **taken)

    def side_by_side(self) -> Integers:
        """A row for each record: X's detections and errors, and then Z's."""
        return np.hstack([part for counts in self.counters.values() for part in (counts.detections, counts.errors)])

    def leakage_of(self, basis: Basis) -> tuple[Integers, NDArray[np.bool_]] | None:
        """The bits that each record charges to a basis's key, and which records leave that basis's own part unknown.

        The figure that belongs to neither basis is charged too, unless it is plainly the total of their own. It stands
        for all of a record's leakage only where neither basis has one.
        """
        figures = *(self.counters[name].leaked_bits for name in (basis, *{*BASES} - {basis})), self.leaked_bits
        if figures[0] is None and figures[1] is None:
            return None if figures[2] is None else (np.maximum(figures[2], 0), figures[2] == ABSENT)
        own, other, shared = (np.full(len(self), ABSENT) if bits is None else bits for bits in figures)
        total = (own != ABSENT) & (other != ABSENT) & (shared == own + other)
        unknown = (own == ABSENT) & ((other != ABSENT) | (shared == ABSENT))
        return np.maximum(own, 0) + np.maximum(shared, 0) * ~total, unknown

    def blame(self, row: int, cause: str) -> str:
        """A message that names where a record came from."""
        return cause if self.numbers is None else f"{self.origin} {self.numbers[row]}: {cause}"

    def by_source(self) -> Iterator[tuple[str | None, Integers]]:
        """Each source with its rows, in order of first appearance."""
        if self.source_index is None:
            yield self.sources[0], np.arange(len(self))
            return
        order = np.argsort(self.source_index, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.source_index[order])) + 1)
        for rows in sorted(groups, key=lambda rows: int(rows[0])):
            yield self.sources[self.source_index[rows[0]]], rows

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]], **details: Any) -> "Batch":
        """Gather records given as plain data of the right types and lengths, as `RecordParser` returns them."""
        builder = BatchBuilder(len(records[0]["X"]["detections"]))
        for record in records:
            builder.add(record)
        return builder.build(**details)

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """Consecutive batches as one."""
        if len(batches) == 1:
            return batches[0]
        whole = cls.of([record for batch in batches for record in batch.records()], holds=batches[0].holds)
        counters = dict(whole.counters)
        for basis in BASES:
            parts = [batch.counters[basis] for batch in batches]
            if any(part.error_slack is not None for part in parts):
                slack = [0 * part.errors if part.error_slack is None else part.error_slack for part in parts]
                counters[basis] = replace(counters[basis], error_slack=np.vstack(slack))
        return replace(whole, counters=counters, remarks=tuple({r: 0 for batch in batches for r in batch.remarks}))

    def records(self) -> Iterator[dict[str, Any]]:
        """The records as plain data: the inverse of `of`."""
        for row in range(len(self)):
            record: dict[str, Any] = {}
            if source := self.sources[0 if self.source_index is None else self.source_index[row]]:
                record["source"] = source
            for name, column in (("seq", self.seq), ("leaked_bits", self.leaked_bits)):
                if column is not None and column[row] != ABSENT:
                    record[name] = int(column[row])
            if self.time is not None and not np.isnan(self.time[row]):
                record["time"] = float(self.time[row])
            for basis, counts in self.counters.items():
                record[basis] = {"detections": counts.detections[row].tolist(), "errors": counts.errors[row].tolist()}
                if counts.sent is not None and counts.sent[row, 0] != ABSENT:
                    record[basis]["sent"] = counts.sent[row].tolist()
                if counts.leaked_bits is not None and counts.leaked_bits[row] != ABSENT:
                    record[basis]["leaked_bits"] = int(counts.leaked_bits[row])
            yield record


class BatchBuilder:
    """Packs records as they come. Holding on to their dicts and lists costs as much again as parsing them."""

    def __init__(self, size: int) -> None:
        self._size, self._unsent = size, [ABSENT] * size
        self._packed, self._pack = bytearray(), struct.Struct(f"=5qd{6 * size}q").pack
        self._sources: dict[str | None, int] = {}
        self.count = 0

    def add(self, record: Mapping[str, Any]) -> None:
        """Take a record as plain data, in which an optional field is missing and never None."""
        x, z, unsent, get = record["X"], record["Z"], self._unsent, record.get
        source = self._sources.setdefault(get("source"), len(self._sources))
        self._packed += self._pack(
            source,
            get("seq", ABSENT),
            get("leaked_bits", ABSENT),
            x.get("leaked_bits", ABSENT),
            z.get("leaked_bits", ABSENT),
            get("time", math.nan),
            *x["detections"],
            *x["errors"],
            *x.get("sent", unsent),
            *z["detections"],
            *z["errors"],
            *z.get("sent", unsent),
        )
        self.count += 1

    def build(self, **details: Any) -> Batch:
        """The batch of at least one record."""

        def optional(values: Integers) -> Integers | None:
            return None if values.max() == ABSENT else values

        table = np.frombuffer(self._packed, np.int64).reshape(self.count, -1)
        time = table[:, 5].copy().view(np.float64)
        source_index, seq, leaked_bits, *own_leakage = table[:, :5].T.copy()
        counts = table[:, 6:].reshape(self.count, 2, 3, self._size).transpose(1, 2, 0, 3).copy()
        return Batch(
            {
                basis: Counters(n, m, optional(sent), leaked_bits=optional(leaked))
                for basis, (n, m, sent), leaked in zip(BASES, counts, own_leakage, strict=True)
            },
            seq=optional(seq),
            time=None if np.isnan(time).all() else time,
            leaked_bits=optional(leaked_bits),
            sources=list(self._sources),
            source_index=source_index if len(self._sources) > 1 else None,
            **details,
        )


@dataclass(frozen=True)
class Events:
    """Consecutive single detections. The pipeline sums them into records that end where blocks do."""

    cells: NDArray[np.uint8]
    """For k intensities: 2k·basis + 2·intensity + error, with X as 0 and Z as 1; or 4k for one lost in sifting."""
    origin: str = ""
    """How messages name a row, less its number."""
    start: int = 0
    """The number of the first row."""
    progress: float | None = None
    times: NDArray[np.float64] | None = None
    """Each one's seconds, which never fall. They are read only if blocks close by the clock."""

    @staticmethod
    def counters(counts: Integers) -> dict[Basis, Counters]:
        """Records from counts of events, shaped (records, bases, intensities, right and wrong)."""
        return {basis: Counters(counts[:, b].sum(axis=2), counts[:, b, :, 1].copy()) for b, basis in enumerate(BASES)}


@dataclass(frozen=True)
class Invalid:
    """Stands in the place of records that cannot be used. The run stops here, unless it skips invalid records."""

    message: str
    """Names the file, the place and the cause."""
    count: int = 1


Item = Batch | Events | Invalid


class _Rows(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Self: ...


_RowsT = TypeVar("_RowsT", bound=_Rows)


def split_around(rows: _RowsT, bad: Sequence[int], message: Callable[[int], str]) -> Iterator[_RowsT | Invalid]:
    """The stretches between the bad rows, which are given in order, and an Invalid in the place of each of those."""
    start = 0
    for row in [*bad, len(rows)]:
        if row > start:
            yield rows if row - start == len(rows) else rows[start:row]
        if row < len(rows):
            yield Invalid(message(row))
        start = row + 1
