"""Decoy weights: linear combinations of the counts that bound the vacuum and single-photon events.

Chau, arXiv:1806.05073v1: the coefficients a_0n, a_1n and a_2n, scaled from gains to counts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qkdpost.core.inputs import Vector


@dataclass(frozen=True, eq=False)
class Decoy:
    """One basis's source settings and their weights, all by falling intensity."""

    order: tuple[int, ...]
    """Where each intensity stands in the config."""
    intensities: Vector
    probabilities: Vector
    vacuum_probability: float
    """τ0."""
    single_probability: float
    """τ1."""
    scale: Vector
    """w_j = e^μ_j / p_j."""
    vacuum: Vector
    """c0: vacuum detections ≥ c0·E, for the expected counts E."""
    single: Vector
    """c1: single-photon detections ≥ c1·E − vacuum_cost × (vacuum detections)."""
    single_errors: Vector
    """c2: single-photon errors ≤ c2·E, for the expected errors E."""
    vacuum_cost: float
    """a, which is 0 unless there are only two intensities."""

    def sample(self, detections: Vector, errors: Vector) -> "Sample":
        """Counts given in the config's order, sorted to match the weights."""
        return Sample(self, [detections[j] for j in self.order], [errors[j] for j in self.order])


class Sample(NamedTuple):
    """One basis's counts, by falling intensity."""

    decoy: Decoy
    detections: Vector
    """n_j, errors included."""
    errors: Vector
    """m_j."""

    def times(self, factor: float) -> "Sample":
        """The same rates in a longer block."""
        return Sample(self.decoy, [factor * n for n in self.detections], [factor * m for m in self.errors])


def decoy_weights(intensities: Vector, probabilities: Vector) -> Decoy:
    """The weights for 2 to 10 distinct intensities in any order."""
    size = len(intensities)
    order = tuple(sorted(range(size), key=lambda j: -intensities[j]))
    mu, p = [intensities[j] for j in order], [probabilities[j] for j in order]
    tau0 = math.fsum(p_j * math.exp(-mu_j) for mu_j, p_j in zip(mu, p, strict=True))
    tau1 = math.fsum(p_j * mu_j * math.exp(-mu_j) for mu_j, p_j in zip(mu, p, strict=True))
    scale = [math.exp(mu_j) / p_j for mu_j, p_j in zip(mu, p, strict=True)]

    def weights(factor: float, coefficients: Vector) -> list[float]:
        padded = [0.0] * (size - len(coefficients)) + list(coefficients)
        return [factor * w * coefficient for w, coefficient in zip(scale, padded, strict=True)]

    # An even number of nodes errs low at 0 and high in slope; an odd number errs low in slope.
    even_values, even_slopes = _lagrange_at_zero(mu[size % 2 :])
    if size == 2:
        *odd_slopes, vacuum_slope = _lagrange_at_zero([*mu, 0.0])[1]
    else:
        odd_slopes, vacuum_slope = _lagrange_at_zero(mu[1 - size % 2 :])[1], 0.0
    return Decoy(
        order=order,
        intensities=mu,
        probabilities=p,
        vacuum_probability=tau0,
        single_probability=tau1,
        scale=scale,
        vacuum=weights(tau0, even_values),
        single=weights(tau1, odd_slopes),
        single_errors=weights(tau1, even_slopes),
        vacuum_cost=-tau1 * vacuum_slope / tau0,
    )


def _lagrange_at_zero(nodes: Vector) -> tuple[list[float], list[float]]:
    """ℓ_j(0) and ℓ_j′(0) for each node. No node is negative, so the terms of each sum share a sign."""
    values, slopes = [], []
    for j, node in enumerate(nodes):
        value, slope = 1.0, 0.0
        for i, other in enumerate(nodes):
            if i != j:
                value, slope = -other * value / (node - other), (value - other * slope) / (node - other)
        values.append(value)
        slopes.append(slope)
    return values, slopes
