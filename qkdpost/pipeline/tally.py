"""The running totals of one block."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import add
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Basis
from qkdpost.config.fields import OUTCOMES
from qkdpost.model import Counts, Record
from qkdpost.model.batch import ABSENT, Batch
from qkdpost.pipeline.batch_sums import BatchSums, summable

Row = list[int]


@dataclass
class Leak:
    """What is known of one key's leakage."""

    reported_bits: int = 0
    unreported: list[Row] | None = None
    """That basis's detections and errors in the records without leaked_bits."""
    zeros: Row | None = None
    """How many records gave leaked_bits as 0 though they had errors, and their detections and errors."""
    last_zeros: Row | None = None
    """The same for those after the last record that gave more."""

    def plus(self, other: "Leak") -> "Leak":
        mine, theirs = self.unreported, other.unreported
        rest = list(map(_plus, mine, theirs)) if mine and theirs else mine or theirs
        last = other.last_zeros if other.reported_bits else _either(self.last_zeros, other.last_zeros)
        return Leak(self.reported_bits + other.reported_bits, rest, _either(self.zeros, other.zeros), last)


@dataclass
class Tally:
    """Sums over records, as Python integers, which cannot overflow."""

    records: int
    detections: dict[Basis, Row]
    errors: dict[Basis, Row]
    sent: dict[Basis, Row | None]
    """None once a record lacked it."""
    leaks: dict[Basis, Leak] = field(default_factory=dict)
    """For each basis that gives key."""
    period: list[float] | None = None
    timed: int = 0
    """How many records had a time, or in the place of a record of events, how many of those."""
    error_slack: dict[Basis, Row] = field(default_factory=dict)
    """By how many `errors` may be too high, for a basis whose errors come from rounded rates."""
    outcomes: dict[Basis, dict[str, Row]] = field(default_factory=dict)
    """The further outcomes that every record gave, by label."""
    incomplete: list[str] = field(default_factory=list)
    """The full names of those that only some records gave."""

    @classmethod
    def empty(cls, size: int) -> Self:
        zeros = [0] * size  # rows are replaced, never changed in place
        return cls(0, dict.fromkeys(BASES, zeros), dict.fromkeys(BASES, zeros), dict.fromkeys(BASES, zeros))

    @classmethod
    def of_record(cls, record: Record, key_basis: Basis) -> "Tally":
        counts: dict[Basis, Counts] = {basis: getattr(record, basis) for basis in BASES}
        if any(getattr(own, label) is not None for own in counts.values() for label in ("leaked_bits", *OUTCOMES)):
            return tallies(BatchSums(Batch.of([record.model_dump(exclude_none=True)])), [0], [key_basis])[0]
        key = counts[key_basis]
        unreported = [key.detections, key.errors] if record.leaked_bits is None else None
        return cls(
            1,
            {basis: own.detections for basis, own in counts.items()},
            {basis: own.errors for basis, own in counts.items()},
            {basis: own.sent for basis, own in counts.items()},
            {key_basis: Leak(record.leaked_bits or 0, unreported)},
            None if record.time is None else [record.time, record.time],
            record.time is not None,
        )

    @classmethod
    def from_data(cls, data: dict[str, Any], key_basis: Basis) -> Self:
        """From the journal's JSON. Format 1 has the one key's leakage among the other fields."""
        own = {name: data.pop(name) for name in ("reported_bits", "unreported") if name in data}
        leaks = data.get("leaks", {key_basis: own})
        data["leaks"] = {basis: Leak(**leak) for basis, leak in leaks.items()}
        return cls(**data)

    @property
    def duration(self) -> float:
        """In seconds, or 0 if unknown. The times of n equally long records span n − 1 of them."""
        if not self.period or self.timed < max(2, self.records):
            return 0.0
        return (self.period[1] - self.period[0]) * self.timed / (self.timed - 1)

    def sifted(self, bases: Sequence[Basis]) -> int:
        return sum(sum(self.detections[basis]) for basis in bases)

    @property
    def pulses(self) -> int | None:
        return None if None in self.sent.values() else sum(sum(row or ()) for row in self.sent.values())

    def absorb(self, other: "Tally") -> None:
        for basis in BASES:
            kept, added = self.outcomes.get(basis, {}), other.outcomes.get(basis, {})
            both = {label: _plus(row, added[label]) for label, row in kept.items() if label in added}
            self.outcomes[basis] = both if self.records else added
            if self.records and len(both) < max(len(kept), len(added)):
                self.incomplete = sorted(
                    {*self.incomplete, *(f"{basis}.{name}" for name in kept.keys() ^ added.keys())}
                )
        if other.incomplete:
            self.incomplete = sorted({*self.incomplete, *other.incomplete})
        self.records += other.records
        for basis in BASES:
            self.detections[basis] = _plus(self.detections[basis], other.detections[basis])
            self.errors[basis] = _plus(self.errors[basis], other.errors[basis])
            mine, theirs = self.sent[basis], other.sent[basis]
            self.sent[basis] = mine and theirs and _plus(mine, theirs)
        for basis, slack in other.error_slack.items():
            self.error_slack[basis] = _plus(self.error_slack.get(basis, [0] * len(slack)), slack)
        for basis, leak in other.leaks.items():
            self.leaks[basis] = self.leaks[basis].plus(leak) if basis in self.leaks else leak
        if other.period:
            times = other.period + (self.period or [])
            self.period = [min(times), max(times)]
        self.timed += other.timed


