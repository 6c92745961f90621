"""Sampling steps: from the errors among single-photon test bits to the phase error of single-photon key bits.

Each takes v errors among c ≥ 1 test bits with v / c < 1/2, d ≥ 1 key bits and an exponent, which is 2L under the
default accounting. It returns a rate φ, or None where its formula is undefined. Only the exact step's φ is sure to
fail with probability at most e^(−exponent).
"""

import math
from collections.abc import Callable

from qkdpost.core.hypergeometric import log_tail

Sampling = Callable[[float, float, float, float], float | None]


def phase_error(step: Sampling, errors: float, test_bits: float, key_bits: float, exponent: float) -> float | None:
    """φ, capped at 1/2. The formulas fall again past v / c = 1, which would give key under a total attack."""
    if test_bits < 1 or key_bits < 1 or errors >= test_bits / 2:
        return 0.5
    rate = step(errors, test_bits, key_bits, exponent)
    return None if rate is None else min(0.5, rate)


def exact(errors: float, test_bits: float, key_bits: float, exponent: float) -> float:
    """From the hypergeometric tail. The + 1 absorbs integer steps when the true d exceeds its lower bound."""
    seen, key = math.ceil(errors), math.floor(key_bits)
    return (most_errors(seen, math.floor(test_bits), key, exponent) - seen + 1) / key


def most_errors(seen: int, test: int, key: int, exponent: float) -> int:
    """K: the most errors among all positions for which P(at most `seen` in the test bits) > e^(−exponent).

    The answer rests on one upper bound, of the tail at K + 1, so no shortcut can make it too small.
    """
    if seen >= test:
        return seen + key
    possible, excluded = seen, seen + key + 1
    rate = (seen + 1) / test
    spread = (test + key) / (test * key) * max(2 * exponent - math.log(4 * math.pi * exponent + 1), 1)
    guess = seen + key * (rate + math.sqrt(spread * rate * (1 - rate)) + spread * (1 - 2 * rate) / 3)
    steps = 0
    while excluded - possible > 1:
        errors = min(max(int(guess), possible + 1), excluded - 1)
        tail, fall = log_tail(seen, errors, test, key)
        if tail > -exponent:
            possible = errors
        else:
            excluded = errors
        steps += 1
        if steps < 12 and 0 < fall < math.inf:
            guess = errors + (tail + exponent) / fall
        else:
            guess = (possible + excluded) // 2
    return possible


def fung(errors: float, test_bits: float, key_bits: float, exponent: float) -> float | None:
    """Chau's γ̄ (arXiv:1806.05073v1, after Fung, Ma and Chau). A Gaussian approximation, and not a bound."""
    return _gaussian(errors, test_bits, key_bits, exponent - math.log(math.tau), 1.0)


def lim(errors: float, test_bits: float, key_bits: float, exponent: float) -> float | None:
    """The γ of Lim et al. (arXiv:1311.7129). A Gaussian approximation, and not a bound."""
    return _gaussian(errors, test_bits, key_bits, exponent, 1 / math.log(2))


def _gaussian(errors: float, test_bits: float, key_bits: float, exponent: float, factor: float) -> float | None:
    rate = errors / test_bits
    if rate <= 0:
        return None
    variance, inverse_size = rate * (1 - rate), (test_bits + key_bits) / (test_bits * key_bits)
    logarithm = math.log(inverse_size / variance) + exponent
    return rate + factor * math.sqrt(inverse_size * variance * logarithm) if logarithm >= 0 else None
