"""Where each lock lies in the pattern, and from which pulse on it may count.

Pulses that chose among offsets never count, since an adversary could otherwise have those with errors thrown away.
At the start, the preamble or the sync channel proposes the offset. Later pulses that merely confirm it do count.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.buffer import Piece
from qkdpost.sifting.delays import Arrivals, Recentring, arrivals_of, delays_for
from qkdpost.sifting.evidence import log_odds, refuse_other_wiring
from qkdpost.sifting.messages import Greeting, Request
from qkdpost.sifting.placing import SURE, Clicks, Match, Placer
from qkdpost.sifting.refusals import check_period, other_pattern
from qkdpost.sifting.setup import FURTHEST, MOST_RATE_ERROR, Bytes, Floats, Integers, Setup, wrapped

OPENING = 2**15
"""So many of a lock's first clicks measure the delays, and find its place."""
_ENOUGH = 1024
"""If so many clicks, or four locks, fit nowhere in the pattern before any does, the run is refused at once."""
_WANDER = 5e-6
"""How far the rate may change, unseen, while sync tags are missing."""


class Place(NamedTuple):
    offset: int
    """What to add to the lock's pulse numbers."""
    counts_from: int


class Aligner:
    """Places one lock after another."""

    def __init__(
        self,
        setup: Setup,
        greeting: Greeting,
        ask: Callable[[Request], Bytes],
        switch: Callable[[int, int], Bytes] | None,
    ) -> None:
        self._setup, self._greeting = setup, greeting
        self._placer = Placer(setup, ask, switch, repeats=greeting.repeats)
        self.delays = np.zeros(len(setup.channels))
        """In periods. They are fixed once a lock has been placed."""
        self.arrivals: Arrivals | None = None
        """The peaks in the first lock that was placed."""
        self.evidence = 0.0
        """The nats for that lock's place."""
        self.doubtful: list[int] = []
        """The detectors whose whole periods of delay are a guess."""
        self.seen = np.zeros((4, setup.no_pulse + 1), np.int64)
        self.sent = self._placer.sent
        """That lock's published clicks, and the symbols of the pulses about them."""
        self.phase = 0
        """With sync, the whole periods by which its tags come later than the pulses of the same number."""
        self._misfits = 0
        self.recentring: Recentring | None = None

    def place(self, pieces: list[Piece], predicted: float | None, unseen: float) -> Place | None:
        """Place a lock by its opening. Earlier locks may have `predicted` its offset, across `unseen` pulses."""
        if predicted is None:
            return self._first(pieces)
        sync, expected = self._setup.sifting.sync, round(predicted)
        if sync:
            nearest = round((predicted - self.phase) / sync.every) * sync.every + self.phase
            if abs(predicted - nearest) < sync.every / 100 and _WANDER * unseen < sync.every / 2:
                return Place(nearest, 0)
        if not (clicks := self._clicks(*_sample(self._setup, pieces))):
            return None
        placer, reach = self._placer, int(min(4096 + 3 * MOST_RATE_ERROR * unseen, FURTHEST))
        if not placer.is_sure(match := placer.near(clicks, expected)):
            match = placer.wide(clicks, expected, reach, reach)
        return Place(match.offsets[0], placer.published) if placer.is_sure(match) else None

    def is_lit(self, pieces: list[Piece]) -> bool:
        """Whether a lock's clicks show pulses. With sync, there is a lock even in the dark."""
        return bool(arrivals_of(*_sample(self._setup, pieces)[1:], len(self.delays)).seen.any())

    def _first(self, pieces: list[Piece]) -> Place | None:
        setup, placer, sync = self._setup, self._placer, self._setup.sifting.sync
        base, positions, detectors = _sample(setup, pieces)
        arrivals = arrivals_of(positions, detectors, len(setup.channels))
        is_lit = arrivals.seen.any()
        if not is_lit and (len(positions) >= _ENOUGH or not sync):
            return None
        self.delays, anchor = delays_for(setup, arrivals), int(arrivals.clicks.argmax())
        placer.allow_shifts(self.delays if setup.given_delays is None else None, anchor)
        clicks = self._clicks(base, positions, detectors)
        match = Match((0,) * len(self.delays), 0.0, 0.0, ())  # the word of a sync channel
        if clicks and not sync:
            match = placer.wide(clicks, *self._range(clicks, setup.preamble), in_preamble=True)
        proposed = match.offsets
        if clicks and is_lit and not placer.is_sure(match, of_delays=True):
            match = placer.near(clicks, proposed[anchor])
            if not placer.is_sure(match):
                check_period(setup, *clicks_of(pieces))  # a fraction of the true period gives a lock as well
                match = placer.wide(clicks, *self._range(clicks, FURTHEST))
                match = placer.refined(clicks, match) if placer.is_sure(match) else match
        if not placer.is_sure(match):
            if not sync or (clicks and self._contradict(clicks, proposed)):
                if clicks and is_lit:
                    self._diagnose(clicks)
                return None
            match = Match(proposed, 0.0, 0.0, ())
        if clicks:
            self.seen, self.sent = placer.seen(clicks, match.offsets), placer.sent
            refuse_other_wiring(setup, self.seen, self.sent)
        offset = match.offsets[anchor]
        self.delays += offset - np.array(match.offsets)
        self.arrivals, self.evidence = arrivals, match.evidence
        if sync:
            self.phase = (offset + sync.every // 2) % sync.every - sync.every // 2
            self.recentring = Recentring(setup, self.delays, arrivals.peak) if is_lit else None
        self.doubtful = [detector for detector, margin in enumerate(match.margins) if margin < SURE / 4]
        placer.allow_shifts(None, anchor)
        return Place(offset, setup.preamble if match.offsets == proposed else placer.published)

    def _contradict(self, clicks: Clicks, offsets: tuple[int, ...]) -> bool:
        """Whether clicks speak against some offsets. Too few of them, or too plain a pattern, say nothing."""
        seen = self._placer.seen(clicks, offsets)
        evidence = (seen * log_odds(self._setup, self._placer.sent, 0.5)).sum()
        return bool(evidence < (-1 if len(clicks.pulses) >= _ENOUGH / 4 else -SURE / 3))

    def _range(self, clicks: Clicks, furthest: int) -> tuple[int, int, int]:
        """The offset at which the lock starts with pulse 0, and how far below and above it to look."""
        above = min(furthest, FURTHEST, self._greeting.pulses or furthest)
        lead = int(clicks.pulses[: 32 + 1][-1] - clicks.pulses[0]) + 4096
        return 0 if self._setup.sifting.sync else -int(clicks.pulses[0]), lead, above

    def _clicks(self, base: int, positions: Floats, detectors: Bytes) -> Clicks | None:
        """The clicks within gates, from where the light begins."""
        positions = positions - self.delays.take(detectors)
        errors, half = np.abs(wrapped(positions)), min(self._setup.gate / 2, 1 / 4)
        far = errors > 1 / 4
        if self._setup.sifting.sync and far.any():  # sync tags may well come before any light does
            weight = min((len(far) / far.sum()) / 2, 2)
            start = int(np.append(0, np.where(far, -weight, 1).cumsum()).argmin())
            positions, detectors, errors, far = positions[start:], detectors[start:], errors[start:], far[start:]
        if not (inside := errors <= half).any():
            return None
        pulses = np.rint(positions[inside]).astype(np.int64) + base
        order = pulses.argsort(kind="stable")
        background = min(0.04 + 4 * half * far.sum() / inside.sum(), 0.9)
        return Clicks(pulses[order], detectors[inside][order], float(background))

    def _diagnose(self, clicks: Clicks) -> None:
        """Raise the cause of a failure, if these clicks show it. The intensities find the place whatever the wiring."""
        placer = self._placer
        match = placer.wide(clicks, *self._range(clicks, FURTHEST // 8), by_state=False)
        if placer.is_sure(match):
            refuse_other_wiring(self._setup, placer.seen(clicks, match.offsets), placer.sent)
        self._misfits += max(len(clicks.pulses), _ENOUGH // 4)
        if self._misfits >= _ENOUGH:
            raise other_pattern(self._setup)


def clicks_of(pieces: list[Piece]) -> tuple[Integers, Bytes]:
    """The times and the detectors of some pieces' first clicks."""
    times, detectors = zip(*((piece.times, piece.detectors) for piece in pieces), strict=True)
    return np.concatenate(times)[:OPENING], np.concatenate(detectors)[:OPENING]


def _sample(setup: Setup, pieces: list[Piece]) -> tuple[int, Floats, Bytes]:
    """A base, and the positions from it and the detectors of some pieces' first clicks.

    Those within a hold-off may be afterpulses, with peaks of their own. They are left out if enough others remain.
    """
    base, detectors = pieces[0].base, clicks_of(pieces)[1]
    positions = np.concatenate([piece.positions + (piece.base - base) for piece in pieces])[:OPENING]
    alone = np.diff(positions, prepend=-np.inf) > setup.hold_off + setup.gate
    return (base, positions[alone], detectors[alone]) if 8 * alone.sum() > len(alone) else (base, positions, detectors)
