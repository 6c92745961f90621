"""The lower tail of the hypergeometric distribution, from above, in bounded time at any size.

Of `errors` marked positions among `test + key`, X fall among the `test`. The tail P(X ≤ seen) is the probability
at `seen` times the sum of the ratios of the earlier probabilities to it.
"""

import math

_SMALL_REMAINDERS = [math.lgamma(n + 1) - n * math.log(n or 1) + n for n in range(32)]


def log_tail(seen: int, errors: int, test: int, key: int) -> tuple[float, float]:
    """An upper bound on ln P(X ≤ seen), and an estimate of how much it falls with one more error."""
    if errors - seen > key:
        return -math.inf, math.inf
    if errors <= seen or seen >= test:
        return 0.0, 0.0
    series = _series(seen, errors - seen, test - seen, key - errors + seen)
    if series == math.inf:
        return 0.0, 0.0
    lost = (test - seen) / ((test + key - errors) * series)
    fall = -math.log1p(-lost) if lost < 1 else math.inf
    return min(0.0, _log_probability(seen, errors, test, key) + math.log(series)), fall


def _remainder(n: int) -> float:
    """ln n! − (n ln n − n), by Stirling's series."""
    if n < 32:
        return _SMALL_REMAINDERS[n]
    inverse = 1 / n
    square = inverse * inverse
    return 0.5 * math.log(math.tau * n) + inverse * (1 / 12 - square * (1 / 360 - square / 1260))


def _log_probability(seen: int, errors: int, test: int, key: int) -> float:
    """ln P(X = seen) in saddle-point form, rounded up. Differences of lgamma would lose most digits by 1e13."""
    total = test + key
    correct = total - errors
    surplus = seen * total - errors * test  # exact, and the same up to sign in every cell of the 2 × 2 table
    value = _remainder(errors) + _remainder(correct) + _remainder(test) + _remainder(key) - _remainder(total)
    size = 100.0
    for count, expected, deviation in (
        (seen, errors * test, surplus),
        (errors - seen, errors * key, -surplus),
        (test - seen, correct * test, -surplus),
        (key - errors + seen, correct * key, surplus),
    ):
        if count:
            relative = deviation / expected
            term = count * (math.log1p(relative) if relative > -0.5 else math.log(count * total / expected))
            value -= term + _remainder(count)
            size += abs(term)
    return value + 1e-15 * size + 1e-12


def _series(seen: int, unseen: int, test_correct: int, key_correct: int) -> float:
    """An upper bound on Σ_i P(X = seen − i) / P(X = seen), for the four cells of the table. Infinite past the mode."""
    above, below = seen * key_correct, (unseen + 1) * (test_correct + 1)
    if above == 0:
        return 1.0
    if above >= below:
        return math.inf
    decay = math.log1p((below - above) / above)
    # Up to `reach` terms, each ratio is at least e^(−bend) times smaller than the one before it.
    reach = math.ceil(30 / decay)
    bend = 1 / seen + 1 / key_correct + 1 / (unseen + 1 + reach) + 1 / (test_correct + 1 + reach)
    rate = decay - bend / 2
    steep = rate > 0 and rate * rate > 6 * bend
    if decay > 0.5 or bend > (1e-2 if steep else 1e-5):
        return _summed(seen, unseen, test_correct, key_correct)
    # The terms lie under f(i) = exp(−rate·i − bend·i²/2). When it is steep its fourth derivative is positive, so
    # the corrected trapezoid rule overestimates its sum. Otherwise it has one peak, of at most e^(bend/8).
    integral = math.sqrt(math.pi / (2 * bend)) * _scaled_erfc(rate / math.sqrt(2 * bend))
    ends = 0.5 + rate / 12 if steep else math.exp(bend / 8)
    return integral + ends + math.exp(-30) / -math.expm1(-decay)


def _summed(seen: int, unseen: int, test_correct: int, key_correct: int) -> float:
    """The series term by term. The ratios only fall, so a geometric series bounds the rest."""
    total = term = 1.0
    for i in range(min(seen, key_correct)):
        ratio = (seen - i) * (key_correct - i) / ((unseen + 1 + i) * (test_correct + 1 + i))
        term *= ratio
        if term < 1e-7 * (1 - ratio):
            return total + term / (1 - ratio)
        total += term
    return total


def _scaled_erfc(y: float) -> float:
    """e^(y²) erfc(y), or past the range of erfc its asymptotic series, cut where it overestimates."""
    if y < 25:
        return math.exp(y * y) * math.erfc(y)
    inverse = 1 / (2 * y * y)
    return (1 - inverse + 3 * inverse * inverse) / (y * math.sqrt(math.pi))
