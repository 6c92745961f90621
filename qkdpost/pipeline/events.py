"""Single detections summed into records that end exactly where blocks do."""

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.model.batch import Batch, Events
from qkdpost.pipeline.closing import ends_by_clock


def summed(events: Events, config: Config, filled: int, opened: float | None = None) -> Batch:
    """The events as records, for an open block that already holds `filled` sifted bits, from the time `opened` on."""
    size, threshold = config.protocol.size, config.block.threshold
    keys = [BASES.index(basis) for basis in config.protocol.key_bases]
    cells, edges = events.cells, [0, len(events.cells)]
    counters = events.counters([0], size)
    if threshold and filled + sum(counters[BASES[key]].detections.sum() for key in keys) >= threshold:
        key_rows = np.flatnonzero(cells // (2 * size) == keys[0] if len(keys) == 1 else cells < 4 * size)
        edges = sorted({*edges, *(key_rows[threshold - filled - 1 :: threshold] + 1).tolist()})
    elif events.times is not None and config.block.seconds:
        # A stretch's last event is a record of its own, so that the block's records span all of its time.
        ends = [*ends_by_clock(events.times, opened, config.block.seconds), len(cells)]
        edges = sorted({0, *ends, *(end - 1 for end in ends if end)})
    if len(edges) > 2:
        counters = events.counters(edges[:-1], size)
    return Batch(
        counters,
        time=None if events.times is None else events.times[edges[:-1]],
        origin=events.origin,
        numbers=events.start + np.array(edges[:-1]),
        extent=np.diff(edges),
        progress=events.progress,
    )
