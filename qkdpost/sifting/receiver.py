"""The receiver's half: it has the time tags, announces its detections, and keeps its bits."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from qkdpost.config import BASES
from qkdpost.model.tags import Lost, Tags
from qkdpost.sifting import refusals
from qkdpost.sifting.alignment import OPENING, Aligner, Place, clicks_of
from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.buffer import Piece, TagBuffer
from qkdpost.sifting.evidence import refuse_other_wiring
from qkdpost.sifting.gates import with_random_bits
from qkdpost.sifting.guards import MemoryWatch, SharedWatch, SlipWatch, short_hold_off
from qkdpost.sifting.history import ClockHistory, Histogram
from qkdpost.sifting.messages import CROSS, Announcement, Greeting, Outcomes, Reply, Request
from qkdpost.sifting.pattern import PulseFile, SwitchFile
from qkdpost.sifting.setup import Bytes, Flags, Integers, Setup
from qkdpost.sifting.spans import ENDLESS, Span, Spans
from qkdpost.sifting.summary import Fates
from qkdpost.sifting.sync import SyncClock
from qkdpost.sifting.tracking import Tracker


class Detections(NamedTuple):
    """An announcement, and what the receiver keeps back from it."""

    announcement: Announcement
    states: Bytes
    followed: Flags
    far: Integers
    """The pulses with a click far from their middle."""
    times: Integers
    """Roughly when each of the announcement's edges was, on the tagger's clock."""


def outcomes_of(setup: Setup, detections: Detections, reply: Reply) -> tuple[Outcomes, dict[int, Bytes]]:
    """What the receiver adds to the sender's reply, and the sifted bits of each basis that gives key."""
    (edges, _, pulses, bases), states, followed, *_ = detections
    sifted, test = reply.symbols >> 1 & 1 == bases, BASES.index(setup.protocol.test_basis)
    bits = {basis: states.compress(sifted & (bases == basis)) & 1 for basis in setup.key_bases}
    rows = np.flatnonzero(followed & sifted)
    cells = 2 * np.arange(len(edges) - 1).repeat(np.diff(pulses.take(rows).searchsorted(edges))) + bases.take(rows)
    counts = np.bincount(cells, minlength=2 * len(edges) - 2).reshape(-1, 2) * np.isin([0, 1], setup.key_bases)
    return Outcomes(states[:0] if setup.protocol.two_keys else states.compress(bases == test) & 1, counts), bits


