"""Putting slightly unsorted tags in order, and finding those that are there twice."""

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.tags import TagFormat
from qkdpost.tags.raw import Places

Times = NDArray[np.int64]
Channels = NDArray[np.int16]
MOST_HELD = 2**21


class Sorter:
    """Holds each tag back until no earlier one may follow."""

    def __init__(self, settings: TagFormat) -> None:
        self._settings, self.slack = settings, round(1e3 * settings.unsorted_ns)
        self._times: Times = np.zeros(0, np.int64)
        self._channels: Channels = np.zeros(0, np.int16)
        self.dropped = 0
        """How many duplicates were left out."""

    @property
    def latest(self) -> int | None:
        return int(self._times[-1]) if len(self._times) else None

    def push(self, new_times: Times, new_channels: Channels, places: Places) -> tuple[Times, Channels]:
        """Take at least one tag, and give those whose place is now certain."""
        times, channels = np.concatenate([self._times, new_times]), np.concatenate([self._channels, new_channels])
        if not (times[1:] > times[:-1]).all():
            if (times[1:] < times[:-1]).any():
                self._check_order(times, places)
                order = np.argsort(times, kind="stable")
                times, channels = times[order], channels[order]
            if len(copies := _copies(times, channels)):
                if self._settings.duplicates == "refuse":
                    time, channel = times[copies[0]], channels[copies[0]]
                    rows = np.flatnonzero((new_times == time) & (new_channels == channel))
                    raise places.refusal(
                        int(rows[min(1, len(rows) - 1)]),
                        f"channel {channel} already has a tag at {time} ps, and one click must not count twice. If the "
                        'tagger repeats tags, set [sifting.tags] duplicates = "drop".',
                    )
                self.dropped += len(copies)
                times, channels = np.delete(times, copies), np.delete(channels, copies)
        ready = int(np.searchsorted(times, int(times[-1]) - self.slack))
        if len(times) - ready > MOST_HELD:
            cause = (
                f"over the limit of {MOST_HELD:,} tags lie within [sifting.tags] unsorted_ns. Lower it, or check unit."
            )
            raise places.refusal(len(new_times) - 1, cause)
        self._times, self._channels = times[ready:], channels[ready:]
        return times[:ready], channels[:ready]

    def rest(self) -> tuple[Times, Channels]:
        return self._times, self._channels

    def _check_order(self, times: Times, places: Places) -> None:
        early = np.maximum.accumulate(times) - times
        if (refused := early > self.slack).any():
            row = int(refused.argmax())
            raise places.refusal(
                row - len(self._times),
                f"this tag is {early[row] / 1e3:,.3f} ns earlier than one before it, and [sifting.tags] unsorted_ns "
                f"allows {self._settings.unsorted_ns:g}. Sort the tags by time, or if the counter wraps, give "
                "counter_bits.",
            )


def _copies(times: Times, channels: Channels) -> NDArray[np.intp]:
    """Among sorted tags, the places of those with the time and the channel of an earlier one."""
    ties = np.flatnonzero(times[1:] == times[:-1])
    tied = np.union1d(ties, ties + 1)
    tied = tied[np.lexsort((channels[tied], times[tied]))]
    return np.sort(tied[1:][(np.diff(times[tied]) == 0) & (np.diff(channels[tied]) == 0)])
