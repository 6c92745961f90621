"""Records in bulk, as NumPy arrays: what readers yield and the pipeline takes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property
from itertools import chain
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.fields import OUTCOMES, TIMES, label_of
from qkdpost.config.protocol import BASES, Basis, other_basis
from qkdpost.model.pairs import CLICKS, counters_of, pair_count
from qkdpost.support.errors import reworded

Integers = NDArray[np.int64]
ABSENT = -1
"""Stands for seq or an optional counter that one record lacks and others in its batch have."""
Holds = Literal["intervals", "totals", "totals from zero", "unknown"]
"""What a record's counters are: its own interval's counts, running totals, or either."""
_OF_RECORDS = ("seq", *TIMES, "leaked_bits")
_OF_EVENTS = ("cells", "times", "pairs", "followed")
_CHUNK = 2**16
"""bincount widens its input to 64 bits, which is fastest while that copy stays in the cache."""


class Remark(StrEnum):
    """What a reader has seen of some records that their counts do not show. The values are stored, so never change."""

    EXPECTED_COUNTS = auto()
    """A model gave them, so they have no shot noise and may repeat."""
    ROUNDED_RATES = auto()
    OUT_OF_ORDER = auto()
    """A part of the run is missing or misplaced before this record."""
    RESTART = auto()
    """Its seq may start again, as at the start of a file."""
    LEAKAGE_OF_ONE_INTENSITY = auto()
    TOTALS_NOT_FROM_ZERO = auto()
    TOO_FEW_TO_TELL = auto()
    """The run ended while its records looked a little like totals or sliding windows."""
    REPEATED_PATTERN = auto()
    """The sender's pulses repeat, so their bits are no secret."""
    UNPAID_HOLD_OFF = auto()
    """Software dropped the pulses after each click, and the records leave out `followed`."""


@dataclass(frozen=True)
class Counters:
    """One basis's counts, shaped (records, intensities), or (records,) for a label in `fields.SINGLE`."""

    detections: Integers
    errors: Integers
    sent: Integers | None = None
    error_slack: Integers | None = None
    """By how many `errors` may be too high, where they come from a rounded rate."""
    leaked_bits: Integers | None = None
    """What correcting this basis alone disclosed."""
    outcomes: Mapping[str, Integers] = field(default_factory=dict)
    """Those of `fields.OUTCOMES` that it has."""

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Counters":
        return Counters.of({label: values[rows] for label, values in self.arrays().items()})

    @classmethod
    def of(cls, arrays: Mapping[str, Integers]) -> "Counters":
        """The inverse of `arrays`."""
        others = {label: values for label, values in arrays.items() if label not in OUTCOMES}
        return cls(**others, outcomes={label: arrays[label] for label in OUTCOMES if label in arrays})

    def arrays(self) -> dict[str, Integers]:
        """Those that it has, by label."""
        labels = "detections", "errors", "sent", "error_slack", "leaked_bits"
        return {label: values for label in labels if (values := getattr(self, label)) is not None} | {**self.outcomes}

    @cached_property
    def most(self) -> int:
        """The most detections in any cell. A negative number counts as a huge one."""
        return int(self.detections.view(np.uint64).max(initial=0))


