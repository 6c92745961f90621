"""A row that sums the rows above it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qkdpost.config.input import SUMMARY_ADVICE
from qkdpost.model.batch import Batch, Invalid, split_around

_DISTINCTIVE = 1000
"""Fewer counts than this may equal a sum by chance."""


class _Sum:
    def __init__(self) -> None:
        self._total, self._rows = np.zeros(1), 0

    def rows_that_equal_it(self, batch: Batch) -> list[int]:
        """Add a batch, and tell which of its rows are the sum of all before them."""
        x, z = batch.counters["X"], batch.counters["Z"]
        # Errors that come from rounded rates do not add up exactly.
        rounded = x.error_slack is not None or z.error_slack is not None
        counts = (np.hstack([x.detections, z.detections]) if rounded else batch.side_by_side()).astype(float)
        if self._total.size not in (1, counts.shape[1]):
            self._total, self._rows = np.zeros(1), 0
        before = self._total + np.cumsum(counts, axis=0) - counts
        sums = np.flatnonzero((counts == before).all(axis=1) & (counts.sum(axis=1) > _DISTINCTIVE))
        # A third row may sum the first two just because the counts go 1, 1, 2 or 1, 2, 3 times the same.
        above = self._rows + sums - (np.gcd.reduce(counts[sums].astype(np.int64), axis=1) > 1)
        self._total, self._rows = before[-1] + counts[-1], self._rows + len(batch)
        return list(sums[above > 1].tolist())


class SumRows:
    """A spreadsheet often ends with the sum of each column, and a run with a file or a group that sums the others."""

    def __init__(self) -> None:
        self._run = _Sum()

    def refuse(self, items: Iterator[Batch | Invalid], *, skip: bool) -> Iterator[Batch | Invalid]:
        """One table's records, with an Invalid in the place of each sum, or with `skip` nothing."""
        own = _Sum()
        for item in items:
            if isinstance(item, Invalid):
                yield item
                continue
            sums = sorted({*own.rows_that_equal_it(item), *self._run.rows_that_equal_it(item)})
            cause = f"it is the sum of the rows above, so it would count them again. {SUMMARY_ADVICE}"
            parts = split_around(item, sums, partial(item.blame, cause=cause))
            yield from (part for part in parts if not (skip and isinstance(part, Invalid)))
