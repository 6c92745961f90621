"""Measured records that come a second time, whatever their clock says.

Shot noise never repeats itself. So a repeat is refused where the records show such noise and agree in too many digits
for chance. Counts without noise are made up, and may repeat as they like.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qkdpost.intake.guards.chance import are_noisy, busiest, judged, outcomes, rarity
from qkdpost.intake.guards.probes import FIRST, Probes
from qkdpost.model.batch import ABSENT, Batch, Invalid
from qkdpost.model.table import Array
from qkdpost.support.errors import InputError

SAME_TICK_BITS = 40
"""The rarity from which two records with the same time and counts are one."""
_CHANCE_BITS = 30
"""The rarity that a repeated stretch needs beyond what the number of pairs of records explains."""
_HELD_BITS, _FEWEST_HELD = 64, 3
"""The rarity and the number of different records, each read more than once, that show a logger which polls too fast."""
_FAINT = 10
_LATEST = 2**15
"""Beside a run's first records, this many of the latest that were compared are remembered."""
_SAMPLE, _LONG = 32, 1024

_SAME_TICK = "it repeats an earlier record's time and counts, and would count twice."
_HELD = (
    "it has exactly the counts of the record before it, as several others do, though measured counts never repeat. "
    "If the counters were read faster than they update, each reading would count twice. Keep one of each."
)
_MAY_REPEAT = (
    "Some records have exactly the counts of earlier ones, which chance does not explain. They were counted: if they "
    "are the same measurement, the length is too long."
)


class _Record(NamedTuple):
    counts: bytes
    time: float
    seq: int
    source: str | None
    origin: str
    number: int


