"""Basis probabilities that change within a block.

Every bound takes the test basis for a fair sample of the key basis. If it is chosen less often just while the link is
noisy, the pooled test error rate understates the key's. That shows as a higher rate once each part of the block has its
test errors weighted by its key detections. Single records show sources that take turns. Stretches of records show a
change in time, even where each record is faint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.protocol import Basis, other_basis
from qkdpost.core.reasons import Finding, Reason
from qkdpost.model.batch import Batch

Floats = NDArray[np.float64]
_SINGLY = {0: 1, 256: 17, 8192: 257}
"""From each place in a block on, the step between records that are looked at singly. A prime step meets each of
several sources that take turns."""
_STRETCH = {0: 16, 1024: 128, 16384: 1024}
"""The same for the length of a stretch."""
_SIGMAS = 7
_UNDERSTATED = 1.1
"""A smaller gap between the two rates is left alone: real links' efficiencies drift a little."""
_MISSED, _UNTESTED_SHARE = 40, 0.01
"""A stretch that should have so many test detections does not lack them by chance. Such a share of the key matters."""


@dataclass
class BasisOdds:
    """Sums over a block's records, for each key basis. As JSON, it is part of the journal's format."""

    seen: int = 0
    singly: dict[Basis, list[float]] = field(default_factory=dict)
    stretches: dict[Basis, list[float]] = field(default_factory=dict)
    """Each as `_terms` gives them."""
    unfinished: dict[Basis, list[float]] = field(default_factory=dict)
    """The key detections, test detections and test errors of the stretch that is not full yet."""

    def add(self, batch: Batch, start: int, stop: int, key_bases: Sequence[Basis]) -> None:
        """Take the block's next records."""
        first, self.seen = self.seen, self.seen + stop - start
        single = _places(first, self.seen, _SINGLY) + start - first
        edges = _places(first + 1, self.seen + 1, _STRETCH) - first
        starts = np.append(0, edges[edges < stop - start])
        for basis in key_bases:
            key, test = batch.counters[basis], batch.counters[other_basis(basis)]
            counts, size = (key.detections, test.detections, test.errors), key.detections.shape[1]
            if len(single):
                records = np.array([values.take(single, axis=0) for values in counts], float) @ np.ones(size)
                self.singly[basis] = (_terms(records) + self.singly.get(basis, 0.0)).tolist()
            sums = np.array([np.add.reduceat(values[start:stop].ravel(), starts * size) for values in counts], float)
            sums[:, 0] += self.unfinished.pop(basis, 0.0)
            if len(edges) < len(starts):
                self.unfinished[basis] = sums[:, -1].tolist()
            if len(edges):
                self.stretches[basis] = (_terms(sums[:, : len(edges)]) + self.stretches.get(basis, 0.0)).tolist()

    def finding(self, basis: Basis) -> Finding | None:
        """Why the test basis is no fair sample of this basis's key, if the records show that beyond chance."""
        if self.seen < 2:
            return None
        stretches = _terms(np.array(self.unfinished.get(basis, [0.0] * 3))[:, None]) + self.stretches.get(basis, 0.0)
        sums = stretches.tolist()
        return _hidden_errors(sums) or _untested(sums) or _hidden_errors(self.singly.get(basis))


def _places(first: int, end: int, steps: dict[int, int]) -> NDArray[np.int64]:
    """From `first` to before `end`, the multiples of the step that holds at each place."""
    spans = zip(pairwise([*steps, end]), steps.values(), strict=True)
    parts = [np.arange(-(-max(first, low) // step) * step, min(end, high), step) for (low, high), step in spans]
    return np.concatenate(parts)


def _terms(parts: Floats) -> Floats:
    """Sums over some parts of a block, each with x key detections, z test detections and m test errors.

    Over the parts with any detection, 1, x, z, m and x² / (x + z). Over those with z > 0, x, x m / z and x² / z.
    Over the others, x².
    """
    x, z, m = parts
    weight = (z > 0) * x / np.maximum(z, 1)
    terms = x + z > 0, x, z, m, x * x / np.maximum(x + z, 1), weight * z, weight * m, weight * x, (z == 0) * x * x
    return np.asarray(np.array(terms).sum(axis=1))


def _hidden_errors(sums: list[float] | None) -> Finding | None:
    parts, x, z, m, squares, weights, weighted_errors, weighted_squares, _ = sums or [0.0] * 9
    if parts < 2 or not weights or not m:
        return None
    share, pooled, weighted = x / (x + z), m / z, weighted_errors / weights
    scatter = (squares - x * share) / (share * (1 - share) or 1)  # χ², for one share of the key basis in every part
    noise = math.sqrt(pooled * max(weighted_squares / weights**2 - 1 / z, 0))
    changes = scatter > parts + _SIGMAS * math.sqrt(2 * parts) + _SIGMAS**2
    if not changes or weighted <= max(_UNDERSTATED * pooled, pooled + _SIGMAS * noise):
        return None
    return Finding(Reason.HIDDEN_ERRORS, "key", (pooled, weighted))


def _untested(sums: list[float]) -> Finding | None:
    _, x, z, _, _, tested, _, _, squares = sums
    if (untested := x - tested) <= _UNTESTED_SHARE * x or squares / untested * z / x < _MISSED:
        return None
    return Finding(Reason.UNTESTED_BITS, "key", (untested / x,))
