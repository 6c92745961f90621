"""Where blocks end, under each rule of [block]."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Config
from qkdpost.model.batch import Batch, Integers
from qkdpost.pipeline.tally import Tally
from qkdpost.support.sums import summable

_CLOCK_ERROR = 1e-9
"""A share of a block's seconds that is put down to rounding, so that thirty steps of 0.1 make 3."""
_FIRST_LOOK = 64
_STRETCH = 1024
"""The detections of so many records, at ten intensities, fit in 64 bits."""


def filled(tally: Tally, config: Config) -> int:
    """A block's pulses if the rule counts those, and otherwise its sifted bits."""
    return tally.pulses or 0 if config.block.pulses else tally.sifted(config.protocol.key_bases)


def block_ends(batch: Batch, tally: Tally, config: Config) -> set[int]:
    """How many of a batch's records lie before each end of a block, given the open block's tally."""
    rule = config.block
    if rule.seconds:
        assert batch.time is not None
        return set(ends_by_clock(batch.time, tally.period[0] if tally.period else None, rule.seconds))
    if rule.whole_run:
        return set()
    if rule.pulses:
        counted = [counts for basis in BASES if (counts := batch.counters[basis].sent) is not None]
    else:
        counted = [batch.counters[basis].detections for basis in config.protocol.key_bases]
    goal, ends = rule.threshold - filled(tally, config), set()
    for start, stop, total in _stretches(counted, bounded=not rule.pulses):
        if total is not None and total < goal:
            goal -= total
            continue
        columns = [column for counts in counted for column in summable(counts[start:stop]).T]
        running = np.cumsum(summable(sum(columns[1:], columns[0])))
        while goal <= running[-1]:
            row = int(running.searchsorted(goal))
            ends.add(start + row + 1)
            goal = int(running[row]) + rule.threshold
        goal -= int(running[-1])
    return ends


def _stretches(counted: list[Integers], *, bounded: bool) -> Iterable[tuple[int, int, int | None]]:
    """Where a batch's stretches start and stop, and their sums. Only one that ends a block is summed row by row."""
    size, width = counted[0].shape
    if not bounded or size <= _STRETCH:
        return [(0, size, None)]
    starts = np.arange(0, size, _STRETCH)
    totals = sum(np.add.reduceat(counts.ravel().view(np.uint64), starts * width).astype(object) for counts in counted)
    return zip(starts.tolist(), [*starts[1:].tolist(), size], np.asarray(totals).tolist(), strict=True)


def ends_by_clock(times: NDArray[np.float64], earliest: float | None, seconds: float) -> list[int]:
    """The rows that open a block, since they lie `seconds` or more after the earliest time of the block before."""
    ends, row, look = [], 0, _FIRST_LOOK
    start = float(times[0]) if earliest is None else earliest
    while row < len(times):
        window = times[row : row + look]
        starts = np.minimum.accumulate(np.minimum(window, start))
        late = _reaches(window - starts, seconds, starts)
        if late.any():
            row += int(late.argmax())
            ends.append(row)
            start, row, look = float(times[row]), row + 1, _FIRST_LOOK
        else:
            start, row, look = float(starts[-1]), row + look, 2 * look
    return ends


def ends_with_input(tally: Tally, config: Config) -> bool:
    """Whether the last block is full. By the clock, only a later record would otherwise show that."""
    seconds, period = config.block.seconds, tally.period
    if seconds and period:
        return bool(_reaches(np.array(tally.duration), seconds, np.array(period[0])))
    return bool(config.block.whole_run)


def _reaches(span: NDArray[np.float64], seconds: float, start: NDArray[np.float64]) -> NDArray[np.bool_]:
    rounding = np.minimum(_CLOCK_ERROR * seconds + 4 * np.spacing(np.abs(start)), seconds / 2)
    return np.asarray(span >= seconds - rounding)
