"""Running totals that nobody declared. Adding those up would inflate the key many times over.

In true totals no counter ever falls, unless it wraps or is reset. On a measured link some do at nearly every step. So a
source is in doubt from a rise until a fall that totals cannot explain. It takes several to clear it for good, since
totals may have a stale first row or a glitch.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from operator import gt, lt
from typing import Literal

import numpy as np

from qkdpost.model.batch import ABSENT, Batch, Invalid
from qkdpost.support.errors import InputError

Verdict = Literal["open", "doubt", "totals", "cleared"]
"""While it is open, nothing suggests totals so far. Once it is cleared, it is tested no more."""

STEPS = 11
"""So many steps one way make totals. A steady link's 12 records fall into such an order with a chance under 2 / 12!,
or 4.2e-9."""
FALLS = 12
"""So many unexplained falls clear a source. Each starts the steps anew, so that chance is under 5.1e-8 in all."""
_OUTGROWN = 2
"""Totals among interval counts grow by this factor more than those do."""
_LIKE_TOTALS = 0.8
"""The n-th total of a steady link is at least this share of n times the first."""
_COUNTED = 100
"""A sum of this many counts is steady enough to compare growth with."""
_BACKWARD_STEPS = 3
"""Records without seq or time may stand newest first, so this many falls in a row raise a doubt too."""
_SIGMAS = 6
"""A fall of more standard deviations than this may be a wrap."""
_RESET = 0.7
"""A reset leaves at most half of the totals, give or take noise."""
_WRAPPING = 1 / 8
"""Counters share a width, so one far below the largest has not wrapped, unless it loses over half."""
_UNLIKE = 3
"""A counter's share of a step may drift to this many times its share of the totals."""
_FEWEST = 2000
"""Faint records often rise by chance, and fewer detections than this in all are too few for key."""
_REMEMBERED = 64
_MOST_HELD = 2**17
"""Past so many records, those held are judged as at the end of the file, and the reading goes on."""
_MOST_SOURCES = 1000

ADVICE = "Under [input], set cumulative = true if they are, or false if each record has its own interval's."


class RunningTotals(InputError):
    """The counts look like running totals, and [input] does not say whether they are."""


@dataclass
class TotalsTest:
    """One source's records so far. As JSON, it is part of the journal's format."""

    verdict: Verdict = "open"
    rows: list[list[int]] = field(default_factory=list)
    """Its latest records' detections and errors, less the empty ones and those that repeat the one before."""
    order: float | None = None
    """The seq, or else the time, of the last of those."""
    run: int = 0
    """Steps in a row that rose, or if it is negative, that fell."""
    falls: int = 0
    """Unexplained falls since it last made STEPS steps one way."""
    lead: int = 0
    """Steps without such a fall, less those with one."""
    dipped: bool = False
    """Whether all counters fell a little between records of unknown order. A rise then shows that they go both ways."""

    def add(self, batch: Batch) -> list[tuple[int, Verdict]]:
        """Take the source's next records, and return each row at which the verdict changes, with the new one."""
        changes: list[tuple[int, Verdict]] = []
        if self.verdict == "cleared":
            return changes
        counts = batch.side_by_side()
        for index, own in enumerate(batch.counters.values()):
            if own.error_slack is not None:  # errors from a rounded rate may fall even in totals
                np.hsplit(counts, 4)[2 * index + 1][:] = 0
        rows = np.flatnonzero(counts.any(axis=1))
        previous = self.rows[-1] if self.rows else [0] * counts.shape[1]
        for row in rows[np.diff(np.vstack([previous, counts[rows]]), axis=0).any(axis=1)]:
            verdict: Verdict = self.verdict
            record, order = counts[row].tolist(), _order(batch, row)
            if self.rows:
                verdict = self._step(record, 0 if order is None or self.order is None else order - self.order)
            self.rows, self.order = [*self.rows[1 - _REMEMBERED :], record], order
            if verdict != self.verdict:
                self.verdict = verdict
                changes.append((int(row), verdict))
            if verdict == "cleared":
                break
        return changes

    def _step(self, record: list[int], later: float) -> Verdict:
        """`later` is positive if the record is known to follow the last one, and negative if to precede it."""
        last = self.rows[-1]
        ups, downs = (sum(map(compare, record, last)) for compare in (gt, lt))
        # Where all counters fall together, the record may be an earlier one: resent, or in a reversed table.
        if _has_unexplained_fall(last, record) and (later > 0 or record not in self.rows):
            if ups or later > 0 or (not later and self.verdict == "doubt" and self.run > 0):
                return self._fell(record)
            self.dipped = not later
        elif self.dipped and not downs and not later and sum(last) >= _RESET * sum(record) and record not in self.rows:
            self.lead -= 1  # the dip was a fall after all
            return self._fell(record)
        self.run = max(self.run, 0) + 1 if ups > downs else min(self.run, 0) - 1
        enough = sum(map(sum, (record, *self.rows))) >= _FEWEST
        if 0 < ups <= downs and not enough:  # totals go both ways only at a wrap, and these are too small for one
            self.run = 0
        if abs(self.run) >= STEPS:
            self.dipped, self.falls = False, 0
            return "totals"
        backwards = later < 0 or (not later and self.run <= -_BACKWARD_STEPS)
        self.lead += ups > downs or backwards or self.dipped
        if self.verdict != "totals" and (ups > downs or backwards) and enough:
            return "doubt"
        return self.verdict

    def _fell(self, record: list[int]) -> Verdict:
        self.falls, self.lead, self.run, self.dipped = self.falls + 1, self.lead - 1, 0, False
        if _one_basis_outgrows(rows := [*self.rows, record]):
            self.falls = 0
            return "totals" if len(rows) > STEPS or self.verdict == "totals" else "doubt"
        if self.falls >= FALLS:
            return "cleared"
        return "totals" if self.verdict == "totals" else "open"

    @property
    def doubt_stands(self) -> bool:
        """Whether the records may be totals, now that no more will come.

        Two measured records rise together by chance, up to once in a hundred, and then by little. But a small step
        between two totals is one more interval of the same link, so it is shared among the counters much as they are.
        """
        if self.verdict == "doubt" and self.falls and self.lead <= 0:  # a link that mostly falls has risen at the end
            return False
        if self.verdict != "doubt" or len(self.rows) != 2 or self.run != 1:
            return self.verdict in ("doubt", "totals")
        first, second = np.array(self.rows, float)
        if ((step := second - first) < 0).any() or first.sum() < _RESET * second.sum():
            return True
        expected = (first + 1) * (step.sum() - step + 1) / (first.sum() - first + 1)
        return not (step > _UNLIKE * expected + _SIGMAS * np.sqrt(expected + 1)).any()

    def refusal(self) -> RunningTotals:
        size = len(self.rows[0]) // 4
        column = max((*range(size), *range(2 * size, 3 * size)), key=self.rows[-1].__getitem__)
        example = ", ".join(f"{row[column]:,}" for row in self.rows[:4]) + (", …" if len(self.rows) > 4 else "")
        return RunningTotals(
            f"the counts look like running totals ({'X' if column < size else 'Z'} detections go {example}), and "
            f"adding those up would inflate the key. {ADVICE}"
        )


