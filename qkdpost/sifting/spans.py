"""Cutting a placed lock into spans of pulses that can be announced, with the hold-off carried from one to the next."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.buffer import Piece
from qkdpost.sifting.gates import BETWEEN, PULSE_SHIFT, Gated, gated, marks_of
from qkdpost.sifting.history import Histogram
from qkdpost.sifting.setup import ROUND_PULSES, Floats, Integers, Setup, wrapped
from qkdpost.sifting.summary import Fates

ENDLESS = 2**57
"""Stands for no limit on a pulse's number, and still fits in a mark."""
_BATCH = 100_000
"""The clicks that are gathered for a span."""
_MOST_RECORDS = 4096
"""In one span."""


class Span(NamedTuple):
    first: int
    stop: int
    gated: Gated
    far: Integers
    """The pulses near which a click came over a quarter of a period from any."""


class Spans:
    """Takes a lock's pieces in order. No pulse before `first` counts, nor any from `limit` on.

    It enters the clicks in `histogram`, and in `fates` those that no live gate holds.
    """

    def __init__(self, setup: Setup, first: int, limit: int, fates: Fates, histogram: Histogram) -> None:
        self._setup, self._limit, self._fates, self._histogram = setup, limit, fates, histogram
        self.first = first
        """The next pulse to be announced."""
        self.lit_past_limit = 0.0
        """How many more clicks the gates past the limit hold than an even background would put there."""
        self._marks, self._far, self._waiting = list[Integers](), list[Integers](), 0
        self._entered = -ENDLESS
        """The clicks before this pulse have their fates."""

    def add(self, piece: Piece, offset: int, delays: Floats, *, is_final: bool) -> Iterator[Span]:
        setup, base = self._setup, piece.base + offset
        positions = piece.positions - delays.take(piece.detectors)
        errors = wrapped(positions)
        self._histogram.add(errors, piece.detectors)
        self._marks.append(marks_of(setup, base, positions, piece.detectors))
        self._far.append(self._marks[-1].compress(np.abs(errors) > 1 / 4) >> PULSE_SHIFT)
        self._waiting += len(errors)
        if self._waiting < _BATCH and not is_final:
            return
        # Every click before the gate of `observed` has come, on the latest detector too.
        observed = base + math.floor(piece.end - delays.max() + setup.gate / 2)
        if piece.is_last:  # the gate of the very last tag counts
            stop = base + math.floor(piece.end - delays.min() + setup.gate / 2) + 1
        else:
            # A piece ends at a click. Rounding keeps the announcement from showing that click's time and delay.
            stop = observed if is_final else observed - setup.held - 2
            stop = stop if stop >= self._limit else stop // ROUND_PULSES * ROUND_PULSES
        marks, far = np.concatenate(self._marks), np.concatenate(self._far)
        marks.sort(kind="stable")  # delays leave them nearly in order, which this kind of sort is quick on
        self._enter_fates(marks, stop, ENDLESS if is_final else stop)
        while self.first < min(stop, self._limit):
            first, self.first = self.first, min(stop, self._limit, self.first + _MOST_RECORDS * setup.record_pulses)
            found = gated(setup, marks, first, self.first, observed)
            self._fates.held_off -= found.clicks
            yield Span(first, self.first, found, far.compress((far >= first) & (far < self.first)))
        self._marks = [marks[marks.searchsorted(stop - setup.held - 2 << PULSE_SHIFT) :]]
        self._far, self._waiting = [far.compress(far >= stop)], 0

    def _enter_fates(self, marks: Integers, stop: int, done: int) -> None:
        """Take the clicks up to the pulse `done`. Those in the gates of a span all count as held off at first."""
        done = max(done, self._entered)
        first = min(self.first, self._limit)
        edges = np.array([self._entered, first, max(min(stop, self._limit), first), self._limit, done])
        low, begin, end, past, high = marks.searchsorted(edges.clip(self._entered, done) << PULSE_SHIFT).tolist()
        between = marks.astype(np.uint8) & BETWEEN
        outside, dark = int(np.count_nonzero(between[begin:end])), int(np.count_nonzero(between[past:high]))
        self._fates.published += begin - low
        self._fates.outside_gates += outside
        self._fates.held_off += end - begin - outside
        self._fates.past_pattern += high - past
        self.lit_past_limit += (high - past) * (1 - self._setup.gate % 1) - dark
        self._entered = done
