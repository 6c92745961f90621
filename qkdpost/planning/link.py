"""The channel models: how often a pulse is detected, and how often wrongly."""

import math
from collections.abc import Sequence

from qkdpost.config.channel import Channel
from qkdpost.support.errors import ConfigError


def response(channel: Channel, intensity: float, *, test_basis: bool = False) -> tuple[float, float]:
    """Q and QE: the detections and the errors per pulse that both sides handle in the same basis."""
    eta, dark, after = channel.transmittance, channel.p_dc, channel.p_ap
    misaligned = channel.e_mis_test if test_basis and channel.e_mis_test is not None else channel.e_mis
    if channel.eta_ch:  # Chau, arXiv:1806.05073v1. Its η_ch acts as a larger misalignment, and Table I depends on it.
        wrong = (1 + after) * dark + (misaligned * channel.eta_ch + after * eta / 2) * intensity
        return (1 + after) * (2 * dark + eta * intensity), wrong
    signal = -math.expm1(-eta * intensity)
    clicks = signal + 2 * dark * (1 - signal)
    return (1 + after) * clicks, dark + misaligned * signal + after * clicks / 2


def per_pulse(
    channel: Channel, intensities: Sequence[float], probabilities: Sequence[float], *, test_basis: bool
) -> tuple[list[float], list[float]]:
    """Each intensity's detections and errors, per pulse of any intensity that both sides handle in one basis."""
    cells = [
        (p, *response(channel, mu, test_basis=test_basis)) for mu, p in zip(intensities, probabilities, strict=True)
    ]
    return [p * gain for p, gain, _ in cells], [p * wrong for p, _, wrong in cells]


def check_intensity(channel: Channel, brightest: float) -> None:
    """Raise if the model does not hold up to this intensity."""
    if channel.model == "chau2018" and brightest > 1:
        raise ConfigError(
            f'[channel] model = "chau2018" holds for intensities up to 1, not {brightest:g}. Use "fibre".'
        )
    if (gain := response(channel, brightest)[0]) > 1:
        raise ConfigError(
            f"[channel] gives {gain:.3g} detections a pulse at intensity {brightest:g}, and its model holds only up "
            "to 1. Lower p_ap, the efficiency or that intensity."
        )
