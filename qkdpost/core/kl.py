"""The relative-entropy confidence region. It is the project's own, and not peer reviewed: see docs/formulas.md."""

import math
from functools import lru_cache

from qkdpost.core.concentration import ROUNDING
from qkdpost.core.inputs import Vector

_Points = list[tuple[float, float]]


@lru_cache(maxsize=64)
def radius(size: int, exponent: float) -> float:
    """The r > k − 1 with r = L + (k − 1)(1 + ln(r / (k − 1))), approached from above."""
    freedom = size - 1
    r = 2 * (exponent + freedom)
    for _ in range(100):
        step = (r - exponent - freedom * (1 + math.log(r / freedom))) / (1 - freedom / r)
        r -= step
        if step < 1e-14 * r:
            break
    return r * (1 + ROUNDING)


def kl(weights: Vector, counts: Vector, exponent: float) -> float:
    """The least c·E over E ≥ 0 with Σ E = N and Σ n ln(n / E) ≤ r, through its dual.

    Every shift s > 0 gives a valid bound, so a poor search loses key and never security.
    """
    total = sum(counts)
    if total <= 0:
        return 0.0
    least = min(weights)
    points = [(n / total, weight - least) for weight, n in zip(weights, counts, strict=True) if n > 0]
    mean = 0.0
    for share, height in points:
        mean += share * height
    slack = radius(len(weights), exponent) / total
    gain = 0.0
    if mean > 1e-100:  # below that, the search would underflow and has nothing to gain
        shift = _best_shift(points, mean, slack)
        growth = 0.0
        for share, height in points:
            growth += share * math.log1p(height / shift)
        # expm1 and log1p keep the digits that −s + exp(…) would cancel when s is large.
        gain = max(0.0, shift * math.expm1(growth * (1 - ROUNDING) - slack))
    return total * (least + gain - ROUNDING * (abs(least) + mean))


def _best_shift(points: _Points, mean: float, slack: float) -> float:
    """Solve ln(geometric mean / harmonic mean of height + s) = slack, by Newton's method on the logarithms."""
    variance = 0.0
    for share, height in points:
        variance += share * (height - mean) ** 2
    scale = math.sqrt(variance / (2 * slack))
    smallest = 1e-16 * mean
    low, high = smallest, math.inf
    shift = max(scale - mean, 0.1 * scale, smallest)
    for _ in range(60):
        centre = shift + mean
        logs = first = second = 0.0
        for share, height in points:
            offset, ratio = (height - mean) / centre, (height + shift) / centre
            logs += share * (math.log1p(offset) if offset > -0.5 else math.log(ratio))
            first += share * offset * offset / ratio
            second += share * (offset / ratio) ** 2
        spread = logs + math.log1p(first)
        slope = (second - first * first) / (1 + first) * shift / centre
        if spread > slack:
            low = shift
        else:
            high = shift
        if high <= low * (1 + 1e-9):
            break
        step = math.log(spread / slack) * spread / slope if spread > 0 and slope > 0 else -8.0
        following = shift * math.exp(min(8.0, max(-8.0, step)))
        if abs(step) < 1e-3:  # the error squares with this step, and again in the bound
            return following
        shift = following if low < following < high else math.sqrt(low * min(high, 1e4 * shift))
    return shift
