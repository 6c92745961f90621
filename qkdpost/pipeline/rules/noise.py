"""Rule 3: honest records have independent shot noise. Running totals, sliding windows and averages do not.

Take two records, and a split of their detections, such as signal against decoy, or right against wrong. Given each
record's total and the two records' sum, the first record's share is hypergeometric, so its standard score z scatters
by 1. If the link changed in between, it lies further out. Records that share detections give a smaller z.

So bet on a small z, with the factor √(1 + 2t) e^(−t z²), whose mean is at most 1 for honest records. Nested splits are
independent, and so are pairs that share no record, so their factors multiply. A product, started afresh whenever it
falls to 1, reaches e^x less than once in e^x pairs. Sizes never enter, so fading, dead time and fixed buffers pass.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import Integers

Floats = NDArray[np.float64]

STAKES = np.array([0.5, 2, 8, 50, 500])
"""Each t suits records whose z² is 1 / (1 + 2t), as in windows of 2, 5, 17, 101 and 1,001 intervals."""
LAGS = (1, 2)
"""Each record is paired with the one before it, and with the one before that in case two acquisitions take turns."""
_GROUPS = 4
"""Products are kept over all splits, over each basis's alone, and over the two brightest intensities' alone."""
SHAPE = (len(LAGS), 2, len(STAKES), _GROUPS)
"""The products. For each lag, alternate pairs go to one of two, so that no product uses a record twice."""
SURE = 25.0
"""The logarithm of a product that convicts. Any of the 80 gets there less than once in 1e9 honest records."""
HEAD_START = 7.0
"""Where a source's products begin, so that short runs can be told. That adds a chance of 1.2e-6 for each source."""
SUSPECT = HEAD_START + 5
"""From here on, results wait for more records."""
_CEILING = SURE + 3
_LEAST_VARIANCE = 2.0
_KEPT = 0.1
"""The share that is not staked on a split, so that one which drifts does not hide the others."""
_FORGETTING = 0.01
"""Taken off for each pair, so that evidence also fades where the records are too faint to tell."""


@dataclass(frozen=True)
class NoiseState:
    """One source's records so far. As JSON, it is part of the journal's format."""

    seen: int = 0
    latest: list[list[list[list[int]]]] = field(default_factory=list)
    """The cells of its last two records."""
    products: list[float] = field(default_factory=lambda: [HEAD_START] * math.prod(SHAPE))
    """Their logarithms."""


def evidence_of(cells: Integers, state: NoiseState) -> tuple[Floats, NoiseState]:
    """After each of a source's next records, the logarithm of the largest product. No record may be empty."""
    size, context = len(cells), len(state.latest)
    if context:
        cells = np.concatenate([state.latest, cells])
    parts, wholes = _splits(cells)
    lag, row = np.indices((len(LAGS), size)).reshape(2, -1)
    later, earlier = context + row, context + row - np.take(LAGS, lag)
    lag, row, later, earlier = (places[earlier >= 0] for places in (lag, row, later, earlier))
    factors = log_factors(parts[earlier], wholes[earlier], parts[later], wholes[later])

    gains = np.zeros((size, *SHAPE))
    turn = (state.seen + row) // np.take(LAGS, lag) % 2
    gains[row, lag, turn] = (factors @ _groups(cells.shape[2])).swapaxes(0, 1) - _FORGETTING
    products = np.cumsum(gains.reshape(size, -1), axis=0) + state.products
    products -= np.minimum.accumulate(np.minimum(products, 0), axis=0)
    kept = np.minimum(products[-1], _CEILING).tolist()
    return products.max(axis=1), NoiseState(state.seen + size, cells[-max(LAGS) :].tolist(), kept)


def log_factors(part: Floats, whole: Floats, other_part: Floats, other_whole: Floats) -> Floats:
    """The logarithm of the factor of each stake, pair and split, from each record's part of its whole.

    Whole numbers give z = 0 more often than a Gaussian does. So a stake is limited by the variance, and pays a little.
    """
    both, chosen = whole + other_whole, part + other_part
    share = whole / np.maximum(both, 1)
    variance = chosen * (both - chosen) / np.maximum(both - 1, 1) * share * (1 - share)
    usable, logs = variance >= _LEAST_VARIANCE, np.zeros((len(STAKES), *part.shape))
    squares, variance = (part - chosen * share)[usable] ** 2, variance[usable]
    stakes = np.minimum(STAKES[:, None], variance - 1 / 2)
    factors = np.sqrt(1 + 2 * stakes) * np.exp(-np.minimum(stakes * (squares / variance), 50))
    logs[:, usable] = np.log(factors * ((1 - _KEPT) * (1 - 0.15 / variance)) + _KEPT)
    return logs


def _splits(cells: Integers) -> tuple[Floats, Floats]:
    """In each basis: each intensity among itself and the brighter ones, and then each intensity's errors.

    The bases are not compared with each other, since a buffer may fix the size of each.
    """
    counts = cells.astype(np.float64)
    detections = counts[..., 0] + counts[..., 1]
    parts = np.concatenate([detections[..., 1:], counts[..., 1]], axis=2)
    wholes = np.concatenate([detections.cumsum(axis=2)[..., 1:], detections], axis=2)
    return parts.reshape(len(cells), -1), wholes.reshape(len(cells), -1)


@lru_cache(maxsize=16)
def _groups(intensities: int) -> Floats:
    """Which splits each group multiplies."""
    basis, split = np.indices((2, 2 * intensities - 1)).reshape(2, -1)
    return np.column_stack([basis >= 0, basis == 0, basis == 1, split == 0]).astype(np.float64)
