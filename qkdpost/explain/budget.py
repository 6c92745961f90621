"""Where a block's sifted bits went. This explains a length, and never feeds into one."""

import math
from itertools import chain
from operator import mul
from typing import NamedTuple

from qkdpost.core.concentration import dot
from qkdpost.core.decoy import Sample
from qkdpost.core.leakage import entropy
from qkdpost.core.length import Estimate
from qkdpost.core.receivers.certificate import Bet, Seen
from qkdpost.core.renyi.certificate import Certificate, Labels


class Asymptote(NamedTuple):
    """What the counts would show if they had no statistical noise."""

    vacuum_bits: float
    single_photon_bits: float
    phase_error: float
    proven: float = 0.0
    """The secret bits by the bound's own account, where it has one. They can exceed what the figures above leave."""

    @property
    def secret_bits(self) -> float:
        return self.vacuum_bits + self.single_photon_bits * (1 - entropy(self.phase_error))


def noiseless_singles(sample: Sample) -> float:
    """The decoy bound on single photons, with the counts taken as their own expectations."""
    decoy = sample.decoy
    singles = dot(decoy.single, sample.detections)
    if decoy.vacuum_cost:
        vacuum_errors = min(sum(sample.errors), decoy.vacuum_probability * decoy.scale[1] * sample.errors[1])
        singles -= decoy.vacuum_cost * 2 * vacuum_errors
    return min(max(singles, 0.0), sum(sample.detections))


def noiseless_bits(certificate: Certificate, labels: Labels) -> float:
    """What renyi's main bet would prove if these counts were their own expectations."""
    main, x = certificate.main, certificate.main.weights
    in_test = sum(map(mul, labels.test, x.test_right + x.test_wrong)) / main.odds
    won = sum(map(mul, labels.key, x.key_right + x.key_wrong)) + min(odds * in_test for odds in certificate.odds_range)
    return won / (main.order * math.log(2))


def noiseless_bits_for_receiver(bet: Bet, seen: Seen) -> float:
    """The same under a stated receiver."""
    won = sum(map(mul, chain(*seen.outcomes), chain(*bet.weights)))
    won += seen.unplaced * min((*bet.weights.key_cross, *bet.weights.test_cross), default=0.0)
    return won / (bet.order * math.log(2))


def asymptote(key: Sample, test: Sample, bounds: Estimate) -> Asymptote:
    """Where the test sample is too small to single out single photons, its overall error rate stands in."""
    singles, test_singles = noiseless_singles(key), noiseless_singles(test)
    vacuum = min(max(dot(key.decoy.vacuum, key.detections), 0.0), sum(key.detections) - singles)
    if bounds.single_photon_test_bits > test_singles / 2 > 0:
        rate = min(dot(test.decoy.single_errors, test.errors), sum(test.errors)) / test_singles
    else:
        rate = sum(test.errors) / max(sum(test.detections), 1)
    return Asymptote(vacuum, singles, min(max(rate, 0.0), 0.5))


def budget(
    sifted: int, length: int, leakage: float, bounds: Estimate, limit: Asymptote, dead_time: float
) -> dict[str, int]:
    """Whole bits that sum to the sifted length. Finite size takes what the other costs leave."""
    unseen = limit.vacuum_bits + limit.single_photon_bits
    costs = {
        "multi_photon": round(sifted - max(unseen, limit.proven)),
        "phase_errors": round(min(limit.single_photon_bits * entropy(limit.phase_error), unseen - limit.proven)),
        "error_correction": math.ceil(leakage),
        "dead_time": math.ceil(dead_time),
        "fixed_costs": math.floor(bounds.fixed_costs),
    }
    left = sifted - length
    # With key, the costs that were really paid come first, so that they show in full.
    for name in reversed(costs) if length else costs:
        costs[name] = min(max(costs[name], 0), left)
        left -= costs[name]
    return costs | {"finite_size": left, "withheld": 0, "secure": length}
