"""What a certificate says of single photons. More of them than detections show that the counts are wrong."""

import math
from functools import lru_cache
from operator import mul

from qkdpost.core.inputs import Vector
from qkdpost.core.renyi.certificate import Bet, Certificate, Labels
from qkdpost.core.renyi.source import Emission, Source


def single_photons(source: Source, certificate: Certificate, counts: Labels, eps_sec: float) -> tuple[float, float]:
    """The fewest single-photon detections in the key basis and in the test basis.

    A valid bet gains on nothing else in one basis, so they must number at least its winnings there over their gain.
    """
    main, high, low = certificate.main, certificate.high, certificate.low

    def proven(bet: Bet, basis: Emission, x: Vector, n: Vector, other_gains: float = 0.0) -> float:
        won = sum(map(mul, n, map(math.log1p, x))) + math.log(bet.prior) + math.log(eps_sec) - other_gains
        gain = _single_photon_gain(basis.least[1], basis.most[1], x)
        return max(0.0, won / gain) if gain > 0 else 0.0

    from_vacuum = main.order * math.log(2) * _most_vacuum(source, counts, eps_sec) if source.vacuum_key else 0.0
    in_key = [
        proven(bet, source.key, bet.weights.key_right + bet.weights.key_wrong, counts.key, other_gains)
        for bet, other_gains in ((main, from_vacuum), (low, 0.0))
        if bet
    ]
    return max(in_key), proven(high, source.test, high.weights.test_right + high.weights.test_wrong, counts.test)


@lru_cache(maxsize=256)
def _single_photon_gain(least: Vector, most: Vector, x: Vector) -> float:
    """At least the logarithm of a single photon's mean 1 + x, be it right or wrong."""
    gain = max(sum(map(max, map(mul, least, t), map(mul, most, t))) for t in (x[: len(most)], x[len(most) :]))
    return math.log1p(max(gain, 0.0) / sum(least)) if sum(least) else math.inf


def _most_vacuum(source: Source, counts: Labels, eps_sec: float) -> float:
    """As if vacuum had caused every key-basis detection of the weakest setting, and chance had kept those few."""
    weakest = source.key.brightest_first[-1]
    seen = counts.key[weakest] + counts.key[source.size + weakest]
    expected = (math.sqrt(seen) + math.sqrt(-2 * math.log(eps_sec))) ** 2
    return expected * sum(source.key.most[0]) / source.key.least[0][weakest]