@dataclass(frozen=True)
class Batch:
    """Consecutive records. `screening.screen` makes sure of their values before the pipeline counts them."""

    counters: Mapping[Basis, Counters]
    seq: Integers | None = None
    time: NDArray[np.float64] | None = None
    """NaN where a record has none. So it is in `start` and `end`."""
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
    remarks: tuple[Remark, ...] = ()
    """They hold for each of these records, and reach the result of its block."""
    start: NDArray[np.float64] | None = None
    end: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.counters[BASES[0]].detections)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Batch":
        columns = (*_OF_RECORDS, "source_index", "numbers", "extent")
        taken = {name: column[rows] for name in columns if (column := getattr(self, name)) is not None}
        return replace(self, counters={basis: counts[rows] for basis, counts in self.counters.items()}, **taken)

    def columns(self) -> dict[str, NDArray[Any]]:
        """The records' own fields that it has, by their full names, such as "X.errors" and "seq"."""
        counts = {f"{b}.{label}": values for b, own in self.counters.items() for label, values in own.arrays().items()}
        return counts | {name: values for name in _OF_RECORDS if (values := getattr(self, name)) is not None}

    @classmethod
    def of_columns(cls, columns: Mapping[str, NDArray[Any]], **details: Any) -> "Batch":
        """The inverse of `columns`."""
        counters = {
            basis: Counters.of({label_of(name): v for name, v in columns.items() if name.startswith(f"{basis}.")})
            for basis in BASES
        }
        details |= {name: columns[name] for name in _OF_RECORDS if name in columns}
        return cls(counters, **details)

    def with_columns(self, columns: Mapping[str, NDArray[Any]], **changes: Any) -> "Batch":
        """The same records with these fields in place of all their own."""
        details = {name: value for name, value in vars(self).items() if name not in (*_OF_RECORDS, "counters")}
        return Batch.of_columns(columns, **details | changes)

    def remarked(self, remark: Remark, row: int | None = None) -> Iterator["Batch"]:
        """The batch with a remark. If that is on one row alone, the batch comes in parts."""
        start, stop = (0, len(self)) if row is None else (row, row + 1)
        parts = self[:start], replace(self[start:stop], remarks=(*self.remarks, remark)), self[stop:]
        return (part for part in parts if len(part))

    def side_by_side(self) -> Integers:
        """A row for each record: X's detections and errors, and then Z's."""
        return np.hstack([part for counts in self.counters.values() for part in (counts.detections, counts.errors)])

    def leakage_of(self, basis: Basis) -> tuple[Integers, NDArray[np.bool_]] | None:
        """The bits that each record charges to a basis's key, and which records leave that basis's own part unknown.

        The figure that belongs to neither basis is charged too, unless it is plainly the total of their own. It stands
        for all of a record's leakage only where neither basis has one.
        """
        figures = *(self.counters[name].leaked_bits for name in (basis, other_basis(basis))), self.leaked_bits
        if figures[0] is None and figures[1] is None:
            return None if figures[2] is None else (np.maximum(figures[2], 0), figures[2] == ABSENT)
        own, other, shared = (np.full(len(self), ABSENT) if bits is None else bits for bits in figures)
        total = (own != ABSENT) & (other != ABSENT) & (shared == own + other)
        unknown = (own == ABSENT) & ((other != ABSENT) | (shared == ABSENT))
        return np.maximum(own, 0) + np.maximum(shared, 0) * ~total, unknown

    def blame(self, row: int, cause: str) -> str:
        """A message that names where a record came from."""
        return cause if self.numbers is None else reworded(f"{self.origin} {self.numbers[row]}: {cause}", cause)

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
        columns = {}
        for prefix, parts in (("", records), *((f"{b}.", [record[b] for record in records]) for b in BASES)):
            for label in sorted(set().union(*parts) - {"source", *BASES}):
                columns[prefix + label] = _column(prefix + label, [part.get(label) for part in parts])
        return cls.of_columns(columns, **indexed_sources([record.get("source") for record in records]), **details)

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """Consecutive batches as one."""
        if len(batches) == 1:
            return batches[0]
        parts, names = [batch.columns() for batch in batches], [name for batch in batches for name in batch.names()]
        examples = {name: values for part in parts for name, values in part.items()}
        pairs = list(zip(parts, map(len, batches), strict=True))
        columns = {n: np.concatenate([p.get(n, lacking(n, v, size)) for p, size in pairs]) for n, v in examples.items()}
        remarks = tuple(dict.fromkeys(remark for batch in batches for remark in batch.remarks))
        return cls.of_columns(columns, holds=batches[0].holds, remarks=remarks, **indexed_sources(names))

    def names(self) -> list[str | None]:
        """Each record's source."""
        index = [0] * len(self) if self.source_index is None else self.source_index.tolist()
        return [self.sources[place] for place in index]

    def records(self) -> Iterator[dict[str, Any]]:
        """The records as plain data: the inverse of `of`."""
        columns = {name: values for name, values in self.columns().items() if label_of(name) != "error_slack"}
        for row, source in enumerate(self.names()):
            own: dict[str, Any] = {"source": source} if source else {}
            counts: dict[str, dict[str, Any]] = {basis: {} for basis in BASES}
            for name, values in columns.items():
                value, (basis, _, label) = values[row].tolist(), name.rpartition(".")
                if not (math.isnan(value) if name in TIMES else values[row].flat[0] == ABSENT):
                    (counts[basis] if basis else own)[label] = value
            yield own | counts


