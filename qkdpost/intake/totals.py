"""Running totals as the counts of each interval.

Skipping an unreadable row only merges two intervals. A total that falls stops the file, whatever is skipped: a reset, a
dip and an earlier spike look alike, and taking one for another would invent counts.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from qkdpost.config import Config
from qkdpost.model.batch import ABSENT, Invalid
from qkdpost.model.record import MAX_SENT, checked_count
from qkdpost.model.table import Array, Slab, Table
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

_NOT_TOTALS = ("seq", "time", "source")
_MOST_SOURCES = 10_000


@dataclass
class _Reading:
    """The latest totals of one source, in a row, and the largest step that each has made."""

    file: str
    roles: list[str]
    latest: Array
    largest: Array
    seq: Any = None
    rows: int = 0
    from_zero: bool = False
    """Whether its first totals were like one step."""


@dataclass
class Totals:
    """Where each source's counters stand."""

    readings: dict[str | None, _Reading] = field(default_factory=dict)


def intervals(
    slabs: Iterator[Slab | Invalid], table: Table, row: str, config: Config, totals: Totals, source: str | None
) -> Iterator[Slab | Invalid]:
    differ = _Differ(table, row, config, totals)
    for slab in slabs:
        if isinstance(slab, Invalid):
            yield slab
            continue
        for part in differ.exact(slab).sound_parts(table.origin(row)):
            if isinstance(part, Invalid):
                yield part
            elif (names := part.values.get("source")) is None:
                yield from differ.steps(part, source)
            else:
                for start, stop in pairwise([0, *(np.flatnonzero(names[1:] != names[:-1]) + 1).tolist(), len(part)]):
                    yield from differ.steps(part[start:stop], names[start])


