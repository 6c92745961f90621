"""Single detections summed into records that end exactly where blocks do."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Config
from qkdpost.model.batch import Batch, Events, Integers
from qkdpost.pipeline.closing import ends_by_clock

_CHUNK = 2**16
"""bincount widens its input to 64 bits, which is fastest while that copy stays in the cache."""


def summed(events: Events, config: Config, filled: int, opened: float | None = None) -> Batch:
    """The events as records, for an open block that already holds `filled` sifted bits, from the time `opened` on."""
    size, threshold = config.protocol.size, config.block.threshold
    keys = [BASES.index(basis) for basis in config.protocol.key_bases]
    cells, edges = events.cells, [0, len(events.cells)]
    counts = _count(cells, size)[None]
    if threshold and filled + counts[0, keys].sum() >= threshold:
        key_rows = np.flatnonzero(cells // (2 * size) == keys[0] if len(keys) == 1 else cells < 4 * size)
        edges = sorted({*edges, *(key_rows[threshold - filled - 1 :: threshold] + 1).tolist()})
    elif events.times is not None and config.block.seconds:
        # A stretch's last event is a record of its own, so that the block's records span all of its time.
        ends = [*ends_by_clock(events.times, opened, config.block.seconds), len(cells)]
        edges = sorted({0, *ends, *(end - 1 for end in ends if end)})
    if len(edges) > 2:
        counts = np.stack([_count(cells[start:stop], size) for start, stop in pairwise(edges)])
    return Batch(
        Events.counters(counts),
        time=None if events.times is None else events.times[edges[:-1]],
        origin=events.origin,
        numbers=events.start + np.array(edges[:-1]),
        extent=np.diff(edges),
        progress=events.progress,
    )


def _count(cells: NDArray[np.uint8], size: int) -> Integers:
    """Counts by basis, intensity and error."""
    chunks = (cells[start : start + _CHUNK] for start in range(0, max(len(cells), 1), _CHUNK))
    counts: Integers = np.sum([np.bincount(chunk, minlength=4 * size + 1) for chunk in chunks], axis=0)
    return counts[:-1].reshape(2, size, 2)
