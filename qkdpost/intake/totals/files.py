"""A file's running totals, which start from zero.

Skipping an unreadable row only merges two intervals. A total that falls stops the file, whatever is skipped: a reset, a
dip and an earlier spike look alike, and taking one for another would invent counts.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from qkdpost.config import Config
from qkdpost.intake.layouts.records import Rows
from qkdpost.intake.totals.steps import NOT_TOTALS, exact
from qkdpost.model.batch import ABSENT, Batch, Invalid, Remark
from qkdpost.model.record import MAX_SENT
from qkdpost.model.table import Array, Slab, Table, stepwise
from qkdpost.model.totals import compare, counter_names, start_from_zero
from qkdpost.support.errors import Cause, InputError, Kind

log = logging.getLogger(__name__)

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
    not_from_zero: bool = False
    """Whether the next record is a first total of many intervals."""

    def marked(self, batch: Batch) -> Iterable[Batch]:
        """The next records, with a remark on such a total."""
        is_first, self.not_from_zero = self.not_from_zero, False
        return batch.remarked(Remark.TOTALS_NOT_FROM_ZERO, 0) if is_first else [batch]


def intervals(table: Table, rows: Rows, config: Config, totals: Totals) -> Iterator[Slab | Invalid]:
    return stepwise(exact(table, rows, config), _Differ(table, rows, config, totals).by_source)


class _Differ:
    def __init__(self, table: Table, rows: Rows, config: Config, totals: Totals) -> None:
        self._table, self._unit, self._protocol = table, table.unit(rows.unit), config.protocol
        self._bits, self._readings = config.input.counter_bits, totals.readings
        self._totals, self._source = totals, rows.source

    def by_source(self, slab: Slab) -> Iterator[Slab]:
        names = slab.values.get("source", np.array([self._source], object))
        for start, stop in pairwise([0, *(np.flatnonzero(names[1:] != names[:-1]) + 1).tolist(), len(slab)]):
            yield from self._steps(slab[start:stop], names[start])

    def _steps(self, slab: Slab, source: str | None) -> Iterator[Slab]:
        roles = [role for role in slab.values if role not in NOT_TOTALS]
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
        # A total's own start and end span all that came before, and say nothing of its last step.
        values, start = {role: v[:stop][keep] for role, v in slab.values.items() if role not in ("start", "end")}, 0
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
            name = counter_names(roles, self._protocol)[counter]
            if name.endswith("leaked_bits"):
                advice = f"The leakage must be a running total too. {advice}"
            complaint = (
                f"{self._unit} {slab.numbers[fall]}: the running total {name} decreases from "
                f"{before[fall, counter]:,} to {totals[fall, counter]:,}. {advice} reset, split the file there."
            )
            raise InputError(Cause(complaint, Kind.FALLING_TOTAL, int(before[fall, counter])))
        reading.latest, reading.largest, reading.rows = totals[-1], largest, reading.rows + len(slab)

    def _compare(self, before: Array, totals: Array, largest: Array) -> tuple[Array, Array, Array]:
        """The steps, the largest so far of each counter, and which falls are no wraps."""
        usual = np.maximum.accumulate(np.vstack([largest, np.where(totals < before, 0, totals - before)]))
        steps, falls = compare(before, totals, usual[:-1], self._bits)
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
        names = counter_names(roles, self._protocol)
        counted = [f"{self._protocol.key}.{label}" for label in ("detections", "correct", "errors")]
        key = [name.partition(" ")[0] in counted for name in names]
        reading.from_zero = start_from_zero(float(first[key].sum(dtype=float)), float(second[key].sum(dtype=float)))
        for name, before, step in zip(names, first, second, strict=True):
            if name.endswith("leaked_bits") and second[key].any() and before and not step:
                raise InputError(f"{name} stays the same while the counts rise. It too must be a running total.")
        later = steps[1 - reading.rows :, key].sum(axis=1, dtype=float)
        moved = later[later > 0]  # the counters may have been read again before they changed
        if len(moved) and not start_from_zero(float(first[key].sum(dtype=float)), float(moved[0])):
            self._totals.not_from_zero = True