def _plus(first: Row, second: Row) -> Row:
    return list(map(add, first, second))


def _either(first: Row | None, second: Row | None) -> Row | None:
    return _plus(first, second) if first and second else first or second


def tallies(batch_sums: BatchSums, starts: Sequence[int], key_bases: Sequence[Basis]) -> list[Tally]:
    """The sums over each stretch of a batch, given where the stretches start."""
    batch = batch_sums.batch
    sizes = np.diff([*starts, len(batch)]).tolist()

    def sums(values: NDArray[Any]) -> Any:
        return np.add.reduceat(summable(values), starts).tolist()

    def each(condition: NDArray[np.bool_]) -> list[bool]:
        every: list[bool] = np.logical_and.reduceat(condition, starts).tolist()
        return every

    parts = [Tally(size, {}, {}, dict.fromkeys(BASES), outcomes={basis: {} for basis in BASES}) for size in sizes]
    for basis, counts in batch.counters.items():
        for label in (name for name in counts.arrays() if name != "leaked_bits"):
            column = batch_sums[f"{basis}.{label}"]
            given = each(column.values[:, 0] != ABSENT) if column.has_negatives else [True] * len(parts)
            for part, row, known in zip(parts, column.parts(starts), given, strict=True):
                if known and label in OUTCOMES:
                    part.outcomes[basis][label] = row
                elif known:
                    getattr(part, label)[basis] = row
            if label in OUTCOMES and column.has_negatives:
                for part, known, lacking in zip(parts, given, each(column.values[:, 0] == ABSENT), strict=True):
                    part.incomplete += [f"{basis}.{label}"] * (not known and not lacking)

    for basis in key_bases:
        if (leakage := batch.leakage_of(basis)) is None:
            for part in parts:
                part.leaks[basis] = Leak(0, [part.detections[basis], part.errors[basis]])
            continue
        (leaked, absent), key = leakage, batch.counters[basis]
        for part, bits in zip(parts, sums(leaked), strict=True):
            part.leaks[basis] = Leak(bits)
        if not leaked.all():
            errors = np.einsum("rk->r", key.errors) * ((leaked == 0) & ~absent)
            columns = (errors > 0).astype(np.int64), np.einsum("rk->r", key.detections) * (errors > 0), errors
            rows = np.arange(len(batch))
            last = rows > np.maximum.reduceat(np.where(leaked > 0, rows, -1), starts).repeat(sizes)
            for part, *zeros in zip(parts, *map(sums, columns), *(sums(c * last) for c in columns), strict=True):
                leak = part.leaks[basis]
                leak.zeros, leak.last_zeros = (row if row[0] else None for row in (zeros[:3], zeros[3:]))
        if absent.any():
            rest = zip(sums(key.detections * absent[:, None]), sums(key.errors * absent[:, None]), strict=True)
            for part, unreported, measured in zip(parts, rest, each(~absent), strict=True):
                part.leaks[basis].unreported = None if measured else list(unreported)

    if batch.time is not None:
        periods = zip(*(extreme.reduceat(batch.time, starts).tolist() for extreme in (np.fmin, np.fmax)), strict=True)
        with_time = ~np.isnan(batch.time) * (np.int64(1) if batch.extent is None else batch.extent)
        for part, period, timed in zip(parts, periods, sums(with_time), strict=True):
            part.period, part.timed = list(period) if timed else None, timed
    return parts
