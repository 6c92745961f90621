"""The channel models: how often a pulse is detected, and how often wrongly."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import Basis, PartialConfig, Protocol
from qkdpost.config.channel import Channel
from qkdpost.core.inputs import Receiver
from qkdpost.planning import detectors
from qkdpost.planning.detectors import KEY, TEST
from qkdpost.planning.profile import Array
from qkdpost.support.errors import ConfigError

Value = Any
"""A float, or an array with one for each transmittance. A steady link keeps to floats, which are much faster."""
Rates = tuple[list[float], list[float]]
"""Detections and errors, by intensity."""
Response = Sequence[Value]
"""Q and QE, and with a receiver then the further outcomes of `OUTCOMES`. All are chances for one pulse, divided by the
receiver's share of that pulse's basis."""
OUTCOMES = ("cross_clicks", "plus_clicks", "minus_clicks")
_DETECTORS = 2


class Pulse(NamedTuple):
    """One of the kinds of pulse that a sender emits."""

    share: float
    intensity: float
    test_basis: bool
    bits: tuple[int, ...] = (0, 1)
    """Those that it may carry, each equally often."""


def channel_of(config: PartialConfig) -> Channel:
    """A config's [channel], or else the default one. A [receiver] states its own dark counts."""
    return config.channel or (Channel(p_dc=0.0) if config.receiver else Channel())


def outcomes_of(receiver: Receiver | None, protocol: Protocol, basis: Basis) -> tuple[str, ...]:
    """Those of `OUTCOMES` that a basis's records hold."""
    crosses, three_states = bool(receiver and receiver.passive), protocol.states == 3 and basis == protocol.key
    return OUTCOMES[:1] * crosses + OUTCOMES[1:] * three_states


def response(channel: Channel, intensity: float, *, test_basis: bool = False, eta: Value = None) -> tuple[Value, Value]:
    """Q and QE before dead time: the detections and the errors per pulse that both sides handle in the same basis."""
    eta, dark, after = channel.transmittance if eta is None else eta, channel.dark_probability, channel.p_ap
    misaligned = channel.misalignment(test_basis=test_basis)
    if channel.eta_ch:  # Chau, arXiv:1806.05073v1. Its η_ch acts as a larger misalignment, and Table I depends on it.
        wrong = (1 + after) * dark + (misaligned * channel.eta_ch + after * eta / 2) * intensity
        return (1 + after) * (2 * dark + eta * intensity), wrong
    signal = -(math.expm1 if isinstance(eta, float) else np.expm1)(-eta * intensity)
    clicks = signal + 2 * dark * (1 - signal)
    return (1 + after) * clicks, dark + misaligned * signal + after * clicks / 2


def responses(channel: Channel, pulses: Sequence[Pulse], eta: Value, receiver: Receiver | None) -> Sequence[Response]:
    """For each kind of pulse. All kinds together keep the detectors dead for part of the time."""
    if receiver:
        return list(_detector_by_detector(channel, pulses, np.asarray(eta), receiver))
    found = [response(channel, intensity, test_basis=test, eta=eta) for _, intensity, test, _ in pulses]
    if not (missed := channel.dead_pulses):
        return found
    clicks = sum(pulse.share * gain for pulse, (gain, _) in zip(pulses, found, strict=True))
    alive = 1 / (1 + missed * clicks / _DETECTORS)
    return [(alive * gain, alive * wrong) for gain, wrong in found]


