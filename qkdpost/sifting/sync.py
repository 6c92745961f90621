"""The clock from a sync channel.

Sync tags are numbered by the time between them, so missing ones do no harm, and a tag that fits no neighbour is passed
over. Short curves through many of them then average their jitter away. Each lock has pulse 0 at its first sync tag.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.buffer import SYNC, Piece, TagBuffer
from qkdpost.sifting.curves import FINE, MISFIT, USUAL, Curve, Regression
from qkdpost.sifting.setup import MOST_RATE_ERROR, Bytes, Flags, Integers, Setup

_BATCH, _LARGEST_BATCH = 2**17, 2**21
"""The tags that are taken at once. A batch grows until it has `_WANTED` sync tags."""
_WANTED = 64
_REMEMBERED, _FITTED = 4096, 2048
_SHORT_GAP = 8
"""Across more missing tags than this, the clock before the gap must predict the tag after it."""
_SPREADS = 12
"""An interval may be off by so many times the median deviation, which is eight standard deviations."""


class SyncClock:
    """Gives locks of pieces, as `Tracker` does."""

    def __init__(self, setup: Setup, buffer: TagBuffer) -> None:
        assert setup.sifting.sync
        self._setup, self._buffer, self._sync = setup, buffer, setup.sifting.sync
        self._spacing, self._tolerance = self._sync.every * setup.period, 0.0
        self._lock = 0
        self._ticks, self._numbers = np.empty(0, np.int64), np.empty(0, np.int64)
        """The times of the open lock's latest sync tags, and how many spacings each lies after its first."""
        self._clicks: tuple[Integers, Bytes] = np.empty(0, np.int64), np.empty(0, np.uint8)
        """Those of the batch that are not yet in a piece."""

    def locks(self) -> Iterator[Iterator[Piece]]:
        for _, pieces in groupby(self._pieces(), itemgetter(0)):
            yield (piece for _, piece in pieces)

    def _pieces(self) -> Iterator[tuple[int, Piece]]:
        buffer = self._buffer
        for _ in buffer.stretches():
            is_end = False
            while not is_end:
                size, ticks = _BATCH, np.empty(0, np.int64)
                while len(ticks) < _WANTED and size <= _LARGEST_BATCH and not is_end:
                    stop, size = buffer.reach(buffer.first + size), 2 * size
                    is_end = buffer.reach(stop + 1) == stop
                    times, kinds = buffer.window(buffer.first, stop)
                    ticks = times[is_tick := kinds == SYNC]
                self._clicks = times[~is_tick], kinds[~is_tick]
                yield from self._extend(ticks := self._sound(ticks))
                if is_end or not len(ticks):
                    yield from self._close(buffer.latest if is_end else int(times[-1]), is_end and buffer.ended)
                # The clicks after the last sync tag come again with the next batch.
                waiting = len(ticks) and not is_end
                buffer.discard(buffer.first + int(times.searchsorted(ticks[-1], "right")) if waiting else stop)

    def _sound(self, ticks: Integers) -> Integers:
        """The new sync tags that lie a whole number of spacings from a neighbour."""
        known, ticks = min(len(self._ticks), 2), np.append(self._ticks[-2:], ticks)
        self._measure(np.diff(ticks))
        sound = np.arange(len(ticks)) < known
        for lag in (1, 2):
            fits = self._fit_the_spacing(ticks[lag:] - ticks[:-lag])
            sound[lag:] |= fits
            sound[:-lag] |= fits
        ticks = ticks[sound]
        return ticks[np.diff(ticks, prepend=ticks[:1] - int(self._spacing)) > self._spacing / 2][known:]

    def _measure(self, intervals: Integers) -> None:
        """Set the spacing, and how far an interval may be from a multiple of it."""
        period, nominal = self._setup.period, self._sync.every * self._setup.period
        steps = np.rint(intervals / nominal)
        near = (steps >= 1) & (np.abs(intervals - steps * nominal) <= MOST_RATE_ERROR * intervals + max(period, 1000))
        near &= steps <= _SHORT_GAP
        if not self._tolerance and len(intervals) >= 4 and not (near & (steps == 1)).mean() >= 0.2:
            usual = float(np.median(intervals))
            raise SiftingError(
                f"the tags of the sync channel, {self._sync.channel}, are {usual:,.0f} ps apart, which is "
                f"{usual / period:,.6g} periods and not {self._sync.every:,}. Check [sifting] sync and period_ps.",
                Blunder.WRONG_PERIOD,
            )
        if near.sum() >= (_SHORT_GAP if self._tolerance else 1):
            self._spacing = float(np.median(intervals[near] / steps[near]))
            deviation = float(np.median(np.abs(intervals[near] - steps[near] * self._spacing)))
            self._tolerance = min(max(_SPREADS * deviation, period / 2), nominal / 3)

    def _fit_the_spacing(self, intervals: Integers) -> Flags:
        steps = np.rint(intervals / self._spacing)
        near = np.abs(intervals - steps * self._spacing) <= self._tolerance
        return np.asarray(near & (steps >= 1) & (steps <= _SHORT_GAP))

    def _extend(self, new: Integers) -> Iterator[tuple[int, Piece]]:
        """The pieces up to the last of some sync tags."""
        suspects = np.flatnonzero(
            ~self._fit_the_spacing(np.diff(new, prepend=np.append(self._ticks[-1:], new[:1])[:1]))
        )
        for first, stop in pairwise(sorted({0, *suspects.tolist(), len(new)})):
            steps = self._steps_to(int(new[first]))
            if steps is None:
                yield from self._close(int(new[first]) - 1, False)
            numbers = np.rint(np.diff(new[first:stop]) / self._spacing).astype(np.int64)
            numbers = np.append(self._numbers[-1] + steps if steps else 0, numbers).cumsum()
            self._ticks = np.append(self._ticks[-_REMEMBERED:], new[first:stop])
            self._numbers = np.append(self._numbers[-_REMEMBERED:], numbers)
            last = len(self._ticks) - 1
            for curve, begin, end in self._curves(max(last - (stop - first), 0), last, self._jitter()):
                yield self._piece(curve, begin, end)

    def _steps_to(self, tick: int) -> int | None:
        """How many spacings a sync tag lies after the lock's last, or None if that is in doubt."""
        if not len(self._ticks):
            return None
        interval = tick - int(self._ticks[-1])
        steps, spacing = round(interval / self._spacing), self._spacing
        if steps > _SHORT_GAP:
            earlier = int(self._numbers.searchsorted(self._numbers[-1] - 2 * steps))
            if earlier == len(self._ticks) - 1:
                return None
            spacing = (self._ticks[-1] - self._ticks[earlier]) / (self._numbers[-1] - self._numbers[earlier])
        return steps if abs(interval - steps * spacing) <= self._tolerance else None

    def _jitter(self) -> float:
        """That of the sync tags, in periods. Third differences hardly see the clock's drift."""
        ticks, numbers = self._ticks[-_REMEMBERED:], self._numbers[-_REMEMBERED:]
        lateness = ticks - ticks[0] - (numbers - numbers[0]) * self._spacing
        differences = np.abs(np.diff(lateness, 3)) if len(ticks) > 3 else np.zeros(1)
        return max(float(np.median(differences)) / (0.6745 * 20**0.5) / self._setup.period, self._setup.gate / 200)

    def _curves(self, first: int, last: int, jitter: float) -> Iterator[tuple[Curve, int, int]]:
        """Curves from one sync tag to another, with the times that each covers. A span is halved until one fits."""
        if first == last:
            return
        curve, misfit = self._fit(first, last)
        if misfit <= MISFIT * jitter**2 or last - first == 1:
            yield curve, int(self._ticks[first]), int(self._ticks[last])
        else:
            yield from self._curves(first, (first + last) // 2, jitter)
            yield from self._curves((first + last) // 2, last, jitter)

    def _fit(self, first: int, last: int) -> tuple[Curve, float]:
        """A curve through some sync tags and half as many on either side, and what it leaves unexplained."""
        margin = max((last - first) // 2, 2 if last - first == 1 else _SHORT_GAP // 2)
        low, high = max(first - margin, 0), min(last + margin, len(self._ticks) - 1)
        rows = np.linspace(low, high, min(high - low + 1, _FITTED)).round().astype(np.int64)
        times, pulses = self._ticks[rows], self._numbers[rows] * self._sync.every
        curve = Curve.steady(int(times[0]), self._spacing / self._sync.every)._replace(base=int(pulses[0]))
        curve = curve.about(int(times[0]), int(times[-1]))
        regression = Regression(curve.powers(times), curve.at(times) - (pulses - curve.base))
        degree = min(USUAL if last - first > 1 else FINE - 1, len(rows) - 1)
        return curve.less(regression.coefficients(degree)), regression.unexplained(degree)

    def _close(self, observed: int, is_last: bool) -> Iterator[tuple[int, Piece]]:
        """End the lock. Its clock holds until the next sync tag was due, and a little longer for late detectors."""
        if len(self._ticks) > 1:
            last = len(self._ticks) - 1
            curve, unexplained = self._fit(max(last - _WANTED, 0), last)
            if unexplained > MISFIT * self._jitter() ** 2:
                curve, _ = self._fit(last - 1, last)
            begin = int(self._ticks[-1])
            due = begin + int(self._spacing + (self._setup.hold_off + _SHORT_GAP) * self._setup.period)
            yield self._piece(curve, begin, min(due, observed) + 1, is_last and observed <= due)
        self._lock, self._ticks, self._numbers = self._lock + 1, self._ticks[:0], self._numbers[:0]

    def _piece(self, curve: Curve, begin: int, end: int, is_last: bool = False) -> tuple[int, Piece]:
        """The clicks up to a time. Those before `begin` are dropped only if the lock starts there."""
        times, detectors = self._clicks
        first = int(times.searchsorted(begin)) if begin == self._ticks[0] and not self._numbers[0] else 0
        stop = int(times.searchsorted(end, "right"))
        self._clicks = times[stop:], detectors[stop:]
        return self._lock, curve.piece(times[first:stop], detectors[first:stop], begin, end, is_last=is_last)
