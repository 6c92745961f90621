"""Basis probabilities that change within a block.

Every bound takes the test basis for a fair sample of the key basis. If it is chosen less often just while the link is
noisy, the pooled test error rate understates the key's. That shows as a higher rate once each record's test errors are
weighted by its key detections.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qkdpost.config import Basis
from qkdpost.model.batch import Batch

_ALL_UP_TO, _THEN_EVERY = 256, 17
"""Which of a block's records are looked at. A prime stride meets each of several sources that take turns."""
_A_SERIES = 20
_SIGMAS = 7
_UNDERSTATED = 1.1
"""A smaller gap between the two rates is left alone: real links' efficiencies drift a little."""


@dataclass
class BasisOdds:
    """Sums over a sample of a block's records. As JSON, it is part of the journal's format."""

    seen: int = 0
    sums: dict[Basis, list[float]] = field(default_factory=dict)
    """For each key basis, with x key detections, z test detections and m test errors in a record: over the records with
    any detection, 1, x, z, m and x² / (x + z); and over those with z > 0, x, x m / z and x² / z."""

    def add(self, batch: Batch, start: int, stop: int, key_bases: Sequence[Basis]) -> None:
        """Take the block's next records."""
        first, end, self.seen = self.seen, self.seen + stop - start, self.seen + stop - start
        later = -(-max(first, _ALL_UP_TO) // _THEN_EVERY) * _THEN_EVERY
        if first >= _ALL_UP_TO and later >= end:
            return
        rows = np.append(np.arange(first, min(end, _ALL_UP_TO)), np.arange(later, end, _THEN_EVERY)) + start - first
        for basis in key_bases:
            key, test = batch.counters[basis], batch.counters["Z" if basis == "X" else "X"]
            counts = np.array([key.detections[rows], test.detections[rows], test.errors[rows]], float)
            x, z, m = counts @ np.ones(counts.shape[2])
            weight = (z > 0) * x / np.maximum(z, 1)
            terms = np.array([x + z > 0, x, z, m, x * x / np.maximum(x + z, 1), weight * z, weight * m, weight * x])
            self.sums[basis] = (terms.sum(axis=1) + self.sums.get(basis, 0.0)).tolist()

    @property
    def conclusive(self) -> bool:
        """Whether a complaint costs the key. A few records may be one total that was cut up, and no series in time."""
        return self.seen >= _A_SERIES

    def complaint(self, basis: Basis) -> str | None:
        """Why the test basis is no fair sample of this basis's key, if the records show that beyond chance."""
        records, x, z, m, squares, weights, weighted_errors, weighted_squares = self.sums.get(basis, [0.0] * 8)
        if records < 2 or not weights or not m:
            return None
        share, pooled, weighted = x / (x + z), m / z, weighted_errors / weights
        scatter = (squares - x * share) / (share * (1 - share))  # χ², for one share of the key basis in every record
        noise = math.sqrt(pooled * max(weighted_squares / weights**2 - 1 / z, 0))
        changes = scatter > records + _SIGMAS * math.sqrt(2 * records) + _SIGMAS**2
        if not changes or weighted <= max(_UNDERSTATED * pooled, pooled + _SIGMAS * noise):
            return None
        return (
            f"The key basis's share of the detections changes within this block, and hides errors: the test error rate "
            f"is {pooled:.2%} overall, but {weighted:.2%} where the key bits came from. Every bound needs steady basis "
            "probabilities, so process each setting's records apart."
        )
