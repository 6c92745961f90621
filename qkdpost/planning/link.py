"""The channel models: how often a pulse is detected, and how often wrongly."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import Basis, Protocol
from qkdpost.config.channel import Channel
from qkdpost.planning.profile import Array
from qkdpost.support.errors import ConfigError

Value = Any
"""A float, or an array with one for each transmittance. A steady link keeps to floats, which are much faster."""
Rates = tuple[list[float], list[float]]
"""Detections and errors, by intensity."""
_DETECTORS = 2


class Pulse(NamedTuple):
    """One of the kinds of pulse that a sender emits."""

    share: float
    intensity: float
    test_basis: bool


def response(channel: Channel, intensity: float, *, test_basis: bool = False, eta: Value = None) -> tuple[Value, Value]:
    """Q and QE before dead time: the detections and the errors per pulse that both sides handle in the same basis."""
    eta, dark, after = channel.transmittance if eta is None else eta, channel.dark_probability, channel.p_ap
    misaligned = channel.e_mis_test if test_basis and channel.e_mis_test is not None else channel.e_mis
    if channel.eta_ch:  # Chau, arXiv:1806.05073v1. Its η_ch acts as a larger misalignment, and Table I depends on it.
        wrong = (1 + after) * dark + (misaligned * channel.eta_ch + after * eta / 2) * intensity
        return (1 + after) * (2 * dark + eta * intensity), wrong
    signal = -(math.expm1 if isinstance(eta, float) else np.expm1)(-eta * intensity)
    clicks = signal + 2 * dark * (1 - signal)
    return (1 + after) * clicks, dark + misaligned * signal + after * clicks / 2


def responses(channel: Channel, pulses: Sequence[Pulse], eta: Value) -> list[tuple[Value, Value]]:
    """Q and QE for each kind of pulse. All kinds together keep the detectors dead for part of the time."""
    found = [response(channel, intensity, test_basis=test, eta=eta) for _, intensity, test in pulses]
    if not (missed := channel.dead_pulses):
        return found
    clicks = sum(pulse.share * gain for pulse, (gain, _) in zip(pulses, found, strict=True))
    alive = 1 / (1 + missed * clicks / _DETECTORS)
    return [(alive * gain, alive * wrong) for gain, wrong in found]


def pulses_of(protocol: Protocol, sender: float, bases: Sequence[Basis]) -> list[Pulse]:
    """What a sender emits who chooses the key basis with probability `sender`, basis by basis."""
    return [
        Pulse((sender if basis == protocol.key else 1 - sender) * probability, intensity, basis != protocol.key)
        for basis in bases
        for intensity, probability in zip(protocol.intensities_of(basis), protocol.probabilities_of(basis), strict=True)
    ]


class Link:
    """A channel as one block meets it: at its own transmittance, or at several, each for a share of the pulses."""

    def __init__(self, channel: Channel, eta: Value = None, shares: Array | None = None) -> None:
        self.channel, self._eta, self._shares = channel, channel.transmittance if eta is None else eta, shares

    def means(self, pulses: Sequence[Pulse]) -> list[tuple[float, float]]:
        """Q and QE for each kind of pulse, over the whole block."""
        found = responses(self.channel, pulses, self._eta)
        if self._shares is None:
            return found
        return [(gain, wrong) for gain, wrong in (np.array(found) @ self._shares).tolist()]

    def per_pulse(self, intensities: Sequence[float], probabilities: Sequence[float], *, test_basis: bool) -> Rates:
        """Each intensity's counts, per pulse of any intensity that both sides handle in one basis."""
        means = self.means([Pulse(p, mu, test_basis) for mu, p in zip(intensities, probabilities, strict=True)])
        cells = list(zip(probabilities, means, strict=True))
        return [p * gain for p, (gain, _) in cells], [p * wrong for p, (_, wrong) in cells]


def check_intensity(channel: Channel, brightest: float, eta: float | None = None) -> None:
    """Raise if the model does not hold up to this intensity."""
    if channel.model == "chau2018" and brightest > 1:
        raise ConfigError(
            f'[channel] model = "chau2018" holds for intensities up to 1, not {brightest:g}. Use "fibre".'
        )
    if (gain := response(channel, brightest, eta=eta)[0]) > 1:
        raise ConfigError(
            f"[channel] gives {gain:.3g} detections a pulse at intensity {brightest:g}, and its model holds only up "
            "to 1. Lower p_ap, the efficiency or that intensity."
        )
