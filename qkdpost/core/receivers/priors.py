"""The index of the family of bets for a stated receiver, and each member's prior.

Stored certificates are checked against these priors, so they are part of result format 3 and must never change.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from qkdpost.core.renyi.priors import BACKGROUNDS, SIZES, TYPICAL_ANGLE


class Design(NamedTuple):
    """What a member's made-up counts are like."""

    size: int
    """The key basis has 1000 × 2^size detections."""
    loss: int
    """A photon that is sent is detected with the chance 2^(−loss / 2)."""
    lean: int
    """The key basis's share of the detections, from the least that the settings allow at −2 to the most at 2."""
    background: int
    """The key basis's background is 1e-4 × 4^background of its brightest pulse's gain."""
    test_background: int
    """The test basis's is 4^test_background times what the stated dark counts suggest."""
    pooled: int
    """1 if cross clicks are counted only as a total, so that they all weigh the same."""
    rung: int
    """The misalignment is sin²θ, and θ is so many steps."""


LOSSES = {0: 0.04, 1: 0.04, 2: 0.05, 3: 0.05, 4: 0.06, 6: 0.08, 8: 0.12, 12: 0.2, 16: 0.15, 24: 0.2}
LEANS = {-2: 0.1, -1: 0.12, 0: 0.55, 1: 0.12, 2: 0.1}
TEST_BACKGROUNDS = {step: 0.49 * 3.0 ** -abs(step) for step in range(-6, 7)}
POOLED = {0: 0.85, 1: 0.14}
TABLES = SIZES, LOSSES, LEANS, BACKGROUNDS, TEST_BACKGROUNDS, POOLED


def angle_step(size: int) -> float:
    """The step in θ. Missing the best θ by half a step costs about as much as one more halving of the prior."""
    return min(0.04, max(0.5 / math.pow(1000 * 2.0**size, 0.25), 0.002))


def rungs(size: int) -> int:
    """The number of misalignments, which run from 0 to below 1/2."""
    return int(math.pi / 4 / angle_step(size))


@lru_cache(maxsize=1024)
def prior(design: tuple[int, ...]) -> float:
    """π for an index, which is 0 outside the grid."""
    if len(design) != len(Design._fields):
        return 0.0
    size, rung = design[0], design[-1]
    share = math.prod(table.get(index, 0.0) for table, index in zip(TABLES, design[:-1], strict=True))
    if not share or not 0 <= rung < rungs(size):
        return 0.0
    decay = angle_step(size) / TYPICAL_ANGLE
    return share * -math.expm1(-decay) * math.exp(-decay * rung)