class ReceiverHalf:
    """Take the announcement of each of its `detections` to the sender, and bring the replies to `conclude` in order.

    `ask` takes a request to the sender, and returns the answer. `bases` has the settings of a switch.
    """

    def __init__(
        self,
        setup: Setup,
        tags: Iterable[Tags | Lost],
        greeting: Greeting,
        ask: Callable[[Request], Bytes],
        bases: PulseFile | None = None,
    ) -> None:
        refusals.check_bases(setup, bases is not None)
        self._setup, self.greeting = setup, greeting
        self._switch = SwitchFile(bases) if bases else None
        self._pulses = min(greeting.pulses or ENDLESS, bases.length if bases and not bases.cyclic else ENDLESS)
        self.buffer = TagBuffer(setup, tags)
        self.aligner = Aligner(setup, greeting, ask, self._switch.read if self._switch else None)
        self.history, self.histogram, self.memory = ClockHistory(setup), Histogram(setup), MemoryWatch(setup)
        self.fates = Fates()
        self.followed = np.zeros(len(BASES), np.int64)
        self.seen = np.zeros_like(self.aligner.seen)
        """The announced detections, by the state that they read and by their pulse's symbol."""
        self.lit_past_pattern = self.lit_unplaced = 0
        """Clicks that keep to the pulses, and yet could not count."""
        self._shared = SharedWatch(setup) if setup.sifting.dead_time == "shared" else None
        self._slips: SlipWatch | None = None
        self._next = 0
        """The pulses before this one have been dealt with."""

    def detections(self) -> Iterator[Detections]:
        """Raises a SiftingError where the run cannot be aligned, or contradicts its settings."""
        setup, buffer, sample, locked = self._setup, self.buffer, None, False
        on_silence = partial(refusals.check_period, setup)
        for lock in (SyncClock(setup, buffer) if setup.sifting.sync else Tracker(setup, buffer, on_silence)).locks():
            while opening := _opening(lock):
                locked = True
                if place := self.aligner.place(opening, *self.history.predict(opening[0])):
                    yield from self._sift(opening[0], chain(opening, lock), place)
                elif self.aligner.is_lit(opening):
                    self.lit_unplaced += sum(len(piece.times) for piece in opening)
                    sample = sample or clicks_of(opening)
        self.fates.unplaced += buffer.clicks - sum(vars(self.fates).values())
        if not (self._next and buffer.clicks):
            raise refusals.nothing_sifted(setup, buffer, sample, locked=locked, placed=self.history.locks > 0)

    @property
    def progress(self) -> float | None:
        """The fraction of the tags that has been dealt with, if that is known."""
        read = self.buffer.progress
        return read and read * sum(vars(self.fates).values()) / max(self.buffer.clicks, 1)

    def _sift(self, head: Piece, pieces: Iterable[Piece], place: Place) -> Iterator[Detections]:
        setup, delays, recentring = self._setup, self.aligner.delays, self.aligner.recentring
        self.history.begin_lock(head, place.offset)
        # Any detector may have clicked unseen just before the lock began, so one hold-off is dropped.
        begin = head.begin - delays.min() + (setup.hold_off + setup.gate / 2 if setup.hold_off else -setup.gate / 2)
        first = max(head.base + place.offset + math.ceil(begin), place.counts_from, setup.preamble, self._next)
        spans = Spans(setup, first, self._pulses, self.fates, self.histogram)
        for piece, is_final in _with_last(map(recentring.of, pieces) if recentring else pieces):
            self.history.add(piece, place.offset)
            if self._shared:
                self._shared.add(piece, delays)
            for found in map(self._announce, spans.add(piece, place.offset, delays, is_final=is_final)):
                since = (found.times - piece.base - place.offset - piece.end) * setup.period
                yield found._replace(times=piece.end_time + since.astype(np.int64))
        self.lit_past_pattern += round(spans.lit_past_limit)

    def _announce(self, span: Span) -> Detections:
        """Their times are still in pulses."""
        setup, (first, stop, found, far) = self._setup, span
        lowest, highest = found.lowest, found.highest
        self.memory.add(found)
        memory = None if self.greeting.repeats else self.memory.finding()
        if memory and memory.is_dead and setup.sifting.dead_time != "ignored":
            raise SiftingError(short_hold_off(setup, memory), Blunder.SHORT_HOLD_OFF)
        states = with_random_bits(lowest, highest)
        if self._switch:
            states = setup.states[self._switch.at(found.pulses), states]
        bases = states >> 1
        bases[crossed := np.flatnonzero(lowest ^ highest > 1)] = CROSS
        # A pulse may hold any number of clicks. Those beyond the first are doubles, and a cross click takes two.
        self.fates.crossed += 2 * len(crossed)
        self.fates.doubled += found.clicks - len(states) - len(crossed)
        records = -(-len(states) // setup.record_detections)
        cuts = found.pulses[np.arange(1, records) * len(states) // max(records, 1)]
        edges = np.unique(np.concatenate([np.arange(first, stop, setup.record_pulses), cuts, [stop]]))
        self._next = stop
        return Detections(Announcement(edges, found.live, found.pulses, bases), states, found.followed, far, edges)

    def conclude(self, detections: Detections, reply: Reply) -> tuple[Outcomes, dict[int, Bytes]]:
        """`outcomes_of`, with a check on what the reply shows of the wiring and of the clock."""
        setup, ((_, _, pulses, bases), states, _, far, _) = self._setup, detections
        outcomes, bits = outcomes_of(setup, detections, reply)
        self.followed += outcomes.followed.sum(axis=0)

        symbols = reply.symbols.copy()
        symbols[np.flatnonzero(bases == CROSS)] = setup.no_pulse
        kinds = self.seen.shape[1]
        self.seen += np.bincount(states * np.int16(kinds) + symbols, minlength=self.seen.size).reshape(4, kinds)
        refuse_other_wiring(setup, self.seen + self.aligner.seen, self.aligner.sent)
        self._slips = self._slips or SlipWatch(setup, self.aligner.sent)
        self._slips.add(pulses, states, symbols, far)

        key, kept = sum(map(len, bits.values())), int(np.count_nonzero(reply.symbols >> 1 & 1 == bases))
        self.fates.key += key
        self.fates.test += kept - key
        self.fates.other_basis += int(np.count_nonzero(bases != CROSS)) - kept
        return outcomes, bits


def _opening(lock: Iterator[Piece]) -> list[Piece]:
    """A lock's next pieces, with enough clicks to place it."""
    pieces, clicks = [], 0
    while clicks < OPENING and (piece := next(lock, None)):
        pieces.append(piece)
        clicks += len(piece.times)
    return pieces


def _with_last(pieces: Iterable[Piece]) -> Iterator[tuple[Piece, bool]]:
    """Each piece, and whether it is the last."""
    previous = None
    for piece in pieces:
        if previous:
            yield previous, False
        previous = piece
    if previous:
        yield previous, True