def _has_unexplained_fall(last: list[int], record: list[int]) -> bool:
    """Whether some counter falls, and neither a reset nor a wrap would do that."""
    changes = [
        (old, new, abs(new - old) > _SIGMAS * math.sqrt(old + new)) for old, new in zip(last, record, strict=True)
    ]
    if sum(record) < _RESET * sum(last) and not any(large and new > old for old, new, large in changes):
        return False
    may_wrap = _WRAPPING * max(*last, *record)
    return any(new < old and not (large and (new < old / 2 or old > may_wrap)) for old, new, large in changes)


def _one_basis_outgrows(rows: list[list[int]]) -> bool:
    """Whether one basis's detections never fall and leave other counts behind, as when only they are totals."""
    if len(rows) < 3:
        return False
    groups = np.hsplit(np.array(rows, float), 4)
    first, last = (np.array([group[row].sum() for group in groups]) for row in (0, -1))
    steady = first >= _COUNTED
    slowest = (last[steady] / first[steady]).min(initial=np.inf)
    for detections in groups[::2]:
        sums = detections.sum(axis=1)
        if sums[0] >= _COUNTED and (np.diff(detections, axis=0) >= 0).all():
            growth = sums / sums[0]
            # Totals from zero go 1, 2, 3. A pass that rises out of the dark counts starts slowly.
            from_zero = (growth >= _LIKE_TOTALS * np.arange(1, len(rows) + 1)).all()
            if from_zero and growth[-1] >= _OUTGROWN * max(slowest, 1):
                return True
    return False


def _order(batch: Batch, row: int) -> float | None:
    if batch.seq is not None and batch.seq[row] != ABSENT:
        return int(batch.seq[row])
    return None if batch.time is None or math.isnan(batch.time[row]) else float(batch.time[row])


def refuse_running_totals(items: Iterator[Batch | Invalid], live: bool) -> Iterator[Batch | Invalid]:
    """Hold a file's records back while a source is in doubt, and unless it is live, until each is cleared.

    The batches are marked as unknown, so that the pipeline also tests them from one file to the next.
    """
    tests: dict[str | None, TotalsTest] = {}
    held: list[Batch | Invalid] = []
    count = 0
    try:
        for item in items:
            held.append(item if isinstance(item, Invalid) else replace(item, holds="unknown"))
            count += 100 if isinstance(item, Invalid) else len(item)  # these are slow to make
            if isinstance(item, Batch) and not all(s in tests and tests[s].verdict == "cleared" for s in item.sources):
                for source, rows in item.by_source():
                    test = tests.get(source) or TotalsTest()
                    if test.verdict != "cleared" and (source in tests or len(tests) < _MOST_SOURCES):
                        tests[source] = test
                        if any(verdict == "totals" for _, verdict in test.add(item[rows])):
                            raise test.refusal()
            verdicts = {test.verdict for test in tests.values()}
            if count > _MOST_HELD:
                _refuse_standing_doubts(tests.values())
            elif "doubt" in verdicts or ("open" in verdicts and not live):
                continue
            yield from held
            held, count = [], 0
    except RunningTotals:
        raise
    except InputError:
        if all(test.verdict != "doubt" for test in tests.values()):
            yield from held
        raise
    _refuse_standing_doubts(tests.values())
    yield from held


def _refuse_standing_doubts(tests: Iterable[TotalsTest]) -> None:
    for test in tests:
        if test.doubt_stands:
            raise test.refusal()
