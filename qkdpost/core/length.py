"""From a formula and the counts of both bases to the secure length."""

import math
from typing import NamedTuple

from qkdpost.core.concentration import ROUNDING, upper
from qkdpost.core.decoy import Sample
from qkdpost.core.formulas import ENTROPY_EVENTS, Formula
from qkdpost.core.inputs import Terms, Vector
from qkdpost.core.leakage import entropy
from qkdpost.core.sampling import phase_error

_MOST_STEPS = 1000
"""Under kappa a few steps are usual. Only a block on the very edge of giving key creeps on, and it gets none."""


class Estimate(NamedTuple):
    """The bounds on one block at one eps_sec."""

    eps_sec: float
    single_photon_bits: float
    """d."""
    single_photon_test_bits: float
    """c."""
    single_photon_test_errors: float
    """v, before it is clamped."""
    phase_error: float | None
    """φ, or None where the sampling step is undefined."""
    secret_bits: float
    """What the formula allows before leakage and fixed costs."""
    fixed_costs: float
    """The secrecy penalty, the correctness check, and any announcement of the key basis's errors."""

    def length(self, leakage: float) -> int:
        """The secure length. At φ = 1/2 only vacuum bits would be left, and their errors cost more than they give."""
        if self.phase_error is None or self.phase_error >= 0.5:
            return 0
        costs = self.fixed_costs + leakage
        return max(0, math.floor(self.secret_bits - costs - ROUNDING * (self.secret_bits + costs)))


def announcement(detections: Vector) -> float:
    """Σ log2(n_j + 1): the bits that announce a basis's error counts, when it also tests the other basis's key."""
    return math.fsum(math.log2(count + 1) for count in detections)


def estimate(
    formula: Formula, terms: Terms, key: Sample, test: Sample, eps_sec: float, *, two_keys: bool = False
) -> Estimate:
    """Apply the formula at a given eps_sec. The counts need not be whole."""
    events = formula.failure_events(len(key.detections))
    variable = terms.variable_length
    if variable:  # Tupkary et al., arXiv:2408.17349, with ε_AT = ε_sec / 4 and ε_PA = ε_sec / 2
        exponent = tail = math.log(16 * (events - ENTROPY_EVENTS + 1)) - 2 * math.log(eps_sec)
        penalty = -2 * math.log2(eps_sec)
    else:  # the sampling tail becomes a smoothing parameter, which costs a square root
        exponent = math.log(events) - math.log(eps_sec)
        tail, penalty = 2 * exponent, 6 * exponent / math.log(2)

    singles = formula.single_photons(key, formula.low, exponent)
    test_singles = formula.single_photons(test, formula.low, exponent)
    test_errors = upper(formula.low, test.decoy.single_errors, test.errors, exponent)
    clamped = min(max(test_errors, 0.0), sum(test.errors)) if formula.rigorous else test_errors
    phase = phase_error(formula.sampling, clamped, test_singles, singles, tail)
    fraction = 0.0 if phase is None else 1 - entropy(phase)
    bits = fraction * singles
    if terms.vacuum_key and not variable:
        bits = formula.secret_bits(key, formula.low, exponent, singles, fraction)
    costs = penalty + 1 - math.log2(terms.eps_cor) + (announcement(key.detections) if two_keys else 0.0)
    return Estimate(eps_sec, singles, test_singles, test_errors, phase, bits, costs)


def solve(
    formula: Formula, terms: Terms, key: Sample, test: Sample, leakage: float, *, two_keys: bool = False
) -> tuple[int, Estimate]:
    """The secure length and the estimate behind it. Under kappa, κN must be below 1."""
    if terms.kappa is None:
        bounds = estimate(formula, terms, key, test, terms.eps_sec or 0.0, two_keys=two_keys)
        return bounds.length(leakage), bounds
    # ε_sec = κ × length. The map is not quite monotone, so stop at the first length that supports itself.
    length = math.floor(sum(key.detections))
    for _ in range(_MOST_STEPS):
        bounds = estimate(formula, terms, key, test, terms.kappa * max(length, 1), two_keys=two_keys)
        supported = bounds.length(leakage)
        if supported >= length or supported == 0:
            return min(length, supported), bounds
        length = supported
    return 0, bounds
