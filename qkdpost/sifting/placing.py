"""Finding which pulse of the pattern a lock's clicks belong to.

Each offset is scored by the evidence of the clicks for the published symbols, plus the log of a prior that sums to
at most 1. One is accepted from `SURE` nats on, so a pattern of another run passes less than once in e^SURE looks.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.sifting.evidence import log_odds
from qkdpost.sifting.messages import Request
from qkdpost.sifting.setup import ROUND_PULSES, Bytes, Floats, Integers, Setup

SURE = math.log(1e9)
_MARGIN = 10.0
"""The nats by which an offset, and each detector's whole periods of delay, must beat every rival."""
_FEWEST, _USUAL, _MOST = 32, 256, 4096
"""The numbers of clicks that a look takes, where there is little background."""
_NEAR, _BLOCK = 64, 2**20
"""The offsets on either side in a narrow look, and those that are scored at once in a wide one."""
_LONGEST = 2**26
"""The most pulses that the clicks of one look may span."""
_USUAL_DELAY_PS, _MOST_DELAY_PS, _MOST_SHIFT = 500, 10_000, 16

Scores = NDArray[np.float32]


class Clicks(NamedTuple):
    """Clicks within gates, in order."""

    pulses: Integers
    """As the lock numbers them."""
    detectors: Bytes
    background: float
    """The share of them that no pulse caused."""

    def first(self, count: int, span: int = _LONGEST) -> "Clicks":
        """As many as say what `count` would without background."""
        count = int(count * min((0.96 / (1 - self.background)) ** 2, 8))
        count = min(count, int(self.pulses.searchsorted(self.pulses[0] + min(span, _LONGEST), "right")))
        return Clicks(self.pulses[:count], self.detectors[:count], self.background)


class Match(NamedTuple):
    """The best offsets in one look."""

    offsets: tuple[int, ...]
    """What to add to each detector's pulse numbers."""
    evidence: float
    margin: float
    """Over the best other offset."""
    margins: tuple[float, ...]
    """Over each detector's best other delay."""


