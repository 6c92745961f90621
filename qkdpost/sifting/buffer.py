"""The tags that the clock is working on."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qkdpost.model.tags import Lost, Tags
from qkdpost.sifting.setup import Bytes, Floats, Integers, Setup

SYNC, _OTHER = 4, 5
"""The sync channel is numbered as one more detector."""
_SAMPLE = 2**16
_MOST_CHANNELS = 16


class Piece(NamedTuple):
    """Clicks over some time in which the clock is known. Positions are in periods from the middle of pulse `base`.

    A lock is a series of pieces that follow one another without a gap, and number their pulses alike.
    """

    times: Integers
    detectors: Bytes
    base: int
    positions: Floats
    """With no delay taken off."""
    begin: float
    end: float
    begin_time: int
    end_time: int
    is_last: bool = False
    """Whether the input ends with it."""


class TagBuffer:
    """One unbroken stretch of tags at a time, numbered from its start, with those of other channels left out."""

    def __init__(self, setup: Setup, tags: Iterable[Tags | Lost]) -> None:
        self._items = iter(tags)
        self._detectors = np.full(2**16, _OTHER, np.uint8)
        self._detectors[list(setup.channels)] = range(len(setup.channels))
        if setup.sifting.sync:
            self._detectors[setup.sifting.sync.channel] = SYNC
        self._times, self._kinds = np.empty(0, np.int64), np.empty(0, np.uint8)
        self.first, self._open = 0, True
        self.ended = False
        """Whether the input has no more."""
        self.latest = 0
        """The time of the last tag that was read, of any channel."""
        self.progress: float | None = None
        self.tags = self.others = self.syncs = 0
        self.other_channels: set[int] = set()
        """Some of those that the config does not name."""
        self.lost: list[Lost] = []
        """The first few."""
        self.losses = 0

    @property
    def stop(self) -> int:
        return self.first + len(self._times)

    @property
    def clicks(self) -> int:
        return self.tags - self.others - self.syncs

    def stretches(self) -> Iterator[None]:
        """Yield once for each unbroken stretch. What is left of the one before is dropped."""
        while not self.ended:
            self.first, self._times, self._kinds, self._open = 0, self._times[:0], self._kinds[:0], True
            yield
            while self.reach(self.stop + 1) > self.first:
                self.discard(self.stop)

    def reach(self, stop: int) -> int:
        """Read on until the tags before `stop` are here. Returns `stop`, or the stretch's end if that comes first."""
        parts, have = [(self._times, self._kinds)], self.stop
        while have < stop and self._open:
            item = next(self._items, None)
            if isinstance(item, Tags):
                parts.append(self._own(item))
                have += len(parts[-1][0])
            else:
                self._open, self.ended = False, item is None
                self.losses += item is not None
                self.lost += [item] if item and len(self.lost) < _MOST_CHANNELS else []
        if len(parts) > 1:
            self._times, self._kinds = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        return min(stop, have)

    def _own(self, tags: Tags) -> tuple[Integers, Bytes]:
        times, kinds = tags.times, self._detectors.take(tags.channels)
        self.tags, self.progress = self.tags + len(times), tags.progress
        self.latest = int(times[-1]) if len(times) else self.latest
        self.syncs += int(np.count_nonzero(kinds == SYNC))
        if (other := kinds == _OTHER).any():
            if self.others < _SAMPLE:
                self.other_channels.update(np.unique(tags.channels[other][:_SAMPLE])[:_MOST_CHANNELS].tolist())
            self.others += int(np.count_nonzero(other))
            return times[~other], kinds[~other]
        return times, kinds

    def window(self, first: int, stop: int, most: int | None = None) -> tuple[Integers, Bytes]:
        """The times and detectors of some tags, or of at most so many that are evenly spread among them."""
        rows = slice(first - self.first, stop - self.first, max(-((first - stop) // most), 1) if most else 1)
        return np.ascontiguousarray(self._times[rows]), self._kinds[rows]

    def time(self, tag: int) -> int:
        return int(self._times[tag - self.first])

    def discard(self, stop: int) -> None:
        """Forget the tags before this one."""
        if (count := stop - self.first) > 0:
            self.first, self._times, self._kinds = stop, self._times[count:], self._kinds[count:]
