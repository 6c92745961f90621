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
    if most * len(values) >= 2**63:
        return np.asarray(values.sum(axis=0, dtype=object))
    whole, width = len(values) // _FOLD * _FOLD, values.shape[1]
    folded = np.einsum("ij->j", values[:whole].reshape(-1, _FOLD * width)).reshape(_FOLD, width)
    return np.asarray(np.einsum("ij->j", folded) + np.einsum("ij->j", values[whole:])).astype(object)