class Placer:
    """Asks the sender for symbols, and scores offsets by them."""

    def __init__(
        self,
        setup: Setup,
        ask: Callable[[Request], Bytes],
        switch: Callable[[int, int], Bytes] | None,
        *,
        repeats: bool,
    ) -> None:
        self._setup, self._ask, self._switch, self._repeats = setup, ask, switch, repeats
        self.published = setup.preamble
        """The pulses from this one on have not been asked for."""
        self.sent = np.zeros(setup.no_pulse + 1, np.int64)
        """How often each symbol came in the last request."""
        self._priors = np.zeros((len(setup.channels), 1))
        self._anchor = 0

    def allow_shifts(self, delays: Floats | None, anchor: int) -> None:
        """Let each detector's measured delay be off by whole periods, beside that of the `anchor`. None forbids it."""
        self._anchor, self._priors = anchor, np.zeros((len(self._setup.channels), 1))
        if delays is not None:
            most = min(math.ceil(_MOST_DELAY_PS / self._setup.period), _MOST_SHIFT)
            late = (delays - delays[anchor])[:, None] - np.arange(-most, most + 1)
            weights = (1 + (late * self._setup.period / _USUAL_DELAY_PS) ** 2) ** -2.0
            self._priors = np.log(weights / weights.sum(axis=1, keepdims=True))

    def is_sure(self, match: Match, *, of_delays: bool = False) -> bool:
        is_alone = self._repeats or match.margin >= _MARGIN
        return match.evidence >= SURE and is_alone and (not of_delays or min(match.margins) >= _MARGIN)

    def refined(self, clicks: Clicks, match: Match) -> Match:
        """A sure match, with as many more clicks as it takes to settle each detector's delay."""
        if self.is_sure(match, of_delays=True):
            return match
        closer = self.near(clicks, match.offsets[self._anchor], _USUAL)
        return closer if self.is_sure(closer) else match

    def near(self, clicks: Clicks, expected: int, count: int = _FEWEST) -> Match:
        """Look close to an offset, with more and more clicks until they decide."""
        while True:
            some = clicks.first(count)
            match = self._look(some, expected - _NEAR, expected + _NEAR, expected, 1)
            is_hopeless = count >= 2 * _FEWEST and match.evidence < 0
            if self.is_sure(match, of_delays=True) or is_hopeless or count >= _MOST or len(some.pulses) < count:
                return match
            count = count * 4 // 3

    def wide(
        self, clicks: Clicks, expected: int, below: int, above: int, *, in_preamble: bool = False, by_state: bool = True
    ) -> Match:
        """Look outwards from an offset, and stop at the first that is sure."""
        some = clicks.first(
            _USUAL if by_state else 2 * _USUAL, self._setup.preamble + below if in_preamble else _LONGEST
        )
        scale = max(int(some.pulses[-1] - some.pulses[0]) / len(some.pulses), _NEAR)
        matches = []
        for low, high in _outwards(expected, below, above, int(max(16 * scale, 2**14))):
            matches.append(self._look(some, low, high, expected, scale, in_preamble=in_preamble, by_state=by_state))
            if self.is_sure(matches[-1]):
                break
        return max(matches, key=lambda match: match.evidence)

    def seen(self, clicks: Clicks, offsets: tuple[int, ...]) -> Integers:
        """The clicks whose pulses have been published, counted by the state that they read and by their symbol."""
        pulses, detectors, _ = clicks.first(_MOST)
        pulses = pulses + np.take(offsets, detectors)
        known = (pulses >= 0) & (pulses < self.published)
        pulses, detectors, kinds = pulses[known], detectors[known], self._setup.no_pulse + 1
        if not len(pulses):
            return np.zeros((4, kinds), np.int64)
        cells = self._cells(first := int(pulses.min()), int(pulses.max()) + 1, self.published)[pulses - first]
        states = self._setup.states[cells // kinds, detectors].astype(np.int64)
        return np.bincount(states * kinds + cells % kinds, minlength=4 * kinds).reshape(4, kinds)

    def _cells(self, first: int, stop: int, limit: float) -> Bytes:
        """For some pulses: the symbol, plus the number of symbols where the switch was at Z. None is asked for from
        `limit` on."""
        setup, cells = self._setup, np.full(stop - first, self._setup.no_pulse, np.uint8)
        low, high = max(first, 0) // ROUND_PULSES * ROUND_PULSES, int(min(stop + -stop % ROUND_PULSES, limit))
        if max(first, 0) < high and stop > 0:
            symbols, start, end = self._ask(Request(low, high)), max(first, 0), min(stop, high)
            self.published = max(self.published, high)
            self.sent = np.bincount(symbols[:: len(symbols) // _BLOCK | 1], minlength=setup.no_pulse + 1)
            cells[start - first : end - first] = symbols[start - low : end - low]
            if self._switch:
                cells[start - first : end - first] += self._switch(start, end) * np.uint8(setup.no_pulse + 1)
        return cells

    def _look(
        self,
        clicks: Clicks,
        low: int,
        high: int,
        expected: int,
        scale: float,
        *,
        in_preamble: bool = False,
        by_state: bool = True,
    ) -> Match:
        """The best of the offsets from `low` to `high`. The prior has half its weight within `scale` of `expected`."""
        setup, reach, count = self._setup, self._priors.shape[1] // 2, high - low + 1
        first, stop = int(clicks.pulses[0]) + low - reach, int(clicks.pulses[-1]) + high + reach + 1
        cells = self._cells(first, stop, setup.preamble if in_preamble else math.inf)
        table = log_odds(setup, self.sent, clicks.background, by_state=by_state).astype(np.float32)
        distances = np.abs(np.arange(low - expected, high - expected + 1, dtype=np.float32)) + np.float32(scale)
        totals: Scores = np.log(scale / 2 / (distances * (distances + 1)))
        scores = []
        for detector, priors in enumerate(self._priors.astype(np.float32)):
            starts = clicks.pulses[clicks.detectors == detector] - clicks.pulses[0]
            scores.append(
                own := _correlation(table[setup.states[:, detector]].ravel(), cells, starts, count + 2 * reach)
            )
            best = own[reach : reach + count] + (0 if detector == self._anchor else priors[reach])
            for shift in range(len(priors)) if detector != self._anchor else ():
                np.maximum(best, own[shift : shift + count] + priors[shift], out=best)
            np.add(totals, best, out=totals)
        place = int(totals.argmax())
        evidence, totals[place] = float(totals[place]), -np.inf
        offsets, margins = [], []
        for detector, own in enumerate(scores):
            choices = own[place : place + 2 * reach + 1] + self._priors[detector]
            is_free = reach and detector != self._anchor and own.any()  # a silent detector has no delay to find
            offsets.append(low + place + (int(choices.argmax()) - reach if is_free else 0))
            margins.append(float(np.diff(np.sort(choices)[-2:])[0]) if is_free else math.inf)
        return Match(tuple(offsets), evidence, evidence - float(totals.max()), tuple(margins))


def _correlation(values: Scores, cells: Bytes, starts: Integers, count: int) -> Scores:
    """For each of `count` offsets, the sum over some clicks of the value of the cell that each meets."""
    totals = np.zeros(count, np.float32)
    whole = values[cells] if len(cells) < min(len(starts) * count, 8 * _BLOCK) else None
    for start in starts.tolist():
        totals += values.take(cells[start : start + count]) if whole is None else whole[start : start + count]
    return totals


def _outwards(centre: int, below: int, above: int, radius: int) -> Iterator[tuple[int, int]]:
    """Ranges of offsets, with both ends included, that cover those about a centre from the nearest on."""
    done = min(radius, _BLOCK // 2)
    yield centre - min(done, below), centre + min(done, above)
    while done < max(below, above):
        further = done + min(max(done // 8, radius), _BLOCK)
        if done < above:
            yield centre + done + 1, centre + min(further, above)
        if done < below:
            yield centre - min(further, below), centre - done - 1
        done = further
