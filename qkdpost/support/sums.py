"""Adding up tall, narrow arrays of counts exactly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_FOLD = 64


def summable(values: NDArray[np.int64]) -> NDArray[Any]:
    """The array, as Python integers if twice its sum might not fit in 64 bits."""
    return values if int(values.max()) * values.size < 2**62 else values.astype(object)


def column_sums(values: NDArray[np.int64], most: int) -> NDArray[Any]:
    """`values.sum(axis=0)` as Python integers, given that no value exceeds `most`.

    NumPy adds long rows many times faster than short ones, so the rows are first laid end to end.
    """
    steps, width = len(values) // _FOLD, values.shape[1]
    rows = values[: steps * _FOLD].reshape(steps, _FOLD * width)
    folded = np.einsum("ij->j", rows) if most * steps < 2**63 else rows.astype(object).sum(axis=0)
    return np.asarray(np.vstack([folded.reshape(_FOLD, width), values[steps * _FOLD :]]).sum(axis=0, dtype=object))
