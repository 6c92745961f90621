"""Concentration inequalities.

Each takes weights c, counts n and an exponent L, and returns a lower bound on c·E that fails with probability at
most e^(−L). E holds the expected counts given each detection's photon number; given those, the detections'
intensity labels are independent.
"""

import math
from collections.abc import Callable
from operator import mul

from qkdpost.core.inputs import Vector

LowerBound = Callable[[Vector, Vector, float], float]

ROUNDING = 2.0**-47
"""Taken off in proportion to the terms of a sum, so that floating point errs against the key."""


def upper(low: LowerBound, weights: Vector, counts: Vector, exponent: float) -> float:
    """The upper bound that mirrors a lower one."""
    return 0.0 - low([-weight for weight in weights], counts, exponent)


def dot(weights: Vector, counts: Vector) -> float:
    """c·n, rounded down."""
    terms = list(map(mul, weights, counts))
    return math.fsum(terms) - ROUNDING * sum(map(abs, terms))


def mcdiarmid(weights: Vector, counts: Vector, exponent: float) -> float:
    """One deviation for the whole sum, set by the width of the weights (Chau, arXiv:1806.05073v1, Theorem 1)."""
    return dot(weights, counts) - math.sqrt(sum(counts) * exponent / 2) * (max(weights) - min(weights))


def hoeffding(weights: Vector, counts: Vector, exponent: float) -> float:
    """The same deviation on each count in turn, as in Lim et al., arXiv:1311.7129."""
    return dot(weights, counts) - math.sqrt(sum(counts) * exponent / 2) * sum(map(abs, weights))


def chernoff(weights: Vector, counts: Vector, exponent: float) -> float:
    """A multiplicative deviation on each count in turn, as in SatQuMA."""
    worst = [
        n - exponent / 2 - math.sqrt(2 * n * exponent + exponent**2 / 4)
        if weight > 0
        else n + exponent + math.sqrt(2 * n * exponent + exponent**2)
        for weight, n in zip(weights, counts, strict=True)
    ]
    return dot(weights, worst)
