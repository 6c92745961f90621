"""The steps that formulas are assembled from: bounds on single photons, and on the secret bits among them."""

import math
from collections.abc import Callable

from qkdpost.core.concentration import LowerBound, dot, upper
from qkdpost.core.decoy import Sample

SinglePhotons = Callable[[Sample, LowerBound, float], float]
"""A lower bound on a basis's single-photon detections, given the exponent L."""
SecretBits = Callable[[Sample, LowerBound, float, float, float], float]
"""A lower bound on the key basis's secret bits, given L, the single-photon bits d and the fraction g = 1 − h(φ)."""


def vacuum_detections(sample: Sample, low: LowerBound, exponent: float) -> float:
    """s0."""
    return max(0.0, low(sample.decoy.vacuum, sample.detections, exponent))


def single_photons(sample: Sample, low: LowerBound, exponent: float) -> float:
    """low(c1, n). With one decoy, less the cost of the most vacuum detections that the errors allow."""
    decoy = sample.decoy
    bound = low(decoy.single, sample.detections, exponent)
    if not decoy.vacuum_cost:
        return bound
    weights = (0.0, decoy.vacuum_probability * decoy.scale[1])
    vacuum_errors = min(sum(sample.errors), upper(low, weights, sample.errors, exponent))
    vacuum = (math.sqrt(exponent / 2) + math.sqrt(exponent / 2 + 2 * vacuum_errors)) ** 2
    return bound - decoy.vacuum_cost * min(sum(sample.detections), vacuum)


def single_photons_lim(sample: Sample, low: LowerBound, exponent: float) -> float:
    """Lim et al., arXiv:1311.7129, for three intensities with μ1 > μ2 + μ3."""
    decoy = sample.decoy
    (mu1, mu2, mu3), (w1, w2, w3) = decoy.intensities, decoy.scale
    factor = decoy.single_probability * mu1 / ((mu2 - mu3) * (mu1 - mu2 - mu3))
    ratio = (mu2**2 - mu3**2) / mu1**2
    bound = low((-factor * ratio * w1, factor * w2, -factor * w3), sample.detections, exponent)
    return bound + factor * ratio * vacuum_detections(sample, low, exponent) / decoy.vacuum_probability


def single_photons_rusca(sample: Sample, low: LowerBound, exponent: float) -> float:
    """Rusca et al., arXiv:1801.03443, for two intensities."""
    decoy = sample.decoy
    decoy_errors = sample.errors[1] + math.sqrt(sum(sample.errors) * exponent / 2)
    deviation = math.sqrt(sum(sample.detections) * exponent / 2)
    vacuum = 2 * (decoy.vacuum_probability * decoy.scale[1] * decoy_errors + deviation)
    return low(decoy.single, sample.detections, exponent) - decoy.vacuum_cost * vacuum


def _joint(key: Sample, low: LowerBound, exponent: float, fraction: float) -> float:
    weights = [vacuum + fraction * single for vacuum, single in zip(key.decoy.vacuum, key.decoy.single, strict=True)]
    return low(weights, key.detections, exponent)


def bits_best(key: Sample, low: LowerBound, exponent: float, singles: float, fraction: float) -> float:
    """max(low(c0 + g·c1, n), g·d), or g·d with one decoy."""
    if key.decoy.vacuum_cost:
        return fraction * singles
    return max(_joint(key, low, exponent, fraction), fraction * singles)


def bits_chau(key: Sample, low: LowerBound, exponent: float, singles: float, fraction: float) -> float:
    """low(c0 + g·c1, n) if c0·n > 0, else g·d."""
    if dot(key.decoy.vacuum, key.detections) > 0:
        return _joint(key, low, exponent, fraction)
    return fraction * singles


def bits_separate(key: Sample, low: LowerBound, exponent: float, singles: float, fraction: float) -> float:
    """s0 + g·d."""
    return vacuum_detections(key, low, exponent) + fraction * singles
