"""The checker, which alone decides a renyi length. Hold it beside docs/renyi.md: the symbols are the same.

It trusts nothing in a certificate, and every sum is rounded against the key.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import product

from qkdpost.core.concentration import ROUNDING, dot
from qkdpost.core.inputs import Vector
from qkdpost.core.renyi import priors
from qkdpost.core.renyi.certificate import Bet, Certificate, Flaw, InvalidCertificate, Labels, Ranges
from qkdpost.core.renyi.source import MOST_PHOTONS, Emission, Source

MAIN_SHARE, ODDS_SHARE = 0.8, 0.1
"""The parts of eps_sec that go to Main, and to each of High and Low."""
TERM_ERROR = 2.0**-49
"""16 half-units in the last place. A term of S takes three library calls and six other roundings, which make 12."""
LARGEST = 1e30
"""Weights, odds and 1 / λ stay below this, so that no product of them overflows. A weight so small that its
term underflows can slip past a condition, by far too little to add a bit."""


def require(holds: bool, flaw: Flaw) -> None:
    if not holds:
        raise InvalidCertificate(flaw)


def terms_of(basis: Emission, m: int, t: Vector) -> list[float]:
    """The terms of S(m; t), from the brightest setting down."""
    return [max(basis.least[m][j] * t[j], basis.most[m][j] * t[j]) for j in basis.brightest_first]


def _not_positive(terms: Vector) -> bool:
    return math.fsum(terms) + TERM_ERROR * sum(map(abs, terms)) <= 0


def safe_for_many_photons(basis: Emission, t: Vector) -> bool:
    last = terms_of(basis, MOST_PHOTONS, t)
    sums = [terms_of(basis, m, t) for m in range(2, MOST_PHOTONS)] + [last[: j + 1] for j in range(len(last))]
    return all(map(_not_positive, sums))


def log_factors(order: float, phase: float) -> tuple[float, float]:
    """ln a_right and ln a_wrong."""
    return -order * math.log1p(1 - 2 * phase), -order * math.log(2 * phase)


def times(x: Vector, log_a: float) -> list[float]:
    """x∘a = (1 + x) a − 1, in a form that keeps its digits when x and ln a are tiny."""
    a, excess = math.exp(log_a), math.expm1(log_a)
    return [x_j * a + excess + ROUNDING * (abs(x_j * a) + abs(excess)) for x_j in x] if log_a else list(x)


@lru_cache(maxsize=256)
def check_bet(source: Source, bet: Bet) -> None:
    """Raise InvalidCertificate, which names the condition, unless the bet is valid for this source."""
    order, phase, x = bet.order, bet.phase, bet.weights
    key, test = (x.key_right, x.key_wrong), (x.test_right, x.test_wrong)
    require(0 <= order <= 0.5, Flaw.ORDER)
    require(1 / LARGEST < phase < 1, Flaw.PHASE)
    require(1 / LARGEST < bet.odds < LARGEST, Flaw.ODDS)
    require(all(len(t) == source.size for t in key + test), Flaw.NUMBER_OF_WEIGHTS)
    require(all(-1 < x_j < LARGEST for t in key + test for x_j in t), Flaw.WEIGHT)
    require(source.uses_key_errors or x.key_right == x.key_wrong, Flaw.UNEQUAL_KEY_WEIGHTS)

    log_a = log_factors(order, phase)
    log_a0 = -order * math.log(2) if source.vacuum_key else 0.0
    for basis, pair, log, on_vacuum, on_many in (
        (source.key, key, log_a0, Flaw.KEY_VACUUM, Flaw.KEY_MANY_PHOTONS),
        (source.test, test, 0.0, Flaw.TEST_VACUUM, Flaw.TEST_MANY_PHOTONS),
    ):
        mean = [(right + wrong) / 2 for right, wrong in zip(*pair, strict=True)]
        require(_not_positive(terms_of(basis, 0, times(mean, log))), on_vacuum)
        require(all(safe_for_many_photons(basis, t) for t in pair), on_many)
    for b, e in product((0, 1), repeat=2):
        in_key = [bet.odds * term for term in terms_of(source.key, 1, times(key[b], log_a[e]))]
        require(_not_positive(in_key + terms_of(source.test, 1, test[e])), Flaw.SINGLE_PHOTONS)


def winnings(x: Vector, n: Vector, scale: float) -> float:
    """Σ n ln(1 + κx): K(κ) for the key basis's labels, and T(κ) for the test basis's."""
    stakes = [scale * x_j - ROUNDING * abs(scale * x_j) for x_j in x]
    return dot(list(map(math.log1p, stakes)), n) if min(stakes) > -1 else -math.inf


def check_tolerances(source: Source, ranges: Ranges, power_tolerance: float) -> None:
    """Raise InvalidCertificate unless a certificate states the source's own."""
    own = Ranges(source.key.ranges, source.test.ranges), source.power_tolerance
    require((ranges, power_tolerance) == own, Flaw.TOLERANCES)


