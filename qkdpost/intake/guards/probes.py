"""Which records of a long run are compared for copies: a sample, and whatever looks like a part of that sample."""

from collections import deque

import numpy as np

from qkdpost.model.batch import Batch
from qkdpost.model.table import Array

FIRST, _OPENING, _PROBE, _STRIDE = 2**13, 256, 8, 2**13
"""The sample is a run's first records, each file's opening, and a probe at every stride and at each batch's end."""
_MOST_KEPT, _MOST_FOUND = 2**12, 64
"""The latest so many probes are sought. Made-up or empty records match everywhere, so a batch gives only some."""
_ODD = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio. Multiplying by it mixes every bit into the top ones."""
_FILTER_BITS = 18


class Probes:
    """A copy's own probes seldom fall on the same records as the original's, so those are sought in every row."""

    def __init__(self) -> None:
        self._digests: deque[int] = deque(maxlen=_MOST_KEPT)
        self._latest = np.zeros(_PROBE - 1, np.uint64)
        """A number for each of the records just before the next batch."""

    def rows(self, batch: Batch, in_run: int, in_table: int) -> Array:
        """The rows to compare, in order, given how many records came before them."""
        size, digests = len(batch), self._digests_of(batch)
        ends = np.append(np.arange((_PROBE - 1 - in_run) % _STRIDE, size - 1, _STRIDE), size - 1)
        self._digests.extend(digests[ends].tolist())
        head = min(size, max(FIRST - in_run, _OPENING - in_table, 0))
        if head == size or size <= _PROBE:
            return np.arange(size)
        found = self._found(digests, ends)
        rows = np.subtract.outer(np.append(ends, found), np.arange(_PROBE)).ravel()
        return np.union1d(np.arange(head), rows[rows >= 0])

    def _digests_of(self, batch: Batch) -> Array:
        """For each row, a digest of the detections in the _PROBE records that end there."""
        x, z = (np.einsum("rk->r", counts.detections).astype(np.uint64) for counts in batch.counters.values())
        digests = np.append(self._latest, x * _ODD + z)
        self._latest, span = digests[1 - _PROBE :].copy(), 1
        while span < _PROBE:
            digests = digests[:-span] * (_ODD + np.uint64(2 * span)) + digests[span:]
            span *= 2
        return np.asarray(digests * _ODD)

    def _found(self, digests: Array, own: Array) -> Array:
        """The rows, beside the probes' `own`, at which a stretch like a probe ends."""
        sought, shift = np.array(self._digests, np.uint64), np.uint64(64 - _FILTER_BITS)
        possible = np.zeros(2**_FILTER_BITS, bool)
        possible[sought[sought > 0] >> shift] = True  # empty records give 0
        rows = np.setdiff1d(np.flatnonzero(possible[(digests >> shift).view(np.int64)]), own, assume_unique=True)
        rows = rows[np.isin(digests[rows], sought)]
        return rows[:: len(rows) // _MOST_FOUND + 1]
