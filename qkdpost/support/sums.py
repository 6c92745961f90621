"""Adding up tall, narrow arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FOLD = 64


def column_sums(values: NDArray[Any], kind: type | None = None) -> NDArray[Any]:
    """`values.sum(axis=0)`, with its last steps in the type `kind`.

    NumPy adds long rows many times faster than short ones, so the rows are first laid end to end.
    """
    whole, width = len(values) // FOLD * FOLD, values.shape[1]
    folded = values[:whole].reshape(-1, FOLD * width).sum(axis=0).reshape(FOLD, width)
    return np.asarray(folded.sum(axis=0, dtype=kind) + values[whole:].sum(axis=0, dtype=kind))
