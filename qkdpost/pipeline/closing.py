"""Where blocks end, under each rule of [block]."""

from collections.abc import Iterable
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Config
from qkdpost.pipeline.batch_sums import STRETCH, BatchSums, ColumnSums
from qkdpost.pipeline.tally import Tally

_CLOCK_ERROR = 1e-9
"""A share of a block's seconds that is put down to rounding, so that thirty steps of 0.1 make 3."""
_FIRST_LOOK = 64


def filled(tally: Tally, config: Config) -> int:
    """A block's pulses if the rule counts those, and otherwise its sifted bits."""
    return tally.pulses or 0 if config.block.pulses else tally.sifted(config.protocol.key_bases)


def block_ends(sums: BatchSums, tally: Tally, config: Config) -> set[int]:
    """How many of a batch's records lie before each end of a block, given the open block's tally."""
    rule, batch = config.block, sums.batch
    if rule.seconds:
        assert batch.time is not None
        return set(ends_by_clock(batch.time, tally.period[0] if tally.period else None, rule.seconds))
    if rule.whole_run:
        return set()
    if rule.pulses:
        counted = [sums[f"{basis}.sent"] for basis in BASES]
    else:
        counted = [sums[f"{basis}.detections"] for basis in config.protocol.key_bases]
    goal, ends = rule.threshold - filled(tally, config), set()
    for start, total in _stretches(counted):
        if total is not None and total < goal:
            goal -= total
            continue
        running = np.cumsum(sum(np.einsum("rk->r", own.values[start : start + STRETCH]) for own in counted))
        while goal <= running[-1]:
            row = int(running.searchsorted(goal))
            ends.add(start + row + 1)
            goal = int(running[row]) + rule.threshold
        goal -= int(running[-1])
    return ends


def _stretches(counted: list[ColumnSums]) -> Iterable[tuple[int, int | None]]:
    """Where a batch's stretches start, with the sum of each whole one. Only some need be summed row by row."""
    starts = range(0, len(counted[0].values), STRETCH)
    totals = np.diff(sum(sums.running.sum(axis=1) for sums in counted)).tolist() if len(starts) > 1 else []
    return zip_longest(starts, totals)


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