def proved_bits(
    source: Source,
    certificate: Certificate,
    counts: Labels,
    eps_sec: float,
    prior_of: Callable[[Bet], float] = priors.prior_of,
) -> float:
    """The secret bits that a certificate proves before leakage and fixed costs. Raises InvalidCertificate."""

    def key(bet: Bet, scale: float) -> float:
        return winnings(bet.weights.key_right + bet.weights.key_wrong, counts.key, scale)

    def test(bet: Bet, scale: float) -> float:
        return winnings(bet.weights.test_right + bet.weights.test_wrong, counts.test, scale)

    def threshold(bet: Bet, share: float) -> float:
        check_bet(source, bet)
        prior = prior_of(bet)
        require(prior > 0 and math.isclose(prior, bet.prior), Flaw.PRIOR)
        return (1 + ROUNDING) * -(math.log(share * prior) + math.log(eps_sec))

    main, high, low, (least, most) = certificate.main, certificate.high, certificate.low, certificate.odds_range
    check_tolerances(source, certificate.ranges, certificate.power_tolerance)
    require(0 <= least < LARGEST and 1 / LARGEST < most < LARGEST, Flaw.ODDS_RANGE)
    require(main.order > 1 / LARGEST, Flaw.MAIN_WITHOUT_ORDER)
    require(high.order == 0 and (low is None or low.order == 0), Flaw.ODDS_BET_WITH_ORDER)

    needed, won = threshold(high, ODDS_SHARE), test(high, 1)
    require(min(won, won + key(high, high.odds / most)) >= needed, Flaw.HIGH_LOSES)
    if low is None:
        require(least == 0, Flaw.LOW_MISSING)
    else:
        needed, won = threshold(low, ODDS_SHARE), key(low, 1)
        require(min(won, won + test(low, least / low.odds)) >= needed, Flaw.LOW_LOSES)
    needed = threshold(main, MAIN_SHARE)
    won = key(main, 1) + min(test(main, least / main.odds), test(main, most / main.odds))
    require(won > -math.inf, Flaw.MAIN_OVERSTAKED)
    return (won - needed) / (main.order * math.log(2))


def fixed_costs(counts: Labels, eps_cor: float) -> float:
    """The bits that pay for comparing the keys, and for announcing the block's leakage and key-basis errors."""
    size = len(counts.key) // 2
    detections = [right + wrong for right, wrong in zip(counts.key[:size], counts.key[size:], strict=True)]
    return 1 - math.log2(eps_cor) + math.log2(sum(detections) + 1) + sum(math.log2(n + 1) for n in detections)


def what_is_left(bits: float, costs: float, sifted: float) -> int:
    """What leakage and fixed costs leave of the proved bits. More of those than there are bits leaves nothing."""
    return 0 if bits > sifted else max(0, math.floor(bits - costs - ROUNDING * (abs(bits) + costs)))


def secure_length(bits: float, costs: float, certificate: Certificate, counts: Labels) -> int:
    """The same, unless the bets on the odds contradict each other."""
    least, most = certificate.odds_range
    return 0 if least > most else what_is_left(bits, costs, sum(counts.key))
