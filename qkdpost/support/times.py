"""NumPy's times and durations, in seconds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_TICKS = {"ms": 1e3, "us": 1e6, "ns": 1e9, "ps": 1e12, "fs": 1e15, "as": 1e18}


def in_seconds(values: NDArray[Any]) -> NDArray[np.float64]:
    """A datetime64 or timedelta64 array of any unit as seconds, with NaN for NaT. Times count from 1970."""
    unit, step = np.datetime_data(values.dtype)
    if unit not in _TICKS:
        values, step = values.astype(f"{values.dtype.kind}8[s]"), 1
    return np.where(np.isnat(values), np.nan, values.astype(np.int64) / (_TICKS.get(unit, 1) / step))
