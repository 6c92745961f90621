"""The source's bounds as matrices, for the solver and the consistency check."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qkdpost.core.renyi.source import MOST_PHOTONS, Emission

Array = NDArray[np.float64]


@lru_cache(maxsize=8)
def laws(basis: Emission) -> tuple[Array, Array]:
    """W⁻ and W⁺, with a row for each m below 12 and then for each partial sum at 12. Each row of W⁺ sums to 1."""
    rank = np.argsort(basis.brightest_first)
    partial = rank <= np.arange(len(rank))[:, None]
    least, most = (np.vstack([w[:MOST_PHOTONS], partial * w[MOST_PHOTONS]]) for w in (basis.least, basis.most))
    totals = most.sum(axis=1, keepdims=True)
    return least / totals, most / totals