def _detector_by_detector(channel: Channel, pulses: Sequence[Pulse], eta: Array, receiver: Receiver) -> Array:
    """`responses` of a stated receiver. Each kind of pulse is first split into its states, one for each bit."""
    states = [(kind, pulse, bit) for kind, pulse in enumerate(pulses) for bit in pulse.bits]
    kinds, arms, bits = np.array([(kind, TEST if pulse.test_basis else KEY, bit) for kind, pulse, bit in states]).T
    within_kind = (kinds == np.arange(len(pulses))[:, None]) / np.array([[len(pulse.bits)] for pulse in pulses])
    sent = np.array([pulse.share for pulse in pulses]) @ within_kind
    light = [
        pulse.intensity * detectors.polarisation(arm, bit, channel.misalignment(test_basis=pulse.test_basis))
        for (_, pulse, bit), arm in zip(states, arms, strict=True)
    ]
    stray = -math.log1p(-channel.dark_probability)
    # From here the axes are the arm, the bit, the state and the transmittance.
    clicks = detectors.click_chances(receiver, np.stack(light, axis=-1)[..., None] * eta.ravel() + stray)
    clicks = detectors.with_afterpulses(receiver, clicks, (sent @ clicks)[:, :, None], channel.p_ap)
    read, each = detectors.readings(receiver, clicks), np.arange(len(states))
    right, wrong = read.bits[arms, bits, each], read.bits[arms, 1 - bits, each]
    chances = np.array([right + wrong, wrong, read.cross, read.bits[1 - arms, 0, each], read.bits[1 - arms, 1, each]])
    alive = 1 / (1 + channel.dead_pulses * (sent @ read.any_click))  # any click disables all detectors
    measured = np.where(arms == KEY, receiver.key_share, 1 - receiver.key_share)
    return np.asarray((within_kind / measured @ chances * alive).swapaxes(0, 1).reshape(len(pulses), -1, *eta.shape))


def pulses_of(protocol: Protocol, sender: float, bases: Sequence[Basis]) -> list[Pulse]:
    """What a sender emits who chooses the key basis with probability `sender`, basis by basis."""
    return [
        pulse
        for basis in bases
        for pulse in pulses_in_basis(
            protocol.intensities_of(basis),
            protocol.probabilities_of(basis),
            sender,
            protocol.states,
            test_basis=basis != protocol.key,
        )
    ]


def pulses_in_basis(
    intensities: Sequence[float], probabilities: Sequence[float], sender: float, states: int, *, test_basis: bool
) -> list[Pulse]:
    """The same for one basis. With three states, the test basis has only its bit 0."""
    share, bits = 1 - sender if test_basis else sender, (0,) if test_basis and states == 3 else (0, 1)
    return [Pulse(share * p, mu, test_basis, bits) for mu, p in zip(intensities, probabilities, strict=True)]


class Link:
    """A channel as one block meets it: at its own transmittance, or at several, each for a share of the pulses."""

    def __init__(self, channel: Channel, eta: Value = None, shares: Array | None = None) -> None:
        self.channel, self._eta, self._shares = channel, channel.transmittance if eta is None else eta, shares

    def means(self, pulses: Sequence[Pulse], receiver: Receiver | None = None) -> Sequence[Response]:
        """The response to each kind of pulse, over the whole block."""
        found = responses(self.channel, pulses, self._eta, receiver)
        return found if self._shares is None else list((np.array(found) @ self._shares).tolist())

    def per_pulse(self, intensities: Sequence[float], probabilities: Sequence[float], *, test_basis: bool) -> Rates:
        """Each intensity's counts, per pulse of any intensity that both sides handle in one basis."""
        means = self.means([Pulse(p, mu, test_basis) for mu, p in zip(intensities, probabilities, strict=True)])
        cells = list(zip(probabilities, means, strict=True))
        return [p * gain for p, (gain, _) in cells], [p * wrong for p, (_, wrong) in cells]


def check_model(config: PartialConfig, brightest: float, eta: float | None = None) -> None:
    """Raise if the channel's model does not hold for the config's receiver, or up to this intensity."""
    channel = channel_of(config)
    if config.receiver:
        if channel.model != "fibre":
            raise ConfigError(
                f'[channel] model = "{channel.model}" has no single detectors, so it cannot go with [receiver]. '
                'Use "fibre".'
            )
        return
    if channel.model == "chau2018" and brightest > 1:
        raise ConfigError(
            f'[channel] model = "chau2018" holds for intensities up to 1, not {brightest:g}. Use "fibre".'
        )
    if (gain := response(channel, brightest, eta=eta)[0]) > 1:
        raise ConfigError(
            f"[channel] gives {gain:.3g} detections a pulse at intensity {brightest:g}, and its model holds only up "
            "to 1. Lower p_ap, the efficiency or that intensity."
        )