def lacking(name: str, like: NDArray[Any], records: int) -> NDArray[Any]:
    """What stands in a column for so many records that lack it."""
    fill = math.nan if name in TIMES else 0 if label_of(name) == "error_slack" else ABSENT
    return np.full((records, *like.shape[1:]), fill, like.dtype)


def indexed_sources(names: Sequence[str | None]) -> dict[str, Any]:
    """A batch's `sources` and `source_index`, from each record's source."""
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    index = np.array(list(map(places.__getitem__, names))) if len(places) > 1 else None
    return {"sources": list(places), "source_index": index}


def _column(name: str, values: list[Any]) -> NDArray[Any]:
    """One field of some records, given None for each that lacks it."""
    kind = np.float64 if name in TIMES else np.int64
    if None in values:
        given = _column(name, [value for value in values if value is not None])
        column = lacking(name, given, len(values))
        column[[value is not None for value in values]] = given
        return column
    if isinstance(values[0], list):
        return np.fromiter(chain.from_iterable(values), kind).reshape(len(values), -1)
    return np.array(values, kind)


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
    pairs: NDArray[np.uint8] | None = None
    """Each one's number in `model.pairs`, where the rows say more than `cells` can."""
    shown: tuple[str, ...] = ()
    """The full names of the outcomes that `pairs` gives."""
    followed: NDArray[np.uint8] | None = None
    """1 for each after which a detector clicked within the hold-off, where the rows say so."""

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Events":
        return replace(self, **{name: own[rows] for name in _OF_EVENTS if (own := getattr(self, name)) is not None})

    @staticmethod
    def joined(parts: Sequence["Events"]) -> "Events":
        """Consecutive events of one table as one."""
        given = [name for name in _OF_EVENTS if getattr(parts[0], name) is not None]
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in given}
        return Events(**arrays, shown=parts[0].shown)

    def counters(self, starts: Sequence[int] | Integers, size: int) -> Mapping[Basis, Counters]:
        """A record for the stretch from each of some rising rows on, for `size` intensities."""
        if self.pairs is not None:
            pairs = _count(self.pairs, starts, pair_count(size))
            columns = counters_of(pairs.reshape(-1, 4, size, CLICKS), self.shown)
        else:
            counts, columns = _count(self.cells, starts, 4 * size).reshape(-1, 2, size, 2), {}
            for basis, own in zip(BASES, counts.swapaxes(0, 1), strict=True):
                columns |= {f"{basis}.detections": own.sum(axis=2), f"{basis}.errors": own[..., 1].copy()}
        if self.followed is not None:
            bases = np.where(self.followed, self.cells // (2 * size), len(BASES))
            for basis, own in zip(BASES, _count(bases, starts, len(BASES)).T, strict=True):
                columns[f"{basis}.followed"] = own.copy()
        return Batch.of_columns(columns).counters


def _count(numbers: NDArray[Any], starts: Sequence[int] | Integers, kinds: int) -> Integers:
    """How often each number below `kinds` comes in each stretch. The number `kinds` itself counts for nothing."""
    lengths = np.diff(starts, append=len(numbers))
    if len(numbers) < 256 * len(lengths):  # many short stretches are counted in one go
        owners = np.arange(len(lengths)).repeat(lengths) * (kinds + 1)
        return np.bincount(owners + numbers, minlength=len(lengths) * (kinds + 1)).reshape(-1, kinds + 1)[:, :-1]
    counts = np.zeros((len(lengths), kinds + 1), np.int64)
    for own, start, length in zip(counts, starts, lengths, strict=True):
        for first in range(start, start + length, _CHUNK):
            own += np.bincount(numbers[first : min(first + _CHUNK, start + length)], minlength=kinds + 1)
    return counts[:, :-1]


@dataclass(frozen=True)
class Invalid:
    """Stands in the place of records that cannot be used. The run stops here, unless it skips invalid records."""

    message: str
    """Names the file, the place and the cause."""
    count: int = 1
    left_out: bool = False
    """Whether it only marks where `convert` was told to skip some, so that no run stops at it again."""


Item = Batch | Events | Invalid
Batches = Iterator[Batch | Invalid]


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
