"""Which of one source's records a block covers, and which are missing from it."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qkdpost.model.batch import Integers
from qkdpost.pipeline.ledger import RESTART
from qkdpost.pipeline.ledger_tables import FIRST

MOST_GAPS = 1000
"""Past this many, gaps and spans merge with the last one, so that a result stays small."""

Spans = list[list[int]]
"""Pairs of first and last, both included."""


@dataclass
class Coverage:
    """The spans of one source in one block, in order of arrival."""

    records: Spans = field(default_factory=list)
    gaps: Spans = field(default_factory=list)
    missing: int = 0
    """How many sequence numbers the gaps hold."""
    merged: bool = False
    restarted: bool = False
    late: bool = False

    @property
    def unbroken(self) -> bool:
        return not (self.gaps or self.restarted or self.late)

    def add(self, first: Integers, last: Integers, highest_before: Integers) -> int:
        """Enter records, and return how many numbers they pass over."""
        breaks = np.flatnonzero((first[1:] != last[:-1] + 1) | (highest_before[1:] != last[:-1])) + 1
        passed = 0
        for start, stop in pairwise([0, *breaks.tolist(), len(first)]):
            low, high, before = int(first[start]), int(last[stop - 1]), int(highest_before[start])
            if before == RESTART:
                self.restarted = True
            elif low <= before:
                self.late = True
                self._fill(low, high)
            elif before != FIRST and low > before + 1:
                passed += low - before - 1
                self._note(self.gaps, before + 1, low - 1, MOST_GAPS)
            if before != RESTART and self.records and self.records[-1][1] + 1 == low:
                self.records[-1][1] = high
            else:
                self._note(self.records, low, high, MOST_GAPS + 1)
        self.missing += passed
        return passed

    def add_faults(self, other: "Coverage") -> None:
        """Take in what is amiss in another coverage of the same records, but not its spans."""
        for first, last in other.gaps:
            self._note(self.gaps, first, last, MOST_GAPS)
        self.missing += other.missing
        self.merged |= other.merged
        self.late |= other.late or other.restarted

    def _note(self, spans: Spans, first: int, last: int, most: int) -> None:
        if len(spans) < most:
            spans.append([first, last])
        else:
            self.merged = True
            spans[-1] = [min(spans[-1][0], first), max(spans[-1][1], last)]

    def _fill(self, low: int, high: int) -> None:
        """Take late records out of the gaps that they left in this block."""
        if self.merged or self.restarted:  # the same numbers may then mean other records
            return
        left = []
        for first, last in self.gaps:
            self.missing -= max(0, min(last, high) - max(first, low) + 1)
            parts = [first, min(last, low - 1)], [max(first, high + 1), last]
            left += [part for part in parts if part[0] <= part[1]]
        self.gaps = left
