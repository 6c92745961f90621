"""Whether any distribution over photon numbers explains how counts are shared among the intensities.

Given its photon number m, a detection bears intensity j with probability proportional to p_j e^(−μ_j) μ_j^m. Counts
are explained if some mixture of these laws lies within every count's binomial interval.
"""

import math
from operator import mul

import numpy as np
from numpy.typing import NDArray

from qkdpost.core.binomial import DIVERGENCE, interval
from qkdpost.core.concentration import ROUNDING
from qkdpost.core.decoy import Decoy
from qkdpost.core.inputs import Vector

MOST_PHOTONS = 30


class Mixtures:
    """The label laws of one basis's source."""

    def __init__(self, decoy: Decoy) -> None:
        size = len(decoy.intensities)
        relative = np.array(decoy.intensities) / decoy.intensities[0]
        laws = relative[:, None] ** np.arange(MOST_PHOTONS + 1) / np.array(decoy.scale)[:, None]
        laws = np.column_stack([laws, np.eye(size)[0]])  # very many photons come only from the brightest pulse
        self._laws: NDArray[np.float64] = laws / laws.sum(axis=0)
        few = self._laws[:, :size] if size > 2 else self._laws[:, [0, -1]]  # with one decoy, these span all
        self._few: list[list[float]] = few.tolist()
        self._inverse: list[list[float]] = np.linalg.pinv(few).tolist()

    def explain(self, counts: Vector) -> bool:
        """Look for an easy witness first; only counts near the edge or past it need the solver."""
        return sum(counts) == 0 or self.few_photons_explain(counts) or self.any_photons_explain(counts)

    def few_photons_explain(self, counts: Vector) -> bool:
        """Fit photon numbers 0 to k − 1, pinning negative amounts at zero. True is a proof; False says nothing."""
        total = sum(counts)
        target: Vector = counts
        pinned: list[tuple[Vector, Vector]] = []
        free = self._inverse.copy()
        amounts = [sum(map(mul, row, target)) for row in free]
        while len(free) > 1 and min(amounts) < 0:
            # Move the target onto that amount's zero by the fewest standard deviations, and keep earlier zeros.
            normal = free.pop(amounts.index(min(amounts)))
            for earlier, direction in pinned:
                overlap = sum(map(mul, normal, direction))
                normal = [a - overlap * b for a, b in zip(normal, earlier, strict=True)]
            weighted = [(n + 1) * a for n, a in zip(counts, normal, strict=True)]
            norm = sum(map(mul, weighted, normal))
            if not norm > 0:
                return False
            pinned.append((normal, [a / norm for a in weighted]))
            distance = sum(map(mul, normal, target)) / norm
            target = [n - distance * a for n, a in zip(target, weighted, strict=True)]
            amounts = [sum(map(mul, row, target)) for row in free]
        amounts = [max(0.0, sum(map(mul, row, target))) for row in self._inverse]
        fitted_total = sum(amounts)
        if not 0 < fitted_total < math.inf:
            return False
        for law, count in zip(self._few, counts, strict=True):
            share = sum(map(mul, law, amounts)) / fitted_total
            if not (count - total * share) ** 2 <= DIVERGENCE * total * share * (1 - share):  # χ² ≥ N·KL
                return False
        return True

    def any_photons_explain(self, counts: Vector) -> bool:
        """Solve the feasibility problem as non-negative least squares, and check the mixture that comes out."""
        from scipy.optimize import nnls

        total = sum(counts)
        lowest, highest = np.array([interval(count, total - count) for count in counts], float).T / float(total)
        lowest, highest = lowest * (1 - ROUNDING), highest * (1 + ROUNDING)  # a share near 1 has few digits to spare
        width = (highest - lowest)[:, None]
        # A mixture fits when margins @ amounts ≥ 0, in units of each interval's width.
        margins = np.vstack([(self._laws - lowest[:, None]) / width, (highest[:, None] - self._laws) / width])
        rows, laws = margins.shape
        system = np.block([[margins, -np.eye(rows)], [np.ones((1, laws)), np.zeros((1, rows))]])
        norms = np.linalg.norm(system, axis=0)
        try:
            solution, _ = nnls(system / norms, np.eye(rows + 1)[-1], maxiter=100 * system.shape[1])
        except RuntimeError:
            return False
        amounts = (solution / norms)[:laws]
        return bool(amounts.sum() > 0 and (margins @ amounts).min() >= -1e-6 * amounts.sum())
