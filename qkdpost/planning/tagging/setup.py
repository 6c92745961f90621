"""The simulated hardware in plain numbers, from a config and the usual defaults."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import BASES, Config, ConfigLike, PartialConfig
from qkdpost.config.channel import Channel
from qkdpost.config.sifting import Sifting
from qkdpost.planning.simulation import sender_probability, with_usual_link
from qkdpost.support.errors import ConfigError

_JITTER_PS, _AFTERPULSE_NS, _ERROR_PPM, _DRIFT_PPM_PER_S = 50.0, 10.0, 2.0, 0.01
_START_NS = (1e4, 1e6)
_MOST_PREAMBLE = 10**8
_GATE_PS, _HOLD_OFF_NS, _PREAMBLE_CLICKS = 1000.0, 100.0, 3500
_LEAST_DEAD_PS = 2.0
"""So that one detector's tags differ in time after rounding."""
_PERIODS_PS = (10.0, 1e10)


@dataclass(frozen=True)
class Setup:
    """Times are in picoseconds. An output is 2 × the basis (X 0, Z 1) + the bit, and a code is a pulse's byte."""

    sifting: Sifting
    sent: NDArray[np.float64]
    """The chance of each code."""
    light: NDArray[np.float64]
    """By output and code, the chance of a click from light. With a switch, once that has chosen the output's basis."""
    dark: NDArray[np.float64]
    """Each output's dark counts per picosecond."""
    switch: float | None
    """How often the switch takes Z, or None for a beam splitter."""
    channels: NDArray[np.int16]
    detectors: NDArray[np.int64]
    """The detector behind each output. Behind a switch, the bases share two."""
    delays: NDArray[np.float64]
    jitter: float
    dead_time: float
    p_ap: float
    afterpulse_time: float
    start: int
    """When pulse 0 arrives, on the tagger's clock."""
    rate_error: float
    drift: float
    """The change of `rate_error` in a picosecond."""
    dropouts: list[tuple[float, float]]


def completed(config: ConfigLike | None) -> Config:
    """The config for simulating tags: the usual [protocol], [channel] and [sifting] stand in for missing ones.

    Raises a ConfigError if it is invalid.
    """
    given = PartialConfig.of({} if config is None else config)
    config = Config.parse(with_usual_link(given))
    if config.sifting:
        return config
    channel, protocol = config.channel or Channel(), config.protocol
    period = 1e12 / channel.clock_hz
    switched = config.receiver is not None and not config.receiver.passive
    gain = channel.transmittance * np.dot(
        protocol.intensities_of(protocol.key), protocol.probabilities_of(protocol.key)
    )
    sifting = {
        "period_ps": period,
        "gate_ps": min(_GATE_PS, period / 2),
        "hold_off_ns": max(_HOLD_OFF_NS, 2 * (channel.dead_time_ns or 0)),
        "channels": {"Z": [0, 1], "X": [0, 1] if switched else [2, 3]},
        "preamble_pulses": int(float(f"{min(_PREAMBLE_CLICKS / gain, _MOST_PREAMBLE):.0e}")),
    }
    return Config.parse(dict(config) | {"sifting": sifting})


