"""A simulated run, a stretch of pulses at a time."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import ConfigLike
from qkdpost.planning.tagging.dead_time import Detectors
from qkdpost.planning.tagging.draws import Chooser, successes
from qkdpost.planning.tagging.events import NO_EVENTS, Cause, Events
from qkdpost.planning.tagging.setup import Setup, completed, setup_of
from qkdpost.support.errors import ConfigError, InputError

USUAL_PULSES = 10**8
MOST_PULSES = 10**13
_MOST_PS = 2**61
_MOST_RATE_ERROR = 1e-2
_STRETCH_PULSES, _STRETCH_EVENTS = 2**22, 2**18
_STRETCH_PS = 1e13
"""Within this time, a float resolves far less than a picosecond."""
_WIDEST_JITTER = 8
"""In standard deviations. A limit says how early a pulse's light can be."""
_SYNC = 4
"""The sync channel's place after the four outputs."""

Bytes = NDArray[np.uint8]


class Stretch(NamedTuple):
    """Some consecutive pulses, and some consecutive tags, which need not be of just those pulses."""

    pattern: Bytes
    """For each pulse, 4 × the intensity's index + 2 × the basis (X 0, Z 1) + the bit."""
    bases: Bytes
    """For each pulse, the basis that a receiver's switch chose. Empty for a passive receiver."""
    times: NDArray[np.int64]
    """For each tag, as are all that follow: picoseconds on the tagger's clock, never falling."""
    channels: NDArray[np.int16]
    pulses: NDArray[np.int64]
    """The pulse whose light it is, or else the nearest. That is negative before pulse 0, and may be past the last."""
    offsets_ps: NDArray[np.float64]
    """The time from that pulse's centre on the sender's clock, with the jitter and without the channel's delay."""
    causes: Bytes
    """Values of `Cause`."""

    @classmethod
    def joined(cls, stretches: Iterable["Stretch"]) -> "Stretch":
        """A whole run in memory."""
        return cls(*map(np.concatenate, zip(*stretches, strict=True)))


def simulate_tags(config: ConfigLike | None = None, *, pulses: int = USUAL_PULSES, seed: int = 0) -> Iterator[Stretch]:
    """A sender's random pulses and a receiver's time tags, with the truth about each tag.

    Args:
        config: Its [protocol], [receiver], [channel] and [sifting] are followed. Each may be missing.
        pulses: How many are sent.
        seed: With the settings and `pulses`, it fixes the run.

    Returns:
        The run in stretches of bounded size. `Stretch.joined` makes one of them.

    Raises:
        ConfigError: The config is invalid, or is beyond this model.
        InputError: An argument is out of range.

    Example:
        >>> from qkdpost.planning.tagging import Cause, Stretch, simulate_tags
        >>> run = Stretch.joined(simulate_tags(pulses=100_000, seed=1))
        >>> len(run.pattern), bool(abs(run.offsets_ps[run.causes == Cause.LIGHT]).max() < 500)
        (100000, True)
    """
    for name, value, least, most in (("pulses", pulses, 1, MOST_PULSES), ("seed", seed, 0, 2**64 - 1)):
        if not least <= value <= most:
            raise InputError(f"{name} must be from {least} to {most:,}, not {value:,}")
    random = np.random.default_rng(seed)
    setup = setup_of(completed(config), random)
    if (duration := pulses * setup.sifting.period_ps) > _MOST_PS:
        raise InputError(f"{pulses:,} pulses last longer than the limit of 26 days")
    if abs(setup.rate_error + setup.drift * duration) > _MOST_RATE_ERROR:
        raise ConfigError("[channel] clock_drift_ppm_per_s would put the clock's rate off by over 1% in this run")
    return _Run(setup, int(pulses), random).stretches()


