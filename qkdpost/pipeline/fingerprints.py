"""What tells a repeated record from another one. The recipe is part of the journal's format."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES
from qkdpost.config.fields import BY_BIT, OUTCOMES
from qkdpost.model.batch import Batch

EXTRA_BITS = 24
_FACTORS = np.frombuffer(hashlib.shake_128(b"qkdpost ledger 1").digest(8 * 70), "<u8").reshape(7, 10) | np.uint64(1)
_OUTCOME_FACTORS = {
    (basis, label): np.frombuffer(hashlib.shake_128(f"{basis}.{label}".encode()).digest(80), "<u8") | np.uint64(1)
    for basis in BASES
    for label in OUTCOMES
}


def fingerprints(batch: Batch) -> NDArray[np.uint64]:
    """64 bits for each record: 40 from its detections and errors, then 24 from its other counts.

    Multiply-shift hashing. A collision drops or refuses a record, so it can never lengthen a key.
    """
    core, extra = np.zeros((2, len(batch)), np.uint64)
    for index, basis in enumerate(BASES):
        counts = batch.counters[basis]
        factors = _FACTORS[3 * index : 3 * index + 3, : counts.detections.shape[1]]
        core += counts.detections.view(np.uint64) @ factors[0]
        core += counts.errors.view(np.uint64) @ factors[1]
        if counts.sent is not None:  # one more than each value, so that ABSENT adds nothing
            extra += counts.sent.view(np.uint64) @ factors[2]
            extra += factors[2].sum()
        if counts.leaked_bits is not None:
            extra += (counts.leaked_bits + 1).view(np.uint64) * _FACTORS[6, 1 + index]
        for label, values in counts.outcomes.items():
            if label in BY_BIT:  # a journal may know the same events from before these were counted
                continue
            rows = (values + 1).reshape(len(batch), -1).view(np.uint64)
            extra += rows @ _OUTCOME_FACTORS[basis, label][: rows.shape[1]]
    if batch.leaked_bits is not None:
        extra += (batch.leaked_bits + 1).view(np.uint64) * _FACTORS[6, 0]
    return np.asarray((core >> EXTRA_BITS << EXTRA_BITS) | (extra >> (64 - EXTRA_BITS)), np.uint64)