def setup_of(config: Config, random: np.random.Generator) -> Setup:
    """`config` is a completed one. `random` draws the start, unless that is stated."""
    channel, sifting, protocol, receiver = config.channel, config.sifting, config.protocol, config.receiver
    assert channel is not None
    assert sifting is not None
    _check(channel, sifting)
    channels = _by_output(sifting.channels).astype(np.int16)
    two_channels = len(set(channels.tolist())) == 2
    passive = receiver.passive if receiver else not two_channels
    if passive and two_channels:
        raise ConfigError("[sifting] channels names two channels, but a passive [receiver] has four detectors")

    key_share = receiver.key_share if receiver else protocol.receiver_key_probability
    sender = sender_probability(protocol, channel)
    sent_in, measured_in = (_by_basis(config, share) for share in (sender, key_share or sender))
    reach = _by_output(receiver.efficiencies) if receiver else np.ones(4)
    reach = channel.transmittance * reach / reach.max() * (np.repeat(measured_in, 2) if passive else 1)
    sent, light = _codes(config, channel, sent_in, reach)

    in_gate = _by_output(receiver.dark_counts) if receiver else np.zeros(4)
    dark = -np.log1p(-in_gate) / sifting.gate_ps
    dark += (channel.dark_count_hz or 0) * 1e-12 - math.log1p(-(channel.p_dc or 0)) / sifting.gate_ps
    delays = channel.delays_ps or sifting.delays_ps
    usual_dead_ns = sifting.hold_off_ns if sifting.dead_time == "shared" else sifting.hold_off_ns / 2
    return Setup(
        sifting=sifting,
        sent=sent,
        light=light,
        dark=dark,
        switch=None if passive else float(measured_in[1]),
        channels=channels,
        detectors=np.unique(channels, return_inverse=True)[1] if passive or two_channels else np.arange(4) % 2,
        delays=_by_output(delays) if delays else np.zeros(4),
        jitter=_stated(channel.jitter_ps, _JITTER_PS),
        dead_time=max(_LEAST_DEAD_PS, 1e3 * _stated(channel.dead_time_ns, usual_dead_ns)),
        p_ap=channel.p_ap,
        afterpulse_time=1e3 * _stated(channel.afterpulse_ns, _AFTERPULSE_NS),
        start=round(1e3 * _stated(channel.start_ns, random.uniform(*_START_NS))),
        rate_error=1e-6 * _stated(channel.clock_error_ppm, _ERROR_PPM),
        drift=1e-18 * _stated(channel.clock_drift_ppm_per_s, _DRIFT_PPM_PER_S),
        dropouts=[(1e12 * start, 1e12 * end) for start, end in channel.dropouts or ()],
    )


def _check(channel: Channel, sifting: Sifting) -> None:
    period, used = sifting.period_ps, sifting.channels
    if channel.loss_profile or channel.model != "fibre":
        raise ConfigError('tags are simulated only for [channel] model = "fibre", and without a loss_profile')
    if not _PERIODS_PS[0] <= period <= _PERIODS_PS[1] or sifting.gate_ps > period:
        raise ConfigError("to simulate tags, [sifting] period_ps must be from 10 to 1e10, and at least gate_ps")
    if "clock_hz" in channel.model_fields_set and abs(channel.clock_hz * period / 1e12 - 1) > 1e-4:
        raise ConfigError(
            f"[channel] clock_hz ({channel.clock_hz:g}) contradicts [sifting] period_ps ({period:g}). Leave it out"
        )
    if channel.p_ap > 0.5:
        raise ConfigError(f"to simulate tags, [channel] p_ap must be at most 0.5, not {channel.p_ap:g}")
    if len({*used.X, *used.Z}) != 4 and not (len({*used.X}) == 2 and {*used.X} == {*used.Z}):
        raise ConfigError("[sifting] channels must be four different ones, or the same two in both bases")


def _stated(value: float | None, usual: float) -> float:
    return usual if value is None else value


def _by_output(pairs: Any) -> NDArray[np.float64]:
    return np.array([*pairs.X, *pairs.Z], float)


def _by_basis(config: Config, key_share: float) -> NDArray[np.float64]:
    return np.array([key_share if basis == config.protocol.key else 1 - key_share for basis in BASES])


def _codes(
    config: Config, channel: Channel, sent_in: NDArray[np.float64], reach: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Setup's `sent` and `light`. Each detector gets an independent Poisson number of a laser pulse's photons."""
    protocol = config.protocol
    sent, light = np.zeros(4 * protocol.size), np.zeros((4, 4 * protocol.size))
    for code in range(len(sent)):
        level, side, bit = code // 4, code // 2 % 2, code % 2
        basis = BASES[side]
        is_test = basis != protocol.key
        bit_chance = 1 - bit if is_test and protocol.states == 3 else 0.5
        sent[code] = sent_in[side] * protocol.probabilities_of(basis)[level] * bit_chance
        wrong = channel.misalignment(test_basis=is_test)
        shares = np.full(4, 0.5)
        shares[code % 4], shares[code % 4 ^ 1] = 1 - wrong, wrong
        light[:, code] = -np.expm1(-protocol.intensities_of(basis)[level] * reach * shares)
    return sent, light
