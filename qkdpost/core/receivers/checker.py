"""The checker, which alone decides a length for a stated receiver. Hold it beside docs/receivers-proof.md.

It trusts nothing in a certificate. Every condition grows with every gain, so each gain is rounded up.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple

from qkdpost.core.concentration import ROUNDING
from qkdpost.core.inputs import Range, Vector
from qkdpost.core.receivers import priors
from qkdpost.core.receivers.certificate import Bet, Certificate, Seen
from qkdpost.core.receivers.devices import Devices
from qkdpost.core.renyi.certificate import Flaw
from qkdpost.core.renyi.checker import (
    LARGEST,
    TERM_ERROR,
    check_tolerances,
    log_factors,
    require,
    safe_for_many_photons,
    terms_of,
    times,
    winnings,
)
from qkdpost.core.renyi.source import Emission


class Gains(NamedTuple):
    """For one kind of pulse sent: how much each outcome would add to the round's factor. 0 is right and 1 is wrong."""

    trusted: list[list[float]]
    """G_be, for a trusted key detection with the bit error b and the phase error e."""
    key: list[float]
    """K_b, for any other key detection."""
    test: list[float]
    """T_e, for a test detection."""
    cross: float
    """C, for a cross click."""


def _sum(*terms: float) -> float:
    """Rounded up."""
    return math.fsum(terms) + TERM_ERROR * sum(map(abs, terms))


def _within(ends: Range, gain: float) -> float:
    """⟨lo, hi⟩ g."""
    return max(ends[0] * gain, ends[1] * gain)


def gains_of(devices: Devices, bet: Bet) -> Iterator[Gains]:
    """The columns of the table of gains: for an empty pulse, and then for one photon."""
    source, x = devices.source, bet.weights

    def sent(basis: Emission, chance: float) -> Callable[[int, Vector], float]:
        return lambda m, t: _sum(*(chance * term for term in terms_of(basis, m, t))) if t else 0.0

    def mean(right: Vector, wrong: Vector) -> Vector:
        return [(one + other) / 2 for one, other in zip(right, wrong, strict=True)]

    in_key, in_test = sent(source.key, devices.sender), sent(source.test, 1 - devices.sender)
    key, test, mismatched = (x.key_right, x.key_wrong), (x.test_right, x.test_wrong), (x.key_plus, x.key_minus)

    # An empty pulse shows nothing of the sender's bit, so it errs half the time, unless that bit is always the same.
    either = [in_key(0, mean(*key))] * 2
    if devices.three_states:
        tested = [_sum(in_key(0, u), in_test(0, t)) for u, t in zip(mismatched, test, strict=True)]
    else:
        tested = [in_test(0, mean(*test))] * 2
    yield Gains([either, either], either, tested, _sum(in_key(0, x.key_cross), in_test(0, x.test_cross)))

    trusted = [[in_key(1, times(t, log_a)) for log_a in log_factors(bet.order, bet.phase)] for t in key]
    untrusted, tested = [in_key(1, t) for t in key], [in_test(1, t) for t in test]
    key_cross, test_cross = in_key(1, x.key_cross), in_test(1, x.test_cross)
    if not devices.three_states:
        yield Gains(trusted, untrusted, tested, _sum(key_cross, test_cross))
        return
    # A key round's photon is + or − with equal chance, and a test round's is always +.
    read = [in_key(1, u) for u in mismatched]
    as_plus = [_sum(u, 2 * t) for u, t in zip(read, tested, strict=True)]
    yield Gains(trusted, untrusted, as_plus, _sum(key_cross, 2 * test_cross))
    yield Gains([row[::-1] for row in trusted], untrusted, read, key_cross)


