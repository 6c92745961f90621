"""The running totals of one block."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import add
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Basis
from qkdpost.model import Record
from qkdpost.model.batch import ABSENT, Batch

Row = list[int]


@dataclass
class Tally:
    """Sums over records, as Python integers, which cannot overflow."""

    records: int
    detections: dict[Basis, Row]
    errors: dict[Basis, Row]
    sent: dict[Basis, Row | None]
    """None once a record lacked it."""
    reported_bits: int = 0
    unreported: list[Row] | None = None
    """The key-basis detections and errors of the records without leaked_bits."""
    period: list[float] | None = None
    timed: int = 0
    """How many records had a time."""
    error_slack: dict[Basis, Row] = field(default_factory=dict)
    """By how many `errors` may be too high, for a basis whose errors come from rounded rates."""

    @classmethod
    def empty(cls, size: int) -> Self:
        zeros = [0] * size  # rows are replaced, never changed in place
        return cls(0, dict.fromkeys(BASES, zeros), dict.fromkeys(BASES, zeros), dict.fromkeys(BASES, zeros))

    @classmethod
    def of_record(cls, record: Record, key_basis: Basis) -> Self:
        x, z = record.X, record.Z
        key = x if key_basis == "X" else z
        return cls(
            1,
            {"X": x.detections, "Z": z.detections},
            {"X": x.errors, "Z": z.errors},
            {"X": x.sent, "Z": z.sent},
            record.leaked_bits or 0,
            [key.detections, key.errors] if record.leaked_bits is None else None,
            None if record.time is None else [record.time, record.time],
            record.time is not None,
        )

    @property
    def pulses(self) -> int | None:
        x, z = self.sent["X"], self.sent["Z"]
        return None if x is None or z is None else sum(x) + sum(z)

    def absorb(self, other: "Tally") -> None:
        self.records += other.records
        for basis in BASES:
            self.detections[basis] = _plus(self.detections[basis], other.detections[basis])
            self.errors[basis] = _plus(self.errors[basis], other.errors[basis])
            mine, theirs = self.sent[basis], other.sent[basis]
            self.sent[basis] = mine and theirs and _plus(mine, theirs)
        for basis, slack in other.error_slack.items():
            self.error_slack[basis] = _plus(self.error_slack.get(basis, [0] * len(slack)), slack)
        self.reported_bits += other.reported_bits
        if other.unreported:
            self.unreported = (
                list(map(_plus, self.unreported, other.unreported)) if self.unreported else other.unreported
            )
        if other.period:
            times = other.period + (self.period or [])
            self.period = [min(times), max(times)]
        self.timed += other.timed


def _plus(first: Row, second: Row) -> Row:
    return list(map(add, first, second))


def summable(values: NDArray[np.int64]) -> NDArray[Any]:
    """The array, as Python integers if twice its sum might not fit in 64 bits."""
    return values if int(values.max()) * values.size < 2**62 else values.astype(object)


def tallies(batch: Batch, starts: Sequence[int], key_basis: Basis) -> list[Tally]:
    """The sums over each stretch of a batch, given where the stretches start."""

    def sums(values: NDArray[Any]) -> Any:
        return np.add.reduceat(summable(values), starts).tolist()

    def each(condition: NDArray[np.bool_]) -> list[bool]:
        every: list[bool] = np.logical_and.reduceat(condition, starts).tolist()
        return every

    sizes = np.diff([*starts, len(batch)]).tolist()
    parts = [Tally(size, {}, {}, {"X": None, "Z": None}) for size in sizes]
    for basis, counts in batch.counters.items():
        for part, detections, errors in zip(parts, sums(counts.detections), sums(counts.errors), strict=True):
            part.detections[basis], part.errors[basis] = detections, errors
        if counts.error_slack is not None:
            for part, slack in zip(parts, sums(counts.error_slack), strict=True):
                part.error_slack[basis] = slack
        if counts.sent is not None:
            for part, sent, known in zip(parts, sums(counts.sent), each(counts.sent[:, 0] != ABSENT), strict=True):
                part.sent[basis] = sent if known else None

    if batch.leaked_bits is None:
        for part in parts:
            part.unreported = [part.detections[key_basis], part.errors[key_basis]]
    else:
        absent, key = batch.leaked_bits == ABSENT, batch.counters[key_basis]
        for part, bits in zip(parts, sums(np.maximum(batch.leaked_bits, 0)), strict=True):
            part.reported_bits = bits
        if absent.any():
            rest = zip(sums(key.detections * absent[:, None]), sums(key.errors * absent[:, None]), strict=True)
            for part, unreported, measured in zip(parts, rest, each(~absent), strict=True):
                part.unreported = None if measured else list(unreported)

    if batch.time is not None:
        periods = zip(*(extreme.reduceat(batch.time, starts).tolist() for extreme in (np.fmin, np.fmax)), strict=True)
        for part, period, timed in zip(parts, periods, sums((~np.isnan(batch.time)).astype(np.int64)), strict=True):
            part.period, part.timed = list(period) if timed else None, timed
    return parts
