"""Following the sender's clock from the times of the clicks, with no sync channel.

The clock is a series of short curves. Each is fitted to the clicks of its own piece and to as many on either side,
starting from what the curve before it predicts. Pieces grow while a parabola fits, and halve when it does not. Where
even the shortest piece no longer shows a peak, or the clicks pause, the lock ends, and the search begins again.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.buffer import Piece, TagBuffer
from qkdpost.sifting.curves import FINE, MISFIT, USUAL, Curve, Peak, Regression
from qkdpost.sifting.search import Sighting, find_pulses
from qkdpost.sifting.setup import ROUND_PULSES, Bytes, Floats, Integers, Setup, wrapped

_WINDOWS = (128, 512, 2048, 8192)
"""The numbers of clicks that are searched for pulses. The more background there is, the more it takes."""
_FEWEST_SEARCHED = 40
_LOOK_BACK = 3 * _WINDOWS[-1]
_SMALLEST, _LARGEST, _GROWTH = 24, 2**16, 1.3
"""The clicks in a piece."""
_FITTED = 2048
"""So many clicks fix a curve to a thirtieth of the jitter, so a longer window is thinned to these."""
_LOSS = 12.0
"""The fall in evidence, in nats, that ends a lock. Steady light does that less than once in 1e6 clicks."""
_PAUSE = 36.0
"""A pause of so many mean intervals does too, since the clock may have slipped unseen."""
_PATIENCE = 2**16


class Fit(NamedTuple):
    curve: Curve
    fine: Curve
    """With two more terms."""
    misfit: float
    """The χ² of those."""
    peak: Peak


class Tracker:
    """`on_silence` is shown a sample of clicks now and then while no pulses are found. It may raise an error."""

    def __init__(self, setup: Setup, buffer: TagBuffer, on_silence: Callable[[Integers, Bytes], None]) -> None:
        self._setup, self._buffer, self._on_silence = setup, buffer, on_silence
        self._narrowest = min(setup.gate / 50, 0.005)
        self._offsets: Floats | None = None
        """Each detector's place in the period. It is set once, so that every lock has the same origin."""
        self._peak = Peak(1.0, 1.0)
        self._interval = 1.0
        """The mean time between clicks, lately."""
        self._done = 0
        """The clicks before this one have been dealt with."""

    def locks(self) -> Iterator[Iterator[Piece]]:
        """Each lock must be taken to its end before the next."""
        for _ in self._buffer.stretches():
            self._done = 0
            while found := self._search():
                yield self._follow(*self._onset(*found))
                self._done = max(self._done, found[1] + _FEWEST_SEARCHED)  # or the same sighting could come forever

    def _search(self) -> tuple[Sighting, int, int] | None:
        """The next window of clicks that shows pulses."""
        buffer, start, period = self._buffer, self._done, self._setup.period
        stop, due = start, _PATIENCE
        while (further := buffer.reach(stop + _WINDOWS[0])) > stop:
            stop, is_end = further, buffer.reach(further + 1) == further
            for size in _WINDOWS:
                first = max(stop - size, start)
                is_due = (is_end or (stop - start) % size == 0) and stop - first >= _FEWEST_SEARCHED
                if is_due and (sighting := find_pulses(*buffer.window(first, stop), period)):
                    # The light may have begun within this window, and then the next is a better start.
                    following = buffer.reach(stop + size) == stop + size
                    better = following and find_pulses(*buffer.window(stop, stop + size), period)
                    return (better, stop, stop + size) if better else (sighting, first, stop)
            if self._offsets is None and (is_end or stop - start >= due):
                self._on_silence(*buffer.window(max(buffer.first, start), stop))
                due *= 2
            buffer.discard(stop - _LOOK_BACK)
        return None

    def _onset(self, sighting: Sighting, first: int, stop: int) -> tuple[Curve, int]:
        """Follow the pulses back to their first click. Returns the curve there, and that click."""
        buffer, curve = self._buffer, sighting.curve
        times, detectors = buffer.window(first, stop)
        is_new = self._offsets is None
        if self._offsets is None:
            self._offsets = sighting.offsets
        common = np.angle(np.exp(2j * np.pi * (sighting.offsets - self._offsets))[detectors].sum()) / (2 * np.pi)
        curve, self._peak = curve.less(np.array([common])), Peak(min(sighting.contrast, 0.9), 1 / 8)
        self._interval = max(float(np.median(np.diff(times))) / math.log(2), self._setup.period)
        for _ in range(8 + self._smallest() // 24):  # the more background, the more slowly this settles
            curve, _, _, self._peak = self._fit(first, stop, curve, degree=1 if stop - first < 500 else USUAL)
            if is_new:
                errors = self._errors(times, detectors, curve)
                weights = self._peak.weights(errors)
                self._offsets += np.bincount(detectors, weights * errors, 4) / (
                    np.bincount(detectors, weights, 4) + 0.1
                )
        running = np.append(0, self._evidence(first, stop, curve).cumsum())
        end = int((running - np.minimum.accumulate(running)).argmax())
        start, stop = first + int(running[: end + 1].argmin()), max(first + end, first + 2)

        floor, step = max(self._done, buffer.first), self._smallest()
        while start > floor:
            first = max(start - 2 * step, floor)
            backwards = np.append(0, self._evidence(first, start + 1, curve, backwards=True)[-2::-1].cumsum())
            gained = min(int(backwards[: _first_loss(backwards)].argmax()), step)
            start, stop = start - gained, min(stop, start - gained + 4 * step)
            curve = self._fit(start, stop, curve).curve
            if gained < step // 2:
                break
        return curve, min(start, stop - 1)

    def _follow(self, curve: Curve, start: int) -> Iterator[Piece]:
        buffer, place, size, begin = self._buffer, start, 0, self._buffer.time(start)
        while True:
            smallest = self._smallest()
            size = max(size, smallest)
            stop = buffer.reach(max(place + 2 * size, start + 3 * size))
            first = max(start, stop - 3 * size, buffer.first)
            fit = self._fit(first, stop, curve)
            lost = self._is_lost(place, stop, fit.fine)
            if size > smallest and (lost or fit.misfit > MISFIT):
                size //= 2
                continue
            if lost:
                yield self._last_piece(curve, start, place, stop, begin)
                return
            if fit.misfit > MISFIT:
                fit = self._fit(first, stop, fit.curve, degree=FINE)
            curve, self._peak = fit.curve, _between(self._peak, fit.peak, stop - first)
            self._interval = max((buffer.time(stop - 1) - buffer.time(first)) / (stop - first), self._setup.period)
            chosen, self._done = fit.fine if fit.misfit > MISFIT else curve, min(place + size, stop)
            is_end = buffer.reach(self._done + 1) == self._done
            end = self._end_after(self._done) if is_end else buffer.time(self._done)
            yield chosen.piece(*buffer.window(place, self._done), begin, end, is_last=is_end and buffer.ended)
            if is_end:
                return
            place, begin = self._done, end
            size = min(int(size * _GROWTH), _LARGEST) if fit.misfit < MISFIT / 2 else size
            buffer.discard(place - 2 * _LARGEST)

    def _last_piece(self, curve: Curve, start: int, place: int, stop: int, begin: int) -> Piece:
        """The clicks up to where the evidence for the pulses is highest."""
        buffer, end = self._buffer, place
        for _ in range(2):
            running = np.append(0, self._evidence(place, stop, curve).cumsum())
            end = max(place + int(running[: _first_loss(running)].argmax()), start + 1)
            curve = self._fit(max(start, end - 3 * self._smallest(), buffer.first), end, curve).curve
        self._done = end
        return curve.piece(*buffer.window(place, end), begin, max(self._end_after(end), begin))

    def _end_after(self, stop: int) -> int:
        """How long the clock holds after a lock's last click: a little while, but not past the next click."""
        buffer, setup = self._buffer, self._setup
        silent = buffer.time(stop) - 1 if buffer.reach(stop + 1) > stop else buffer.latest
        return min(
            silent, buffer.time(stop - 1) + int(self._interval + (setup.hold_off + 2 * ROUND_PULSES) * setup.period)
        )

    def _smallest(self) -> int:
        return min(int(_SMALLEST / max(self._peak.contrast, 0.05) ** 2), _WINDOWS[-1] // 2)

    def _errors(self, times: Integers, detectors: Bytes, curve: Curve) -> Floats:
        assert self._offsets is not None
        return wrapped(curve.at(times) - self._offsets.take(detectors))

    def _fit(self, first: int, stop: int, guess: Curve, degree: int = USUAL) -> Fit:
        """Fit with weights that favour the clicks near the pulses: first loosely, in case the guess is off."""
        times, detectors = self._buffer.window(first, stop, max(_FITTED, 3 * self._smallest()))
        curve = guess.about(int(times[0]), int(times[-1]))
        powers, start = curve.powers(times), self._errors(times, detectors, curve)
        (share, width), shift = self._peak, np.zeros(len(times))
        loosest = min(max(3 * width, 1 / 16), 1 / 5)
        # A long window has a good guess, or else is about to be halved.
        kernels = (
            (1.5 * width, width) if len(times) < stop - first else (loosest, math.sqrt(loosest * width), width, width)
        )
        for kernel in kernels:
            errors = wrapped(start - shift)
            weights = Peak(share, kernel).weights(errors)
            regression = Regression(powers, errors + shift, weights)
            usual = min(degree, int(weights.sum()) // 4)
            shift = regression.coefficients(usual) @ powers[: usual + 1]
        total, fine = float(weights.sum()), regression.coefficients(FINE)
        spread = math.sqrt(weights @ np.square(wrapped(start - fine @ powers)) / max(total - FINE - 1, 1))
        peak = Peak(min(max(total / len(times), 0.02), 0.99), min(max(spread, self._narrowest), 1 / 5))
        misfit = regression.unexplained(USUAL) / width**2 if total > 4 * FINE else 0.0
        usual_curve = curve.less(regression.coefficients(min(usual, USUAL)))
        return Fit(usual_curve, curve.less(fine) if total > 4 * FINE else usual_curve, misfit, peak)

    def _evidence(
        self, first: int, stop: int, curve: Curve, most: int | None = None, backwards: bool = False
    ) -> Floats:
        """What each click says for the pulses going on: by its place in the period, and by the time that it took."""
        times, detectors = self._buffer.window(first, stop, most)
        lenient = Peak(0.8 * self._peak.share, min(max(1.5 * self._peak.width, 1 / 40), 1 / 5))
        waits = np.diff(times, append=times[-1:]) if backwards else np.diff(times, prepend=times[:1])
        usual = self._interval * (stop - first) / max(len(times), 1)
        lateness = np.maximum(waits / usual - 6, 0) * (_LOSS / (_PAUSE - 6))
        return np.asarray(lenient.evidence(self._errors(times, detectors, curve)) - lateness)

    def _is_lost(self, first: int, stop: int, curve: Curve) -> bool:
        if np.diff(self._buffer.window(first, stop)[0]).max(initial=0) > _PAUSE * self._interval:
            return True
        running = np.append(0, self._evidence(first, stop, curve, max(_FITTED, 3 * self._smallest())).cumsum())
        return _first_loss(running) < len(running)


def _first_loss(running: Floats) -> int:
    """Where a running sum of evidence has first fallen too far below its highest, or else its length."""
    fallen = np.maximum.accumulate(running) - running > _LOSS
    return int(fallen.argmax()) if fallen.any() else len(running)


def _between(old: Peak, new: Peak, clicks: int) -> Peak:
    """A peak that has moved towards a new estimate, by as much as that can be trusted."""
    trust = clicks / (clicks + 300)
    return Peak(old.share + trust * (new.share - old.share), old.width + trust * (new.width - old.width))
