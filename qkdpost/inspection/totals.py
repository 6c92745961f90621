"""What to propose for records that break the rule of shot noise, or only rise."""

from collections.abc import Sequence

import numpy as np

from qkdpost.model.batch import Batch
from qkdpost.pipeline.rules import noise
from qkdpost.pipeline.rules.sample import cells_of

_MOST_FALLS = 1 / 3
"""Totals fall where a counter wraps. The counts of sliding windows fall at nearly every step."""
_DEEP = 0.7
"""A total that wraps or is reset keeps less than this share of its value."""


def are_plain_totals(batches: Sequence[Batch]) -> bool:
    """Whether each source's counts fall only as counters that wrap do, and its steps are noisy as measured ones."""
    whole = Batch.joined(batches)
    cells, counters = cells_of(whole), whole.side_by_side()
    for _, rows in whole.by_source():
        before, after = counters[rows[:-1]], counters[rows[1:]]
        falls = np.asarray((after < before).any(axis=1))
        if ((after < before) & (after > _DEEP * before)).any() or falls.sum() > _MOST_FALLS * len(falls):
            return False
        steps = np.diff(cells[rows], axis=0)[~falls]
        steps = steps[steps.any(axis=(1, 2, 3))]
        if len(steps) and (steps.min() < 0 or noise.evidence_of(steps, noise.NoiseState())[0].max() >= noise.SURE):
            return False
    return True
