"""The index of each family of bets, and each member's prior.

Stored certificates are checked against these priors, so they are part of result format 1 and must never change.
A later grid needs indices of its own, and only the room that these leave below 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from qkdpost.core.renyi.certificate import Bet


class Link(NamedTuple):
    """The index of High and of Low. Main's is this, followed by a step on the ladder of misalignments."""

    size: int
    """The key basis has 1000 × 2^size detections."""
    odds: int
    """The test basis has 2^(odds / 2) times fewer."""
    background: int
    """Dark counts are 1e-4 × 4^background of the brightest pulse's gain."""
    saturation: int
    """Light is detected with probability ∝ 1 − e^(−ημ), at η = saturation / 4. Below 0, gains grow faster than μ."""


SIZES = {size: 0.13 * 0.86 ** (size - 3) if size >= 3 else 0.02 for size in range(46)}
ODDS = {odds: 0.0625 * 0.84 ** max(0, odds - 8) * 0.6 ** max(0, -odds) for odds in range(-40, 81)}
BACKGROUNDS = dict(enumerate((0.16, 0.16, 0.16, 0.16, 0.14, 0.1, 0.08, 0.03)))
SATURATIONS = {0: 0.69, 1: 0.06, 2: 0.06, 3: 0.04, 4: 0.04, 6: 0.02, 8: 0.02, -2: 0.02, -4: 0.02, -8: 0.02}
TYPICAL_ANGLE = 0.2
"""A misalignment of sin²θ has a prior that falls by a factor of e with each such step of θ."""


def key_detections(link: Link) -> float:
    return 1000 * 2.0**link.size


def ratio(link: Link) -> float:
    """The key basis's detections over the test basis's."""
    return math.pow(2, link.odds / 2)


def angle_step(link: Link) -> float:
    """The step in θ between misalignments sin²θ: a few standard deviations of what the test basis can measure."""
    return min(0.05, max(1.5 / math.sqrt(key_detections(link) / ratio(link)), 2e-4))


def steps(link: Link) -> int:
    """The number of misalignments, which run from 0 to below 1/2."""
    return int(math.pi / 4 / angle_step(link))


@lru_cache(maxsize=1024)
def prior(design: tuple[int, ...]) -> float:
    """π for the index of a bet on the odds, or of a main bet, which is one longer. It is 0 outside the grid."""
    if len(design) not in (4, 5):
        return 0.0
    link = Link(*design[:4])
    tables = SIZES, ODDS, BACKGROUNDS, SATURATIONS
    share = math.prod(table.get(index, 0.0) for table, index in zip(tables, link, strict=True))
    if len(design) == 4 or not share:
        return share
    decay = angle_step(link) / TYPICAL_ANGLE
    return share * -math.expm1(-decay) * math.exp(-decay * design[4]) if 0 <= design[4] < steps(link) else 0.0


def prior_of(bet: Bet) -> float:
    """π for a bet, from its design alone. Only a main bet has an order."""
    return prior(bet.design) if len(bet.design) == (5 if bet.order else 4) else 0.0
