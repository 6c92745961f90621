"""A row that sums the rows above it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qkdpost.model.batch import Batch, Invalid, split_around


def refuse_sum_rows(items: Iterator[Batch | Invalid]) -> Iterator[Batch | Invalid]:
    """A spreadsheet often ends with the sum of each column, which would count everything twice."""
    total, rows = np.zeros(1), 0
    for item in items:
        if isinstance(item, Invalid):
            yield item
            continue
        counts = item.side_by_side().astype(float)
        before = total + np.cumsum(counts, axis=0) - counts
        # A third row may sum the first two just because the counts go 1, 1, 2 or 1, 2, 3 times the same.
        above = rows + np.arange(len(item)) - (np.gcd.reduce(counts.astype(np.int64), axis=1) > 1)
        sums = (counts == before).all(axis=1) & (counts.sum(axis=1) > 1000) & (above > 1)
        total, rows = before[-1] + counts[-1], rows + len(item)
        cause = "it is the sum of the rows above, so it would count them again. Delete it."
        yield from split_around(item, np.flatnonzero(sums).tolist(), partial(item.blame, cause=cause))