class _Run:
    def __init__(self, setup: Setup, pulses: int, random: np.random.Generator) -> None:
        self._setup, self._pulses, self._period = setup, pulses, setup.sifting.period_ps
        self._sending, self._switching, self._random = random.spawn(3)
        self._detectors = Detectors(setup, self._random)
        self._sender = Chooser(setup.sent)
        self._switch = None if setup.switch is None else Chooser([1 - setup.switch, setup.switch])
        self._margin = math.ceil(_WIDEST_JITTER * setup.jitter / self._period)
        """By how many pulses light may be early. Clicks are settled that far behind the pulses sent."""
        self._recent_bases = np.zeros(self._margin + 1, np.uint8)

    def stretches(self) -> Iterator[Stretch]:
        held: list[NDArray[Any]] = list(self._tags(NO_EVENTS, 0))
        spans = self._spans()
        for first, count, is_last in spans:
            sent = count if 0 <= first < self._pulses else 0
            pattern = self._sender.draw(self._sending, sent)
            bases = self._switch.draw(self._switching, sent) if self._switch else np.zeros(0, np.uint8)
            settled = (count - self._margin - 0.5) * self._period
            clicks = self._clicks(Events.joined(self._light(pattern, first), self._dark(count)), bases, count, settled)
            new = self._tags(Events.joined(clicks, self._sync(first, sent)), first)
            tags = [np.concatenate(pair) for pair in zip(held, new, strict=True)]
            order = np.argsort(tags[0], kind="stable")
            order = order[tags[0][order] >= 0]  # the tagger starts at 0
            # A later click may still get an earlier tag, if its channel has less delay.
            horizon = self._on_tagger(first, np.array([settled]), min(0, self._setup.delays.min()))[0] - 1
            ready = len(order) if is_last else np.searchsorted(tags[0][order], horizon)
            held = [column[order[ready:]] for column in tags]
            yield Stretch(pattern, bases, *(column[order[:ready]] for column in tags))

    def _spans(self) -> Iterator[tuple[int, int, bool]]:
        """Each stretch's first pulse and length, and whether it is the last. It is dark before and after the run."""
        setup, period = self._setup, self._period
        dark, sync = setup.dark.sum() * period, setup.sifting.sync
        busy = dark + setup.light.max(axis=1).sum() + (1 / sync.every if sync else 0)
        unlit = max(1, int(min(_STRETCH_PS / period, _STRETCH_EVENTS / max(dark, 1e-30))))
        lit = max(1, int(min(unlit, _STRETCH_PULSES, _STRETCH_EVENTS / max(busy, 1e-30))))
        end = self._pulses + 2 * self._margin + math.ceil(2e3 * setup.sifting.hold_off_ns / period) + 1
        lead = math.ceil(setup.start / period / (1 + setup.rate_error))
        for start, stop, step in ((-lead, 0, unlit), (0, self._pulses, lit), (self._pulses, end, unlit)):
            for first in range(start, stop, step):
                yield first, min(step, stop - first), stop == end and first + step >= end

    def _light(self, pattern: Bytes, first: int) -> Events:
        setup, parts = self._setup, []
        for output, chances in enumerate(setup.light):
            # Draw as if every pulse were the brightest, and then keep each in proportion to its own chance.
            pulses = successes(self._random, chances.max(), len(pattern))
            pulses = pulses[self._random.random(len(pulses)) * chances.max() < chances[pattern[pulses]]]
            for start, end in setup.dropouts:
                pulses = pulses[(first + pulses < start / self._period) | (first + pulses >= end / self._period)]
            jitter = setup.jitter * self._random.standard_normal(len(pulses)).clip(-_WIDEST_JITTER, _WIDEST_JITTER)
            parts.append(Events.of(pulses * self._period + jitter, pulses, output, Cause.LIGHT))
        return Events.joined(*parts)

    def _dark(self, count: int) -> Events:
        outputs = np.repeat(np.arange(4), self._random.poisson(self._setup.dark * count * self._period))
        places = self._random.uniform(-0.5, count - 0.5, len(outputs))
        return Events.of(places * self._period, np.rint(places), outputs, Cause.DARK)

    def _sync(self, first: int, sent: int) -> Events:
        sync = self._setup.sifting.sync
        pulses = np.arange(-first % sync.every, sent, sync.every) if sync else np.zeros(0)
        return Events.of(pulses * self._period, pulses, _SYNC, Cause.SYNC)

    def _clicks(self, events: Events, bases: Bytes, count: int, settled: float) -> Events:
        """What the detectors make of a stretch's events. Where no pulse is sent, a switch rests at X."""
        recent = len(self._recent_bases)
        known = np.concatenate([self._recent_bases, bases, np.zeros(min(recent, count - len(bases)), np.uint8)])
        self._recent_bases = known[-recent:].copy()

        def basis_at(pulses: NDArray[np.int64]) -> Bytes:
            return known.take(pulses + recent, mode="clip")

        if self._switch:
            events = events[events.output // 2 == basis_at(events.pulse)]
        clicks = self._detectors.clicks(events, settled)
        self._detectors.move_on(count)
        if self._switch:  # an afterpulse stays in its detector, but the switch may have moved since
            detectors, first_output = self._setup.detectors, 2 * basis_at(clicks.pulse).astype(np.int64)
            clicks.output[:] = first_output + (detectors[first_output] != detectors[clicks.output])
        return clicks

    def _tags(self, events: Events, first: int) -> tuple[NDArray[Any], ...]:
        """The last five fields of a Stretch."""
        setup = self._setup
        channels = np.append(setup.channels, setup.sifting.sync.channel if setup.sifting.sync else 0).astype(np.int16)
        times = self._on_tagger(first, events.time, np.append(setup.delays, 0.0)[events.output])
        offsets = events.time - events.pulse * self._period
        return times, channels[events.output], first + events.pulse, offsets, events.cause

    def _on_tagger(self, first: int, times: NDArray[np.float64], delays: Any) -> NDArray[np.int64]:
        """The tagger's reading at some times after a pulse. The whole picoseconds up to that pulse stay exact."""
        setup = self._setup
        whole, part = divmod(first * Fraction(self._period), 1)
        since_start = whole + times
        gained = since_start * (setup.rate_error + setup.drift * since_start / 2)
        return np.asarray(setup.start + whole + np.rint(float(part) + times + gained + delays).astype(np.int64))