def conditions(devices: Devices, gains: Gains) -> Iterator[tuple[Flaw, float]]:
    """What must not be positive, for each number of photons that may enter the receiver."""
    known, passive, s = devices.calibration, devices.receiver.passive, devices.receiver.key_share
    t, dark, (weakest, strongest) = known.trusted, known.dark, known.test_strength
    best_key, best_test = max(0.0, *gains.key), max(0.0, *gains.test)  # K⁺ and T⁺

    q_key, q_test = (1, 1) if passive else (s, 1 - s)
    in_key = (q_key * _within(known.key_dark, gain) for gain in gains.key)
    yield Flaw.NO_PHOTON_ENTERS, _sum(*in_key, *(q_test * _within(known.test_dark, gain) for gain in gains.test))

    for b, e in product((0, 1), repeat=2):
        trusted, tested = gains.trusted[b][e], gains.test[e]
        if passive:
            lit = t * trusted, (1 - t) * best_key, _within(known.test_strength, tested)
            terms = [(1 - dark) * term for term in lit] + [dark * (1 + strongest) * (best_key + best_test)]
        else:
            terms = [t * s * trusted, t * (1 - s) * tested, (1 - t) * s * best_key, (1 - t) * (1 - s) * best_test]
        yield Flaw.ONE_PHOTON_ENTERS, _sum(*terms)

    if passive:
        u, v = (share / (1 + strongest) * (1 - ROUNDING) for share in (t, weakest))
        terms = [(1 - v) ** 2 * best_key, (1 - u) ** 2 * best_test, 2 * u * v * gains.cross]
        yield Flaw.MANY_PHOTONS_ENTER, max(_sum(*terms), gains.cross)


@lru_cache(maxsize=256)
def check_bet(devices: Devices, bet: Bet) -> None:
    """Raise InvalidCertificate, which names the condition, unless the bet is valid for these devices."""
    source, x = devices.source, bet.weights
    require(1 / LARGEST < bet.order <= 0.5, Flaw.ORDER)
    require(1 / LARGEST < bet.phase < 1, Flaw.PHASE)
    has = [True] * 4 + [devices.receiver.passive] * 2 + [devices.three_states] * 2
    require([len(t) for t in x] == [source.size * one for one in has], Flaw.NUMBER_OF_WEIGHTS)
    require(all(-1 < x_j < LARGEST for x_j in chain(*x)), Flaw.WEIGHT)
    require(source.uses_key_errors or x.key_right == x.key_wrong, Flaw.UNEQUAL_KEY_WEIGHTS)
    for basis, vectors, flaw in (
        (source.key, (x.key_right, x.key_wrong, x.key_cross, x.key_plus, x.key_minus), Flaw.KEY_MANY_PHOTONS),
        (source.test, (x.test_right, x.test_wrong, x.test_cross), Flaw.TEST_MANY_PHOTONS),
    ):
        require(all(safe_for_many_photons(basis, t) for t in vectors if t), flaw)
    for gains in gains_of(devices, bet):
        for flaw, value in conditions(devices, gains):
            require(value <= 0, flaw)


def proved_bits(
    devices: Devices,
    certificate: Certificate,
    seen: Seen,
    eps_sec: float,
    prior_of: Callable[[Bet], float] = lambda bet: priors.prior(bet.design),
) -> float:
    """The secret bits that a certificate proves before leakage and fixed costs. Raises InvalidCertificate."""
    bet, x = certificate.main, certificate.main.weights
    check_tolerances(devices.source, certificate.ranges, certificate.power_tolerance)
    check_bet(devices, bet)
    prior = prior_of(bet)
    require(prior > 0 and math.isclose(prior, bet.prior), Flaw.PRIOR)
    worst_cross = min((*x.key_cross, *x.test_cross), default=0.0)
    won = winnings([*chain(*x), worst_cross], [*chain(*seen.outcomes), seen.unplaced], 1)
    require(won > -math.inf, Flaw.MAIN_OVERSTAKED)
    needed = (1 + ROUNDING) * -(math.log(prior) + math.log(eps_sec))
    return (won - needed) / (bet.order * math.log(2))