class Copies:
    """What the files of one run have held so far."""

    def __init__(self) -> None:
        self._records: dict[int, _Record] = {}
        """By their places in the run."""
        self._places: dict[bytes, int] = {}
        self._later: deque[int] = deque()
        self._count = 0
        self._passed_over = False
        self._match, self._bits = -2, 0.0
        """The earlier place that the latest record matched, and the rarity of the stretch that ends there."""
        self._sample: deque[list[int]] = deque(maxlen=_SAMPLE)
        self._probes, self._held = Probes(), _Held()

    def refuse(self, items: Iterator[Batch | Invalid]) -> Iterator[Batch | Invalid]:
        """One table's records, with an Invalid in the place of each repeat."""
        start = self._count
        for item in items:
            if isinstance(item, Invalid):
                yield item
                continue
            faults: dict[int, str] = {}
            doubts: dict[int, str] = {}
            in_table = self._count - start
            if in_table and len(item) > _LONG and _is_numbered(item) and not _has_twins(item[:_LONG]):
                self._passed_over = True  # the ledger knows its copies, and a logger that polls shows anywhere
            else:
                self._held.judge(item, self._count, self._sample, faults, doubts)
                self._judge(item, in_table, faults, doubts)
            self._count += len(item)
            yield from judged(item, faults, doubts)

    def _judge(self, batch: Batch, in_table: int, faults: dict[int, str], doubts: dict[int, str]) -> None:
        rows = self._probes.rows(batch, self._count, in_table)
        self._passed_over |= len(rows) < len(batch)
        counts = outcomes(batch, rows)
        fresh = counts[:: len(counts) // _SAMPLE + 1].tolist()
        noisy: bool | None = None
        stretch: list[tuple[int, _Record, _Record]] = []
        places, records = (self._count + rows).tolist(), list(_records(batch, rows, counts))
        self._records.update(zip(places, records, strict=True))
        for place, record, bits in zip(places, records, rarity(counts).tolist(), strict=True):
            if self._places.setdefault(record.counts, place) == place:
                self._match = -2
                continue
            row = place - self._count
            if (earlier := self._follow(place, record, bits, opens=not in_table + row)) is None:
                continue
            if self._bits == bits:
                stretch.clear()
            stretch.append((row, record, earlier))
            if self._bits < _CHANCE_BITS + 2 * math.log2(place + 1):
                continue
            if noisy is None:
                noisy = are_noisy([*self._sample, *fresh])
            while noisy and stretch:
                self._verdict(batch, *stretch.pop(), faults, doubts)
        self._sample.extend(counted for counted in fresh if not self._sample or counted != self._sample[-1])
        self._forget_oldest(places)

    def _follow(self, place: int, record: _Record, bits: float, *, opens: bool) -> _Record | None:
        """The earlier record with these counts: if possible the one after the last match, so that the stretch grows."""
        before, following = self._records.get(place - 1), self._records.get(self._match + 1)
        if before and before.counts == record.counts and not opens:  # that is for _Held to judge
            self._match += following is not None and following.counts == record.counts
            return None
        if before and following and following.counts == record.counts:
            self._match, self._bits = self._match + 1, self._bits + bits
        else:
            self._match, self._bits = self._places[record.counts], bits
        return self._records.get(self._match)

    def _verdict(
        self, batch: Batch, row: int, record: _Record, earlier: _Record, faults: dict[int, str], doubts: dict[int, str]
    ) -> None:
        other_source = record.source != earlier.source and None not in (record.source, earlier.source)
        if ABSENT not in (record.seq, earlier.seq):  # the ledger knows these, unless a copy was given another source
            if other_source and record.seq == earlier.seq:
                doubts[row] = _MAY_REPEAT
        elif other_source or abs(record.time - earlier.time) > 0:
            doubts[row] = _MAY_REPEAT
        elif row not in faults:
            faults[row] = (
                f"it has exactly the counts of {earlier.origin} {earlier.number}, which chance does not explain, so "
                "they would count twice. Remove the copy."
            )
            if self._passed_over:  # skipping the rows that were compared would leave the rest of the copy
                raise InputError(f"{batch.origin.rpartition(', ')[2]} {record.number}: {faults[row]}")

    def _forget_oldest(self, added: list[int]) -> None:
        self._later.extend(place for place in added if place >= FIRST)
        while len(self._later) > _LATEST:
            counts = self._records.pop(oldest := self._later.popleft()).counts
            if self._places.get(counts) == oldest:
                del self._places[counts]


def _is_numbered(batch: Batch) -> bool:
    return batch.seq is not None and batch.seq.min() != ABSENT


def _has_twins(batch: Batch) -> bool:
    x, z = (counts.detections for counts in batch.counters.values())
    rows = np.flatnonzero((x[1:, 0] == x[:-1, 0]) & (z[1:, 0] == z[:-1, 0]))
    return bool(_twins(batch, rows, batch, rows + 1))


def _records(batch: Batch, rows: Array, counts: Array) -> Iterator[_Record]:
    def column(values: Array | None, missing: float) -> list[Any]:
        return [missing] * len(rows) if values is None else values[rows].tolist()

    return map(
        _Record,
        np.ascontiguousarray(counts).view(f"V{counts[0].nbytes}").ravel().tolist(),
        column(batch.time, math.nan),
        column(batch.seq, ABSENT),
        [batch.sources[index] for index in column(batch.source_index, 0)],
        [batch.origin] * len(rows),
        column(batch.numbers, 0),
    )


class _Held:
    """Records with the counts of the one just before."""

    def __init__(self) -> None:
        self._last: Batch | None = None
        self._end = 0
        """The place in the run that follows that record."""
        self._coarse = False
        """Whether equal counts have come at different times, so that equal times show nothing."""
        self._place, self._bits, self._different = -2, 0.0, 0
        """The latest such record, and the rarity and the number of the different ones that came close before it."""

    def judge(
        self, batch: Batch, start: int, sample: deque[list[int]], faults: dict[int, str], doubts: dict[int, str]
    ) -> None:
        last, self._last, self._end = self._last if start == self._end else None, batch[-1:], start + len(batch)
        column = busiest(batch)
        rows = np.flatnonzero(column[1:] == column[:-1])
        rows = rows[column[rows] >= _FAINT]
        twins = _twins(batch, rows, batch, rows + 1)
        if last is not None:
            twins = _twins(last, np.zeros(1, int), batch, np.zeros(1, int)) + twins
        if not twins:
            return
        self._coarse |= any(abs(wait) > 0 for _, _, wait, _ in twins)
        noisy: bool | None = None
        chain: list[int] = []
        for row, bits, wait, numbered in twins:
            gap, self._place = start + row - self._place, start + row
            if gap > 1:  # naming so long a gap takes this many bits, which keeps chance from adding up
                self._bits -= 2 * math.log2(gap)
                if self._bits <= 0:
                    self._bits, self._different, chain = 0, 0, []
                self._bits, self._different = min(self._bits + bits, 2 * _HELD_BITS), self._different + 1
            chain.append(row)
            if wait == 0 and bits >= SAME_TICK_BITS and not (numbered or self._coarse):
                faults[row] = _SAME_TICK
            polled = self._bits >= _HELD_BITS and self._different >= _FEWEST_HELD
            if not polled and (numbered or bits < _CHANCE_BITS + math.log2(start + row + 1)):
                continue
            if noisy is None:
                noisy = are_noisy(
                    [*sample, *outcomes(batch, slice(max(row - 4 * _SAMPLE, 0), row + 4 * _SAMPLE)).tolist()]
                )
            if noisy and polled:
                faults.update({held: faults.get(held, _HELD) for held in chain})
                chain = []
            elif noisy:
                doubts[row] = _MAY_REPEAT


def _twins(one: Batch, rows: Array, other: Batch, next_rows: Array) -> list[tuple[int, float, float, bool]]:
    """Of the `next_rows` that equal their `rows`: each with its rarity, the time between, and whether it has a seq.

    Those with the same seq are left to the ledger.
    """
    for basis in one.counters if len(rows) else ():
        for mine, theirs in zip(one.counters[basis].detections.T, other.counters[basis].detections.T, strict=True):
            same = mine[rows] == theirs[next_rows]
            rows, next_rows = rows[same], next_rows[same]
            if not len(rows):
                return []
    if not len(rows):
        return []
    counts = outcomes(other, next_rows)
    pairs = _records(one, rows, outcomes(one, rows)), _records(other, next_rows, counts)
    return [
        (row, bits, second.time - first.time, second.seq != ABSENT)
        for row, bits, first, second in zip(next_rows.tolist(), rarity(counts).tolist(), *pairs, strict=True)
        if (first.counts, first.source) == (second.counts, second.source) and not first.seq == second.seq != ABSENT
    ]
