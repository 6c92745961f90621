"""Running totals that nobody declared. Adding those up would inflate the key many times over.

In true totals no counter ever falls, unless it wraps or is reset. On a measured link some do at nearly every step. So a
source is in doubt from its first rise, and is cleared for good by one fall that totals cannot explain.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import gt, lt
from typing import Literal

import numpy as np

from qkdpost.model.batch import ABSENT, Batch, Invalid
from qkdpost.support.errors import InputError

Verdict = Literal["open", "doubt", "totals", "cleared"]
"""While it is open, nothing has been added up that could be counted twice."""

STEPS = 11
"""So many steps one way make totals. A steady link's 12 records fall into such an order with a chance under 2 / 12!,
or 4.2e-9."""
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
    dipped: bool = False
    """Whether all counters fell a little between records of unknown order. A rise then shows that they go both ways."""

    def add(self, batch: Batch) -> list[tuple[int, Verdict]]:
        """Take the source's next records, and return each row at which the verdict changes, with the new one."""
        changes: list[tuple[int, Verdict]] = []
        if self.verdict == "cleared":
            return changes
        counts = batch.side_by_side()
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
                self.rows = []
                break
        return changes

    def _step(self, record: list[int], later: float) -> Verdict:
        """`later` is positive if the record is known to follow the last one, and negative if to precede it."""
        last = self.rows[-1]
        ups, downs = (sum(map(compare, record, last)) for compare in (gt, lt))
        # Where all counters fall together, the record may be an earlier one: resent, or in a reversed table.
        if _has_unexplained_fall(last, record) and (later > 0 or record not in self.rows):
            if ups or later > 0 or (not later and self.verdict == "doubt" and self.run > 0):
                return "cleared"
            self.dipped = not later
        elif self.dipped and not downs and not later and sum(last) >= _RESET * sum(record) and record not in self.rows:
            return "cleared"
        self.run = max(self.run, 0) + 1 if ups > downs else min(self.run, 0) - 1
        if abs(self.run) >= STEPS or self.verdict == "totals":
            self.dipped = False
            return "totals"
        backwards = later < 0 or (not later and self.run <= -_BACKWARD_STEPS)
        return (
            "doubt" if (ups > downs or backwards) and sum(map(sum, (record, *self.rows))) >= _FEWEST else self.verdict
        )

    @property
    def doubt_stands(self) -> bool:
        """Whether the records may be totals, now that no more will come.

        Two measured records rise together by chance, up to once in a hundred, and then by little. But a small step
        between two totals is one more interval of the same link, so it is shared among the counters much as they are.
        """
        if self.verdict != "doubt" or len(self.rows) != 2 or self.run != 1:
            return self.verdict in ("doubt", "totals")
        first, second = np.array(self.rows, float)
        if ((step := second - first) < 0).any() or first.sum() < _RESET * second.sum():
            return True
        expected = (first + 1) * (step.sum() - step + 1) / (first.sum() - first + 1)
        return not (step > _UNLIKE * expected + _SIGMAS * np.sqrt(expected + 1)).any()

    def refusal(self) -> RunningTotals:
        size = len(self.rows[0]) // 4
        column = max(range(size), key=self.rows[0].__getitem__)
        example = ", ".join(f"{row[column]:,}" for row in self.rows[:4]) + (", …" if len(self.rows) > 4 else "")
        return RunningTotals(
            f"the counts look like running totals (X detections go {example}), and adding those up would inflate the "
            f"key. {ADVICE}"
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
            if isinstance(item, Batch):
                for source, rows in item.by_source():
                    test = tests.get(source) or TotalsTest()
                    if test.verdict != "cleared" and (source in tests or len(tests) < _MOST_SOURCES):
                        tests[source] = test
                        if any(verdict == "totals" for _, verdict in test.add(item[rows])):
                            raise test.refusal()
            verdicts = {test.verdict for test in tests.values()}
            if "doubt" in verdicts and count > _MOST_HELD:
                break
            if "doubt" not in verdicts and (live or "open" not in verdicts or count > _MOST_HELD):
                yield from held
                held, count = [], 0
    except RunningTotals:
        raise
    except InputError:
        if all(test.verdict != "doubt" for test in tests.values()):
            yield from held
        raise
    for test in tests.values():
        if test.doubt_stands:
            raise test.refusal()
    yield from held
