"""What the proof knows of the source: bounds on the chance of each setting and photon number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qkdpost.core.inputs import Array, Pulses, Range

MOST_PHOTONS = 12
"""Photon numbers up to this have their own condition. The last one's covers all beyond."""


class Emission(NamedTuple):
    """One basis's settings, in the config's order."""

    intensities: tuple[float, ...]
    probabilities: tuple[float, ...]
    ranges: tuple[Range, ...]
    least: tuple[tuple[float, ...], ...]
    """W⁻_j(m), as least[m][j]."""
    most: tuple[tuple[float, ...], ...]
    """W⁺_j(m), likewise."""
    brightest_first: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Source:
    """All the settings that decide whether a bet is valid."""

    key: Emission
    test: Emission
    power_tolerance: float
    vacuum_key: bool

    @property
    def size(self) -> int:
        """The number of intensities."""
        return len(self.key.intensities)

    @property
    def uses_key_errors(self) -> bool:
        """Whether right and wrong key bits may weigh differently: with two intensities, nothing else bounds vacuum."""
        return self.size == 2


@lru_cache(maxsize=64)
def source_of(key: Pulses, test: Pulses, power_tolerance: float, vacuum_key: bool) -> Source:
    """Equal settings give the same object, and so share its cached bets. Two intensities never give vacuum key."""
    centre = max(most for _, most in key.ranges + test.ranges) / 2
    bases = _emission(*key, power_tolerance, centre), _emission(*test, power_tolerance, centre)
    return Source(*bases, power_tolerance, vacuum_key and len(key.intensities) > 2)


def _emission(
    intensities: Sequence[float], probabilities: Sequence[float], ranges: Sequence[Range], power: float, centre: float
) -> Emission:
    """Intensity sν gives m photons with probability e^(−ν) ν^m · e^(−(s − 1)(ν − c)) · e^(−(s − 1) c) s^m / m!.

    The last factor is the same for all settings and both bases, so it is left out. c is `centre`.
    """
    drifts = [math.exp(power * max(abs(low - centre), abs(high - centre))) for low, high in ranges]
    settings = list(zip(probabilities, ranges, drifts, strict=True))
    least, most = [], []
    for m in range(MOST_PHOTONS + 1):
        # e^(−ν) ν^m has one peak, at ν = m. So it is least at an end of the range, and most nearest to m.
        least.append(tuple(p * min(_poisson(m, low), _poisson(m, high)) / drift for p, (low, high), drift in settings))
        most.append(tuple(p * _poisson(m, min(max(m, low), high)) * drift for p, (low, high), drift in settings))
    order = sorted(range(len(ranges)), key=ranges.__getitem__, reverse=True)
    return Emission(tuple(intensities), tuple(probabilities), tuple(ranges), tuple(least), tuple(most), tuple(order))


def _poisson(photons: int, intensity: float) -> float:
    return math.exp(-intensity) * intensity**photons


@lru_cache(maxsize=8)
def laws(basis: Emission) -> tuple[Array, Array]:
    """W⁻ and W⁺, with a row for each m below 12 and then for each partial sum at 12. Each row of W⁺ sums to 1."""
    rank = np.argsort(basis.brightest_first)
    partial = rank <= np.arange(len(rank))[:, None]
    least, most = (np.vstack([w[:MOST_PHOTONS], partial * w[MOST_PHOTONS]]) for w in (basis.least, basis.most))
    totals = most.sum(axis=1, keepdims=True)
    return least / totals, most / totals