class _Differ:
    def __init__(self, table: Table, row: str, config: Config, totals: Totals) -> None:
        self._table, self._unit, self._protocol = table, table.unit(row), config.protocol
        self._bits, self._readings = config.input.counter_bits, totals.readings
        self._mask = np.uint64(2 ** (self._bits or 64) - 1)

    def exact(self, slab: Slab) -> Slab:
        """The totals as uint64, with a fault for each row that holds anything but counts."""
        values = dict(slab.values)
        for role in slab.values.keys() - _NOT_TOTALS:
            totals = values[role]
            if self._table.textual and (totals == ABSENT).all():
                del values[role]
                continue
            lowest = -(2 ** (self._bits - 1)) if self._bits and not self._table.textual else 0
            sound = totals >= lowest
            if totals.dtype.kind == "f":
                sound &= (np.abs(totals) < np.float64(2**53)) & (totals == np.floor(totals))
            for place in np.argwhere(~sound):
                slab.faults.setdefault(int(place[0]), f"the running total {role}: {self._fault(totals[*place])}")
            unsigned = np.where(sound, totals, 0).astype(np.int64).view(np.uint64)
            values[role] = np.where(totals < 0, unsigned & self._mask, unsigned)
        return Slab(values, slab.numbers, slab.progress, slab.faults)

    def _fault(self, value: Any) -> str:
        if self._table.textual:
            return "the cell is empty"
        try:
            checked_count(value, 2**53 - 1)
        except ValueError as error:
            return f"{error}. These must be counts, not rates." if 0 < float(value) < 2**53 else str(error)
        return "it is not a count"

    def steps(self, slab: Slab, source: str | None) -> Iterator[Slab]:
        roles = [role for role in slab.values if role not in _NOT_TOTALS]
        totals = np.column_stack([slab.values[role] for role in roles])
        earlier = self._readings.get(source)
        reading = self._reading(source, roles, totals[0], slab)
        before = np.vstack([reading.latest, totals[:-1]])
        steps, largest, unexplained = self._compare(before, totals, reading.largest)
        self._check_opening(reading, roles, steps, slab)
        if earlier is not None and earlier is not reading:
            if not (earlier.from_zero and reading.from_zero):
                raise InputError(
                    f"its running totals are below those at the end of {earlier.file}, and the two do not both plainly "
                    "start from zero. They may overlap or be out of order: give the files in order, or process "
                    "them apart."
                )
            log.warning("%s: its running totals start again from zero.", reading.file)
        stop = len(slab)
        if unexplained.any():
            fall, counter = np.argwhere(unexplained)[0].tolist()
            stop = max(0, fall - 1)  # the row before may be a spike
        keep = np.ones(stop, bool)
        if (seq := slab.values.get("seq")) is not None:  # a row that was written twice
            same = seq == np.append(np.nan if reading.seq is None else reading.seq, seq[:-1])
            keep = ~(same & (seq != ABSENT) & ~steps.any(axis=1))[:stop]
            reading.seq = seq[-1]
        values, start = {role: v[:stop][keep] for role, v in slab.values.items()}, 0
        for role in roles:
            width = slab.values[role][0].size
            values[role] = steps[:stop, start : start + width][keep].reshape(values[role].shape)
            values[role] = values[role].view(np.int64) if values[role].max(initial=0) <= MAX_SENT else values[role]
            start += width
        if keep.any():
            yield Slab(values, slab.number_array()[:stop][keep], slab.progress)
        if unexplained.any():
            advice = "If the counters wrap, give [input] counter_bits. If they were"
            if self._bits:
                advice = f"A wrap at counter_bits = {self._bits} does not explain that. If the counters were"
            raise InputError(
                f"{self._unit} {slab.numbers[fall]}: the running total {self._names(roles)[counter]} decreases from "
                f"{before[fall, counter]:,} to {totals[fall, counter]:,}. {advice} reset, split the file there."
            )
        reading.latest, reading.largest, reading.rows = totals[-1], largest, reading.rows + len(slab)

    def _compare(self, before: Array, totals: Array, largest: Array) -> tuple[Array, Array, Array]:
        """The steps, the largest so far of each counter, and which falls are no wraps."""
        falls = totals < before
        steps = np.where(falls, (totals - before) & self._mask, totals - before)
        usual = np.maximum.accumulate(np.vstack([largest, np.where(falls, 0, steps)]))
        if self._bits and falls.any():
            # A reset also reads as a wrap, but as one with a step far beyond any that the counter has made.
            span = 2.0**self._bits
            falls &= (before > self._mask) | (steps > np.minimum(8.0 * usual[:-1] + span / 16, span * 63 / 64))
        return steps, usual[-1], falls

    def _reading(self, source: str | None, roles: list[str], first: Array, slab: Slab) -> _Reading:
        name, reading = self._table.name, self._readings.get(source)
        if reading is not None and reading.roles != roles:
            changed = ", ".join(sorted({*roles} ^ {*reading.roles})) or "the counters"
            raise InputError(f"{self._unit} {slab.numbers[0]}: running totals must be in every row, but not {changed}")
        if reading is not None and reading.file != name:
            if self._compare(reading.latest[None], first[None], reading.largest)[2].any():
                reading = None
            else:
                log.warning("%s: its running totals carry on from those of %s.", name, reading.file)
                reading.file = name
        if reading is None:
            if len(self._readings) >= _MOST_SOURCES:
                raise InputError(f"it has running totals of more than the limit of {_MOST_SOURCES:,} sources")
            reading = self._readings[source] = _Reading(name, roles, np.zeros_like(first), np.zeros_like(first))
        return reading

    def _check_opening(self, reading: _Reading, roles: list[str], steps: Array, slab: Slab) -> None:
        """The first two rows show totals that did not start at zero, and a leaked_bits that is no total."""
        if reading.rows > 1 or reading.rows + len(slab) < 2:
            return
        first, second = reading.latest if reading.rows else steps[0], steps[1 - reading.rows]
        names = self._names(roles)
        key = [name.startswith(self._protocol.key_basis) and "sent" not in name for name in names]
        reading.from_zero = bool(first[key].sum(dtype=float) <= 3 * second[key].sum(dtype=float) + 100)
        if "leaked_bits" in names and second[key].any() and first[n := names.index("leaked_bits")] and not second[n]:
            raise InputError("leaked_bits stays the same while the counts rise. It too must be a running total.")
        if second[key].any() and first[key].sum(dtype=float) > 100 * second[key].sum(dtype=float) + 1000:
            log.warning(
                "%s: its first totals are over 100 times the next step. They count as one record, which is right "
                "only if those detections belong to this run, and no other run has counted them.",
                self._table.name,
            )

    def _names(self, roles: list[str]) -> list[str]:
        names = []
        for role in roles:
            means = self._protocol.intensities_of("X" if role[0] == "X" else "Z")
            names += [role] if role == "leaked_bits" else [f"{role} at intensity {mean:g}" for mean in means]
        return names
