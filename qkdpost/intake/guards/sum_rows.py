"""A row that sums other rows: a total above or below them, a subtotal, or a file of coarser intervals.

A row sums a stretch if it is the difference of two running sums of the run. Only rows well above a neighbour are tried.
"""

import math
from collections.abc import Iterator
from statistics import median_low
from typing import NamedTuple

import numpy as np

from qkdpost.config.input import SUMMARY_ADVICE
from qkdpost.intake.guards.chance import busiest, judged, outcomes, rarity
from qkdpost.model.batch import Batch, Invalid
from qkdpost.model.table import Array
from qkdpost.support.errors import InputError

_Rows = range | Array
"""Where the records that are left stand in their batch."""
_ABOVE = 1.4
"""A sum of two rows or more is at least this many times a neighbour, or the first of its parts."""
_FAR_ABOVE, _SHORT_BATCH = 32, 1024
"""Once a long run has shown no sum of a few rows, long batches are searched only for rows this far above the usual."""
_FEWEST = 200
"""A row with fewer counts than this in its busiest counter may equal a sum by chance."""
_CHANCE_BITS = 18
"""The rarity that a sum needs beyond what the number of tries explains."""
_FIRST, _MOST_MARKS = 2**13, 2**14
"""Running sums are kept for each of a run's first records, and later at the ends of batches and at sums."""
_MOST_WAITING = 32
_MOST_PARTS = 64
_ROUNDING = 1.5

_MAY_BE_SUM = (
    "A record is exactly the sum of several others, and all are multiples of one another, as made-up counts are. It "
    "was counted: if it is their total, the length is too long."
)


class _Waiting(NamedTuple):
    """A row that was counted, and whose parts may yet come."""

    counts: Array
    name: str
    start: Array
    """The running sum from which its parts would count."""


