"""Counts for each pair of sent state and detector, and the counters of a record that they give.

Events and tables of such pairs both come here, so the two cannot disagree. A state and a detector are each numbered
2 · basis + bit, with X as 0 and Z as 1.
"""

from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.protocol import BASES

CROSS = 4
"""After the four detectors comes the outcome that both arms clicked."""
CLICKS = 5


def pair_number(state: int, level: int, click: int, size: int) -> int:
    """A pair's place in the flattened counts of one record with `size` intensities."""
    return (state * size + level) * CLICKS + click


def pair_count(size: int) -> int:
    """How many pairs there are. An event that counts for nothing has this number."""
    return 4 * size * CLICKS


def counters_of(counts: NDArray[Any], shown: Collection[str]) -> dict[str, NDArray[Any]]:
    """The detections, the errors and the `shown` outcomes, by their full names.

    `counts` is shaped (records, states, intensities, CLICKS). An outcome that the input cannot show must be left out of
    `shown`, since it would otherwise be 0.
    """
    columns = {}
    for index, basis in enumerate(BASES):
        zero, one = counts[:, 2 * index], counts[:, 2 * index + 1]
        either, own, other = zero + one, 2 * index, 2 - 2 * index
        counters = {
            "detections": either[..., own] + either[..., own + 1],
            "errors": zero[..., own + 1] + one[..., own],
            "cross_clicks": either[..., CROSS],
            "plus_clicks": either[..., other],
            "minus_clicks": either[..., other + 1],
            "alice_ones": one[..., own] + one[..., own + 1],
            "bob_ones": either[..., own + 1],
        }
        for label, values in counters.items():
            if label in ("detections", "errors") or f"{basis}.{label}" in shown:
                columns[f"{basis}.{label}"] = np.ascontiguousarray(values)
    return columns


@cache
def sifted_cells(size: int) -> bytes:
    """A table for `bytes.translate`, from a pair's number to its cell in `Events`. Higher numbers stay as they are."""
    cells = [
        2 * size * (state // 2) + 2 * level + (state ^ click) if state // 2 == click // 2 else 4 * size
        for state, level, click in np.ndindex(4, size, CLICKS)
    ]
    return bytes([*cells, 4 * size, *range(len(cells) + 1, 256)])
