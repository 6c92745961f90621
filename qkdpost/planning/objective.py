"""What the search climbs: the bound on expected counts, with its steps smoothed away. No reported length is its."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qkdpost.config import Security
from qkdpost.core.decoy import Sample, decoy_weights
from qkdpost.core.formulas import Formula
from qkdpost.core.leakage import entropy, estimated_leakage
from qkdpost.core.length import Estimate, estimate
from qkdpost.core.sampling import Sampling, exact
from qkdpost.planning.expected import Scenario
from qkdpost.planning.space import Choice


def smooth_tail(errors: float, test_bits: float, key_bits: float, exponent: float) -> float:
    """`sampling.exact` without its integer steps: Newton's method on the saddle-point form of the same tail."""
    seen, total = errors + 0.5, test_bits + key_bits
    if seen >= test_bits / 2:
        return 0.5
    rate, spread = seen / test_bits, 2 * exponent * total / (test_bits * key_bits)
    phase = rate + math.sqrt(spread * rate * (1 - rate)) + spread * (1 - 2 * rate) / 3
    for _ in range(3):
        phase = min(phase, 0.9)
        gap = phase - rate
        pooled = rate + gap * key_bits / total
        below, above = pooled - rate, phase - pooled
        more, fewer = math.log1p(above / pooled), math.log1p(-above / (1 - pooled))
        divergence = key_bits * (phase * more + (1 - phase) * fewer)
        divergence += seen * math.log(rate / pooled) + (test_bits - seen) * math.log1p(below / (1 - pooled))
        precision = 1 / (seen * (1 - rate)) + 1 / (key_bits * phase * (1 - phase))
        series = phase * (1 - rate) / gap
        excess = exponent - divergence + min(0.0, math.log(series * math.sqrt(precision / math.tau)))
        phase = max(phase + excess / (key_bits * (more - fewer)), rate + gap / 2)
    return phase + 0.5 / key_bits


def _well_defined(step: Sampling, errors: float, test_bits: float, key_bits: float, exponent: float) -> float | None:
    """A Gaussian step is smallest where it is about to be undefined, so keep the search a little away from there."""
    if step(errors, test_bits, key_bits, exponent - 0.5) is None:
        return None
    return step(errors, test_bits, key_bits, exponent)


class _Block(NamedTuple):
    pulses: float
    key: Sample
    test: Sample
    leakage: float
    first_guess: float
    """Under kappa, about the shortest length that can support itself."""
    bounds: Estimate

    def surplus(self, bounds: Estimate) -> float:
        return bounds.secret_bits - bounds.fixed_costs - self.leakage


class Objective:
    """Three functions of the settings. Each has a slope where the next one is −∞."""

    most_starts: int | None = None
    precision = 1e-6
    """The relative gain at which the last climb stops."""

    def __init__(self, formula: Formula, security: Security, scenario: Scenario) -> None:
        step = smooth_tail if formula.sampling is exact else partial(_well_defined, formula.sampling)
        self._formula = replace(formula, sampling=step)
        self._security, self._scenario = security.plain(), scenario

    def evidence(self, choice: Choice) -> float:
        """How near both bases are to proving any single photons, with fewer than half of them errors."""
        block = self._expected(choice)
        if block is None:
            return -math.inf
        bounds = block.bounds
        in_key = bounds.single_photon_bits / sum(block.key.detections)
        errors = min(bounds.single_photon_test_errors, sum(block.test.errors))
        in_test = (bounds.single_photon_test_bits - 2 * errors) / sum(block.test.detections)
        return -math.log(math.hypot(min(in_key - 1, -1e-3), min(in_test - 1, -1e-3)))

    def solvency(self, choice: Choice) -> float:
        """The logarithm of the single photons' secret bits over what they must pay for. Key begins at 0."""
        block = self._expected(choice)
        if block is None or not self._is_bounded(block):
            return -math.inf
        bounds = block.bounds
        earned = bounds.single_photon_bits * (1 - entropy(bounds.phase_error or 0.0))
        owed = earned - block.surplus(bounds)
        return math.log(earned / max(owed, 1.0)) if earned > 0 else -math.inf

    def log_rate(self, choice: Choice) -> float:
        """The logarithm of the secure bits per pulse."""
        block = self._expected(choice)
        if block is None or not self._is_bounded(block):
            return -math.inf
        length = block.surplus(block.bounds)
        if self._security.kappa:
            length = self._self_supporting(block, length)
        return math.log(length / block.pulses) if length > 0 else -math.inf

    def _expected(self, choice: Choice) -> _Block | None:
        decoy = decoy_weights(choice.intensities, choice.probabilities)
        if not self._formula.covers(decoy):
            return None
        pulses, in_key, in_test, _ = self._scenario.counts(choice)
        key, test = Sample(decoy, *in_key), Sample(decoy, *in_test)
        guess = 2 * math.sqrt(sum(key.detections))
        leakage = estimated_leakage(self._security, key.detections, key.errors)
        return _Block(pulses, key, test, leakage, guess, self._estimate(key, test, guess))

    def _estimate(self, key: Sample, test: Sample, length: float) -> Estimate:
        eps_sec = self._security.eps_sec or min(0.5, (self._security.kappa or 0.0) * max(length, 1.0))
        return estimate(self._formula, self._security, key, test, eps_sec, two_keys=self._scenario.two_keys)

    def _is_bounded(self, block: _Block) -> bool:
        """Whether the phase error is below 1/2, and would still be defined once the errors are whole numbers."""
        phase = block.bounds.phase_error
        return phase is not None and phase < 0.5 and (self._formula.rigorous or max(block.test.errors) >= 1)

    def _self_supporting(self, block: _Block, surplus: float) -> float:
        """The largest length that eps_sec = kappa × length supports, or 0.

        The surplus is nearly linear in ln(eps_sec), so two or three values of it stand in for `solve`'s long descent.
        """
        earlier, anchor = block.first_guess, max(surplus, 0.0) + 3 * block.first_guess
        while True:
            supported = block.surplus(self._estimate(block.key, block.test, anchor))
            slope = max((supported - surplus) / math.log(anchor / earlier), 1e-9)
            if supported + slope * math.log(slope / anchor) <= slope:
                return 0.0
            length = 2 * (abs(supported) + slope + anchor)
            for _ in range(8):  # Newton's method, from above
                length = (supported + slope * (math.log(length / anchor) - 1)) / (1 - slope / length)
            if length < 2 * anchor:
                return length
            earlier, surplus, anchor = anchor, supported, length
