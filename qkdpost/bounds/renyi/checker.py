"""The checker, which alone decides a renyi length. Hold it beside docs/renyi.md: the symbols are the same.

It trusts nothing in a certificate, and every sum is rounded against the key.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from qkdpost.bounds.concentration import ROUNDING, dot
from qkdpost.bounds.renyi import priors
from qkdpost.bounds.renyi.source import MOST_PHOTONS, Emission, Source
from qkdpost.model.certificate import Bet, Certificate
from qkdpost.support.errors import InputError

Vector = Sequence[float]
MAIN_SHARE, ODDS_SHARE = 0.8, 0.1
"""The parts of eps_sec that go to Main, and to each of High and Low."""
TERM_ERROR = 2.0**-49
"""16 half-units in the last place. A term of S takes three library calls and six other roundings, which make 12."""
LARGEST = 1e30
"""Weights, odds and 1 / λ stay below this, so that no product of them overflows. A weight so small that its
term underflows can slip past a condition, by far too little to add a bit."""


class CertificateError(InputError):
    """A certificate proves nothing about these counts and settings."""


class Counts(NamedTuple):
    """n: each basis's right detections by setting, and then its wrong ones."""

    key: Vector
    test: Vector


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise CertificateError(complaint)


def _terms(basis: Emission, m: int, t: Vector) -> list[float]:
    """The terms of S(m; t), from the brightest setting down."""
    return [max(basis.least[m][j] * t[j], basis.most[m][j] * t[j]) for j in basis.brightest_first]


def _not_positive(terms: Vector) -> bool:
    return math.fsum(terms) + TERM_ERROR * sum(map(abs, terms)) <= 0


def _safe_for_many_photons(basis: Emission, t: Vector) -> bool:
    last = _terms(basis, MOST_PHOTONS, t)
    sums = [_terms(basis, m, t) for m in range(2, MOST_PHOTONS)] + [last[: j + 1] for j in range(len(last))]
    return all(map(_not_positive, sums))


def _times(x: Vector, log_a: float) -> list[float]:
    """x∘a = (1 + x) a − 1, in a form that keeps its digits when x and ln a are tiny."""
    a, excess = math.exp(log_a), math.expm1(log_a)
    return [x_j * a + excess + ROUNDING * (abs(x_j * a) + abs(excess)) for x_j in x] if log_a else list(x)


@lru_cache(maxsize=256)
def check_bet(source: Source, bet: Bet) -> None:
    """Raise a CertificateError, which names the condition, unless the bet is valid for this source."""
    order, phase, x = bet.order, bet.phase, bet.weights
    key, test = (x.key_right, x.key_wrong), (x.test_right, x.test_wrong)
    _require(0 <= order <= 0.5, "a bet's order is not from 0 to 1/2")
    _require(1 / LARGEST < phase < 1, "a bet's phase is not between 0 and 1")
    _require(1 / LARGEST < bet.odds < LARGEST, "a bet's odds are not positive")
    _require(all(len(t) == source.size for t in key + test), "a bet does not have a weight for each intensity")
    _require(all(-1 < x_j < LARGEST for t in key + test for x_j in t), "a bet has a weight that is not above −1")
    _require(source.uses_key_errors or x.key_right == x.key_wrong, "a bet weighs right and wrong key bits differently")

    log_a = -order * math.log1p(1 - 2 * phase), -order * math.log(2 * phase)  # right, wrong
    log_a0 = -order * math.log(2) if source.vacuum_key else 0.0
    for name, basis, pair, log in (("key", source.key, key, log_a0), ("test", source.test, test, 0.0)):
        mean = [(right + wrong) / 2 for right, wrong in zip(*pair, strict=True)]
        _require(_not_positive(_terms(basis, 0, _times(mean, log))), f"a bet gains on vacuum in the {name} basis")
        _require(
            all(_safe_for_many_photons(basis, t) for t in pair), f"a bet gains on many photons in the {name} basis"
        )
    for b, e in product((0, 1), repeat=2):
        in_key = [bet.odds * term for term in _terms(source.key, 1, _times(key[b], log_a[e]))]
        _require(_not_positive(in_key + _terms(source.test, 1, test[e])), "a bet gains on single photons")


def _winnings(x: Vector, n: Vector, scale: float) -> float:
    """Σ n ln(1 + κx): K(κ) for the key basis's labels, and T(κ) for the test basis's."""
    stakes = [scale * x_j - ROUNDING * abs(scale * x_j) for x_j in x]
    return dot(list(map(math.log1p, stakes)), n) if min(stakes) > -1 else -math.inf


def proved_bits(
    source: Source,
    certificate: Certificate,
    counts: Counts,
    eps_sec: float,
    prior_of: Callable[[Bet], float] = priors.prior_of,
) -> float:
    """The secret bits that a certificate proves before leakage and fixed costs, or a CertificateError."""

    def key(bet: Bet, scale: float) -> float:
        return _winnings(bet.weights.key_right + bet.weights.key_wrong, counts.key, scale)

    def test(bet: Bet, scale: float) -> float:
        return _winnings(bet.weights.test_right + bet.weights.test_wrong, counts.test, scale)

    def threshold(bet: Bet, share: float) -> float:
        check_bet(source, bet)
        prior = prior_of(bet)
        _require(prior > 0 and math.isclose(prior, bet.prior), "a bet's prior is not that of its design")
        return (1 + ROUNDING) * -(math.log(share * prior) + math.log(eps_sec))

    main, high, low, (least, most) = certificate.main, certificate.high, certificate.low, certificate.odds_range
    stated = certificate.ranges.key, certificate.ranges.test, certificate.power_tolerance
    _require(stated == (source.key.ranges, source.test.ranges, source.power_tolerance), "it is for other tolerances")
    _require(0 <= least < LARGEST and 1 / LARGEST < most < LARGEST, "its odds range is not positive")
    _require(main.order > 1 / LARGEST, "its main bet has no order")
    _require(high.order == 0 and (low is None or low.order == 0), "a bet on the odds has an order")

    needed, won = threshold(high, ODDS_SHARE), test(high, 1)
    _require(min(won, won + key(high, high.odds / most)) >= needed, "its high bet does not rule out higher odds")
    if low is None:
        _require(least == 0, "it has no bet to rule out lower odds")
    else:
        needed, won = threshold(low, ODDS_SHARE), key(low, 1)
        _require(min(won, won + test(low, least / low.odds)) >= needed, "its low bet does not rule out lower odds")
    needed = threshold(main, MAIN_SHARE)
    won = key(main, 1) + min(test(main, least / main.odds), test(main, most / main.odds))
    _require(won > -math.inf, "its main bet stakes more than it has")
    return (won - needed) / (main.order * math.log(2))


def fixed_costs(counts: Counts, eps_cor: float) -> float:
    """The bits that pay for comparing the keys, and for announcing the block's leakage and key-basis errors."""
    size = len(counts.key) // 2
    detections = [right + wrong for right, wrong in zip(counts.key[:size], counts.key[size:], strict=True)]
    return 1 - math.log2(eps_cor) + math.log2(sum(detections) + 1) + sum(math.log2(n + 1) for n in detections)


def secure_length(bits: float, costs: float, certificate: Certificate, counts: Counts) -> int:
    """What leakage and fixed costs leave of the proved bits. Counts that contradict the settings leave nothing."""
    least, most = certificate.odds_range
    if least > most or bits > sum(counts.key):
        return 0
    return max(0, math.floor(bits - costs - ROUNDING * (abs(bits) + costs)))
