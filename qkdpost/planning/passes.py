"""A pass: a channel whose loss follows a profile, and the windows of it that one block may keep."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from qkdpost.config.channel import Channel
from qkdpost.core.inputs import Receiver
from qkdpost.model.plan import Course
from qkdpost.planning.link import Link, Pulse, responses
from qkdpost.planning.profile import Array, Pieces, Profile, round_times
from qkdpost.planning.profile_file import read_profile
from qkdpost.support.errors import ConfigError

Window = tuple[float, float]
_BINS_A_DB = 10
"""Moments whose losses are this close are modelled together, at their mean transmittance."""
_EXTRA_ERRORS = (0.04, 0.02, 0.08, 0.01, 0.005)
"""A first guess at the window keeps the time when the error rate is at most so far above its lowest."""
_TYPICAL = Pulse(1.0, 0.5, False)


class Pass:
    """Making one reads the channel's loss_profile, unless its `profile` is given."""

    def __init__(self, channel: Channel, profile: Profile | None = None) -> None:
        assert channel.loss_profile
        self.channel, self.profile = channel, profile or read_profile(channel.loss_profile)
        self.span = start, end = self.profile.span
        if channel.window and not start <= channel.window[0] < channel.window[1] <= end:
            raise ConfigError(
                f"[channel] window {channel.window} is not within {channel.loss_profile}, which runs from "
                f"{start:.15g} to {end:.15g} s."
            )
        self.kept: Window = (channel.window[0], channel.window[1]) if channel.window else self.span
        """The configured window, or else the whole pass."""
        if not 1 <= (pulses := (self.kept[1] - self.kept[0]) * channel.clock_hz) <= 4e18:
            raise ConfigError(f"At clock_hz the pass holds {pulses:.3g} pulses, and it must hold from 1 to 4e18.")
        self.best_eta = channel.transmittance * 10 ** (-float(self.profile.losses_db.min()) / 10)
        self._times = round_times(*self.span)

    @cached_property
    def _pieces(self) -> Pieces:
        """Cut once, for every window that ends on `_times`."""
        return self.profile.pieces(self._times)

    def pulses(self, window: Window) -> int:
        return max(1, round((window[1] - window[0]) * self.channel.clock_hz))

    def link(self, window: Window) -> Link:
        """The channel that a block of this window meets."""
        if np.isin(window, self._times).all():
            kept = slice(*self._pieces.interval.searchsorted(self._times.searchsorted(window)))
            seconds, transmittance = self._pieces.seconds[kept], self._pieces.transmittance[kept]
        else:
            _, seconds, transmittance = self.profile.pieces(np.array(window))
        if transmittance.min() == transmittance.max():
            return Link(self.channel, self.channel.transmittance * float(transmittance[0]))
        bins = np.abs(10 * _BINS_A_DB * np.log10(transmittance)).astype(int)
        time, light = np.bincount(bins, seconds), np.bincount(bins, seconds * transmittance)
        used = time > 0
        return Link(self.channel, self.channel.transmittance * light[used] / time[used], time[used] / time.sum())

    def by_interval(self, pulses: Sequence[Pulse], edges: Array, receiver: Receiver | None) -> Array:
        """The mean `Response` between some times, indexed by kind of pulse, then outcome, then interval."""
        interval, seconds, transmittance = self.profile.pieces(edges)
        found = responses(self.channel, pulses, self.channel.transmittance * transmittance, receiver)
        sums = [[np.bincount(interval, seconds * values, len(edges) - 1) for values in own] for own in found]
        return np.asarray(sums / np.maximum(np.diff(edges), 1e-300))

    def guesses(self, receiver: Receiver | None) -> list[Window]:
        """Windows to search from, the likeliest first."""
        if self.channel.window:
            return [self.kept]
        gain, wrong = self.by_interval([_TYPICAL], self._times, receiver)[0, :2]
        lowest, windows = (wrong / gain).min(), []
        for extra in _EXTRA_ERRORS:  # the stretch with the largest sum
            sums = np.append(0, np.cumsum(((lowest + extra) * gain - wrong) * np.diff(self._times)))
            last = int((sums - np.minimum.accumulate(sums)).argmax())
            windows.append((float(self._times[sums[:last].argmin()]), float(self._times[last])))
        return list(dict.fromkeys([*windows, self.span]))

    def improved(self, windows: Sequence[Window], merit: Callable[[Window], float]) -> Window:
        """From the best of these windows, move either end in ever shorter strides while that gains."""
        if self.channel.window:
            return self.kept
        times, merit = self._times.tolist(), cache(merit)
        window = max(windows, key=merit)
        first, last = times.index(window[0]), times.index(window[1])
        stride = 16
        while stride:
            moves = [(first, last)] + [(max(first + shift, 0), last) for shift in (-stride, stride)]
            moves += [(first, min(last + shift, len(times) - 1)) for shift in (-stride, stride)]
            best = max(((a, b) for a, b in moves if a < b), key=lambda ends: merit((times[ends[0]], times[ends[1]])))
            if best == (first, last):
                stride //= 2
            first, last = best
        return times[first], times[last]

    def course(self, receiver: Receiver | None, pulses: Sequence[Pulse] = (_TYPICAL,)) -> Course:
        """The whole pass against time, for a sender of these pulses."""
        interval, seconds, transmittance = self._pieces
        mean = np.bincount(interval, seconds * transmittance) / np.diff(self._times)
        shares = [pulse.share * (not pulse.test_basis) for pulse in pulses]
        gain, wrong = np.tensordot(shares, self.by_interval(pulses, self._times, receiver), 1)[:2]
        return Course(
            edges=self._times.tolist(),
            loss_db=np.round(self.channel.path_loss_db - 10 * np.log10(mean), 3).tolist(),
            error_rate=np.round(wrong / gain, 6).tolist(),
        )
