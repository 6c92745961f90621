"""Binomial confidence intervals that hold at any size.

Zubkov and Serov (doi:10.1137/S0040585X97986138) enclose a binomial tail between values of Φ(−√(2 N·KL)) one count
apart. So these intervals contain the exact ones, and are at most one count wider. SciPy's inverse beta functions
will not do: in 1.17 they are far off for exactly 1,000 hits among 1e9, and for large counts among 1e17.
"""

import math
from statistics import NormalDist

TAIL = 1e-10
"""The probability outside each side of an interval."""
DIVERGENCE = NormalDist().inv_cdf(TAIL) ** 2 / 2
"""A rate whose N·KL from the observed one is below this lies inside the exact interval."""


def interval(hits: float, misses: float) -> tuple[float, float]:
    """The least and the most hits to expect, given those seen."""
    return hits - 1 - _room_below(hits - 1, misses + 1), hits + 1 + _room_below(misses - 1, hits + 1)


def _room_below(hits: float, misses: float) -> float:
    """How far the expected hits may lie below these before N·KL reaches DIVERGENCE."""
    if hits <= 0:
        return hits
    # N·KL is convex in t = ln(hits / expected), so after its first step Newton's method closes in from outside.
    t = math.sqrt(2 * DIVERGENCE * misses / (hits * (hits + misses)))
    for _ in range(50):
        room = -hits * math.expm1(-t)
        divergence = hits * t - misses * math.log1p(room / misses)
        step = (divergence - DIVERGENCE) * (misses + room) / (room * (hits + misses))
        t -= step
        if abs(step) < 1e-6 * t:
            break
    return -hits * math.expm1(-t)