class SumRows:
    """The running sums of one run. Each row of them starts with its total, by which they are in order."""

    def __init__(self) -> None:
        self._marks = np.zeros((0, 0))
        self._used = self._count = 0
        self._has_sums = False
        self._size = math.inf
        """The latest record's busiest counter."""
        self._tall = np.zeros(0, int)
        """The rows of the latest batch that are well above a neighbour."""
        self._starts: list[Array] = []
        """The running sums at the start of the first table and of the latest."""
        self._openings: list[_Waiting] = []
        self._waiting: list[_Waiting] = []

    def refuse(self, items: Iterator[Batch | Invalid], *, skip: bool) -> Iterator[Batch | Invalid]:
        """One table's records, with an Invalid in the place of each sum, or with `skip` nothing.

        Raises an InputError for a sum that cannot just be left out, as when it was counted before its parts came.
        """
        opens = True
        for item in items:
            if isinstance(item, Invalid):
                yield item
                continue
            faults, doubts = self._judge(item, opens=opens)
            opens = False
            yield from (part for part in judged(item, faults, doubts) if not (skip and isinstance(part, Invalid)))

    def _judge(self, batch: Batch, *, opens: bool) -> tuple[dict[int, str], dict[int, str]]:
        faults: dict[int, str] = {}
        doubts: dict[int, str] = {}
        if not self._used:
            self._mark(0 * _with_totals(outcomes(batch, slice(1))))
        if opens:
            self._open(batch)
        rows: _Rows = range(len(batch))
        rest = batch
        while len(rows) and (found := self._sums_within(rest, rows, doubts, opens=opens)):
            self._has_sums = True
            faults |= found  # a grand total shows only once the subtotals are gone
            rows = np.delete(np.arange(len(batch)), list(faults))
            rest = batch[rows]
        if opens and self._count and 0 not in faults:
            self._refuse_coarser_table(batch, faults)
            if 0 in faults:
                return faults, doubts
        if len(rows):
            cuts = np.array(sorted(faults), int) - np.arange(len(faults))
            self._add(rest, rows, cuts, doubts, opens=opens)
        return faults, doubts

    @property
    def _known(self) -> Array:
        return self._marks[: self._used]

    def _open(self, batch: Batch) -> None:
        """An earlier table's first row may sum the first rows of this one."""
        here = self._known[-1].copy()
        self._starts = [*self._starts[:1], here]
        first = outcomes(batch, slice(1)).sum(dtype=float)
        for row in self._openings:
            if row.counts[0] >= _ABOVE * first:
                self._waiting.append(row._replace(start=here))

    def _tall_rows(self, batch: Batch, *, opens: bool) -> Array:
        column = busiest(batch)
        if self._count >= _FIRST and len(batch) > _SHORT_BATCH and not self._has_sums:
            far = max(_FAR_ABOVE * median_low(column[:: len(batch) // 32].tolist()), _FEWEST)
            return np.flatnonzero(column >= far) if column.max() >= far else np.zeros(0, int)
        sizes = np.concatenate([[0 if opens else self._size], column, [0]], dtype=float)
        if len(batch) > 1:
            sizes[-1] = sizes[-2]
        least = np.maximum(_ABOVE * np.minimum(sizes[:-2], sizes[2:]), _FEWEST)
        return np.flatnonzero(sizes[1:-1] >= least)

    def _sums_within(self, batch: Batch, rows: _Rows, doubts: dict[int, str], *, opens: bool) -> dict[int, str]:
        """The rows that sum a stretch which ends just above them, or one that starts just below them."""
        self._tall = tall = self._tall_rows(batch, opens=opens)
        if not len(tall):
            return {}
        size = sum(np.einsum("rk->r", counts.detections) for counts in batch.counters.values())
        known, own = self._known, np.cumsum(size, dtype=float)
        totals, at = np.concatenate([known[:, 0], known[-1, 0] + own]), len(known) - 1 + tall
        sizes, found, sums = totals[at + 1] - totals[at], {}, None
        for side, near, target in (("above", at, totals[at] - sizes), ("below", at + 1, totals[at + 1] + sizes)):
            far = np.minimum(np.searchsorted(totals, target), len(totals) - 1)
            for hit in np.flatnonzero(totals[far] == target).tolist():
                if abs(far[hit] - near[hit]) < 2:
                    continue
                first, last = sorted((int(near[hit]), int(far[hit])))
                counts = _with_totals(outcomes(batch, tall[hit : hit + 1]))[0]
                if not self._is_rare(counts, tries=self._count + tall[hit] + 1):
                    continue
                if sums is None:
                    sums = np.vstack([known, known[-1] + np.cumsum(_with_totals(outcomes(batch)), axis=0)])
                row, verdict = int(rows[tall[hit]]), _verdict(counts, sums[first : last + 1])
                if verdict:
                    found[row] = f"it is the sum of the rows {side}, so it would count them again. {SUMMARY_ADVICE}"
                elif verdict is None:
                    doubts[row] = _MAY_BE_SUM
        return found

    def _is_rare(self, counts: Array, tries: float) -> bool:
        return bool(rarity(counts[1:]) >= _CHANCE_BITS + math.log2(tries))

    def _refuse_coarser_table(self, batch: Batch, faults: dict[int, str]) -> None:
        """A table's first row may sum any stretch of the earlier tables."""
        if busiest(batch[:1])[0] < _ABOVE * self._size:
            return
        counts, known = _with_totals(outcomes(batch, slice(1)))[0], self._known
        if not self._is_rare(counts, tries=len(known) * self._count):
            return
        ends = np.minimum(np.searchsorted(known[:, 0], known[:, 0] + counts[0]), len(known) - 1)
        for first in np.flatnonzero((known[ends] - known == counts).all(axis=1)).tolist():
            if _verdict(counts, known[first : ends[first] + 1]):
                if len(batch) > 1 or (batch.progress or 0) < 1:
                    raise InputError(
                        "its first record is the sum of several earlier ones, so it holds their counts again in "
                        "longer intervals. Leave it out of the run."
                    )
                faults[0] = f"it is the sum of earlier rows, so it would count them again. {SUMMARY_ADVICE}"

    def _add(self, batch: Batch, rows: _Rows, cuts: Array, doubts: dict[int, str], *, opens: bool) -> None:
        """Take in rows that are no sums of those before. `cuts` are the places among them where sums stood."""
        before = self._known[-1].copy()
        end = before + _with_totals(_summed_outcomes(batch))[0]
        tall = self._tall[np.argsort(busiest(batch)[self._tall])[-2:]] if len(self._tall) else self._tall
        due = [row for row in self._waiting if row.start[0] + row.counts[0] <= end[0]]
        self._waiting = [row for row in self._waiting if row.start[0] + row.counts[0] > end[0]]
        if opens or due or len(cuts) or len(tall) or self._count < _FIRST or len(batch) < 3:
            sums = np.vstack([before, before + np.cumsum(_with_totals(outcomes(batch)), axis=0)])
            self._refuse_counted_sums(due, sums, rows, doubts)
            for row in {*tall.tolist(), *[0] * opens}:
                self._wait(batch, row, sums, opens=opens and not row)
            places = np.arange(1, len(sums))
            kept = (places <= _FIRST - self._count) | (places >= len(sums) - 3) | np.isin(places, cuts)
            self._mark(sums[1:][kept])
        else:
            last = _with_totals(outcomes(batch, slice(-2, None)))
            self._mark(np.array([end - last[1] - last[0], end - last[1], end]))
        self._count, self._size = self._count + len(batch), float(busiest(batch[-1:])[0])

    def _wait(self, batch: Batch, row: int, sums: Array, *, opens: bool) -> None:
        counts = sums[row + 1] - sums[row]
        if not self._is_rare(counts, tries=_MOST_WAITING * (self._count + row + 1)):
            return
        waiting = _Waiting(counts, batch.blame(row, "").removesuffix(": "), sums[row + 1].copy())
        # Its parts come after it, or all around it, and then the run's sum becomes twice its own.
        new = [entry for entry in (waiting, waiting._replace(start=counts)) if entry.start[0] + counts[0] > sums[-1, 0]]
        self._waiting = _largest([*self._waiting, *new])
        if opens:
            self._openings = _largest([*self._openings, waiting])

    def _refuse_counted_sums(self, due: list[_Waiting], sums: Array, rows: _Rows, doubts: dict[int, str]) -> None:
        for row in due:
            last = int(np.searchsorted(sums[:, 0], row.start[0] + row.counts[0]))
            if last == len(sums) or (sums[last] != row.start + row.counts).any():
                continue
            earlier = self._known[:-1][self._known[:-1, 0] > row.start[0]][-_MOST_PARTS:]
            own = sums[: last + 1][sums[: last + 1, 0] > row.start[0]]
            if verdict := _verdict(row.counts, np.vstack([row.start, earlier, own])):
                raise InputError(
                    f"{row.name} is the sum of other records of the run, up to one here, so they would count twice. "
                    "Delete that sum, or leave its file out of the run."
                )
            if verdict is None:
                doubts[int(rows[max(last - 1, 0)])] = _MAY_BE_SUM

    def _mark(self, sums: Array) -> None:
        if not self._used:
            self._marks = np.empty((_MOST_MARKS, sums.shape[1]))
        sums = sums[-_FIRST:]
        if self._used + len(sums) > _MOST_MARKS:
            room = (_MOST_MARKS - len(sums)) // 2
            kept = np.unique(np.vstack([self._known[:room], *self._starts, self._known[2 - room // 2 :]]), axis=0)
            self._marks[: len(kept)], self._used = kept, len(kept)
        self._marks[self._used : self._used + len(sums)] = sums
        self._used += len(sums)


def _largest(rows: list[_Waiting]) -> list[_Waiting]:
    return sorted(rows, key=lambda row: row.counts[0])[-_MOST_WAITING:]


def _with_totals(counts: Array) -> Array:
    """As floats, which are exact up to 2^53 and cannot overflow."""
    return np.column_stack([counts.sum(axis=1, dtype=float), counts])


def _summed_outcomes(batch: Batch) -> Array:
    """The sum of a batch's outcomes, as one row."""
    parts = []
    for counts in batch.counters.values():
        errors = np.array(counts.sums("errors").parts([0]), object) * (counts.error_slack is None)
        parts += [np.array(counts.sums("detections").parts([0]), object) - errors, errors]
    return np.hstack(parts).astype(float)


def _verdict(counts: Array, sums: Array) -> bool | None:
    """Whether a row is the total of the stretch that has these running sums, or None if the counts cannot tell."""
    if (sums[-1] - sums[0] != counts).any():
        return False
    parts = np.diff(sums[-_MOST_PARTS:], axis=0)
    parts = parts[parts[:, 0] > 0]
    if len(parts) > 1 and (np.abs(parts - np.outer(parts[:, 0] / counts[0], counts)) > _ROUNDING).any():
        return True
    return None if len(parts) > 2 else False  # multiples go 1, 1, 2 or 1, 2, 3 all the time
