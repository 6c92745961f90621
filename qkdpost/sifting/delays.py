"""Where in the period each detector's clicks arrive, from their times alone."""

import math
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.buffer import Piece
from qkdpost.sifting.curves import Peak
from qkdpost.sifting.setup import Bytes, Flags, Floats, Setup, wrapped

_EVIDENCE, _EVIDENCE_OF_ONE = 12.0, 5.0
"""The nats from which all clicks together show a peak, and from which one detector's then do."""
_STANDARD_ERRORS = 4
_MOST_ROUNDS = 100
_GROUP, _GROUPS = 256, 16
"""So many clicks give one correction to a sync channel's clock, and so many groups are taken at once."""
_BRIGHT, _THINNED = 0.02, 8
"""From so many clicks a pulse on, one in so many is enough for that."""


class Arrivals(NamedTuple):
    """In periods."""

    centres: Floats
    """Each detector's peak, from −1/2 to 1/2."""
    clicks: Floats
    """How many clicks each peak holds."""
    seen: Flags
    """Whether each is more than chance."""
    peak: Peak


def arrivals_of(positions: Floats, detectors: Bytes, count: int) -> Arrivals:
    """Fit a peak of one width to each of `count` detectors, over an even background."""
    angles = 2 * np.pi * wrapped(positions)
    real, imaginary = (np.bincount(detectors, part(angles), count) for part in (np.cos, np.sin))
    centres, total = np.arctan2(imaginary, real) / (2 * np.pi), max(len(positions), 1)
    peak = Peak(min(max(float(np.hypot(real, imaginary).sum()) / total, 0.05), 0.9), 1 / 8)
    for _ in range(_MOST_ROUNDS):
        errors = wrapped(angles / (2 * np.pi) - centres.take(detectors))
        weights = peak.weights(errors)
        clicks = np.bincount(detectors, weights, count).astype(float)
        centres = wrapped(centres + np.bincount(detectors, weights * errors, count) / (clicks + 1e-9))
        width = math.sqrt(weights @ np.square(errors) / max(clicks.sum() - count, 1))
        before, peak = peak, Peak(min(max(float(clicks.sum()) / total, 0.01), 0.99), min(max(width, 1e-4), 1 / 4))
        if abs(peak.width / before.width - 1) < 1e-3:
            break
    # Some place always suits a few clicks, so each detector pays for the choice of its own.
    shares = np.minimum(clicks / np.maximum(np.bincount(detectors, minlength=count), 1), 0.9).take(detectors)
    gains = np.log(Peak(1, peak.width).odds(errors) * shares + 1 - shares)
    evidence = np.bincount(detectors, gains, count) + math.log(2.5 * peak.width)
    seen = (evidence > _EVIDENCE_OF_ONE) & (np.maximum(evidence, 0).sum() > _EVIDENCE)
    return Arrivals(centres, clicks, seen, peak)


def delays_for(setup: Setup, arrivals: Arrivals) -> Floats:
    """What to take off each detector's positions, so that its pulses lie at whole numbers.

    Given delays fix only the differences. Measured ones may still be off by whole periods.
    """
    centres, clicks, seen, peak = arrivals
    given, sync = setup.given_delays, setup.sifting.sync is not None
    known = np.zeros(len(centres)) if given is None else given
    common = float(np.angle((clicks * seen) @ np.exp(2j * np.pi * (centres - known)))) / (2 * np.pi)
    if given is not None:
        is_chance = abs(common) < _STANDARD_ERRORS * peak.width / math.sqrt(max(float(clicks @ seen), 1))
        return given + (0.0 if sync and is_chance else _late(common))
    centres = np.where(seen, centres, common)
    return _late(centres) if sync else common + wrapped(centres - common)


class Recentring:
    """The light's path may drift against the sync's. This moves the clock wherever the clicks plainly show that."""

    def __init__(self, setup: Setup, delays: Floats, peak: Peak) -> None:
        self._delays, self._window = delays, min(max(4 * peak.width, setup.gate / 4), 1 / 4)
        self._shift = 0.0

    def of(self, piece: Piece) -> Piece:
        positions, before = piece.positions.copy(), self._shift
        stride = _THINNED if len(positions) > _BRIGHT * (piece.end - piece.begin) else 1
        for first in range(0, len(positions), size := _GROUP * _GROUPS * stride):
            own = positions[first : first + size]
            own -= self._shift
            errors = wrapped(own[::stride] - self._delays.take(piece.detectors[first : first + size : stride]))
            near = np.abs(errors) < self._window
            errors *= near
            starts = np.arange(0, max(len(errors) - _GROUP // 2, 1), _GROUP)
            sums, squares = np.add.reduceat(errors, starts), np.add.reduceat(errors * errors, starts)
            if (plain := np.square(sums) > _STANDARD_ERRORS**2 * squares).any():
                shifts = plain * sums / np.maximum(np.add.reduceat(near, starts, dtype=np.int64), 1)
                own -= shifts.repeat(np.diff(starts * stride, append=len(own)))
                self._shift += float(shifts[-4:].mean())
        return piece._replace(positions=positions, begin=piece.begin - before, end=piece.end - self._shift)


def _late(fraction: float | Floats) -> Floats:
    """From −1/4 to 3/4, since a detector is more often late than early."""
    return np.asarray((fraction + 0.25) % 1 - 0.25)
