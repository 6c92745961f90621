"""The narrowest range of odds that two bets leave. The checker tests the answer, so a slip here costs only key."""

import math
from operator import mul

from qkdpost.core.inputs import Vector
from qkdpost.core.renyi.certificate import Bet, Labels
from qkdpost.core.renyi.checker import ODDS_SHARE

_SHORT = 1 - 1e-6
"""Each end stops this far short of where its bet would only just win."""


def highest_odds(high: Bet, counts: Labels, eps_sec: float) -> float | None:
    """ρ⁺, or None if the bet rules out nothing."""
    x = high.weights
    spare = _spare(high, x.test_right + x.test_wrong, counts.test, eps_sec)
    scale = _largest_scale(x.key_right + x.key_wrong, counts.key, spare)
    return high.odds / scale if scale else None


def lowest_odds(low: Bet, counts: Labels, eps_sec: float) -> float:
    """ρ⁻, which is 0 if the bet rules out nothing."""
    x = low.weights
    spare = _spare(low, x.key_right + x.key_wrong, counts.key, eps_sec)
    return low.odds * _largest_scale(x.test_right + x.test_wrong, counts.test, spare)


def _spare(bet: Bet, x: Vector, n: Vector, eps_sec: float) -> float:
    """What the bet wins in one basis, beyond what it needs."""
    return sum(map(mul, n, map(math.log1p, x))) + math.log(ODDS_SHARE * bet.prior) + math.log(eps_sec)


def _largest_scale(x: Vector, n: Vector, spare: float) -> float:
    """The largest κ at which Σ n ln(1 + κx) loses no more than `spare`, or 0. Newton's method, kept in a bracket."""
    if spare < 1e-3 or min(x) >= 0:
        return 0.0
    wins, loses, scale = 0.0, -1 / min(x), 1.0
    for _ in range(40):
        left, slope = spare, 0.0
        for x_j, n_j in zip(x, n, strict=True):
            left += n_j * math.log1p(scale * x_j)
            slope += n_j * x_j / (1 + scale * x_j)
        wins, loses = (scale, loses) if left > 0 else (wins, scale)
        following = scale - left / slope if slope < 0 else math.inf
        if abs(following - scale) < 1e-7 * scale:
            return scale * _SHORT
        scale = following if wins < following < loses else (wins + loses) / 2
    return wins * _SHORT
