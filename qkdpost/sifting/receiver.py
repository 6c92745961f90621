"""The receiver's half: it has the time tags, announces its detections, and keeps its bits."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from qkdpost.config import BASES
from qkdpost.model.tags import Lost, Tags
from qkdpost.sifting import refusals
from qkdpost.sifting.alignment import OPENING, Aligner, Place
from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.buffer import Piece, TagBuffer
from qkdpost.sifting.evidence import refuse_other_wiring
from qkdpost.sifting.gates import BETWEEN, PULSE_SHIFT, Gated, gated, marks_of, with_random_bits
from qkdpost.sifting.guards import MemoryWatch, SharedWatch, SlipWatch, short_hold_off
from qkdpost.sifting.history import ClockHistory, Histogram
from qkdpost.sifting.messages import CROSS, Announcement, Greeting, Outcomes, Reply, Request
from qkdpost.sifting.pattern import PulseFile, SwitchFile
from qkdpost.sifting.setup import Bytes, Flags, Integers, Setup, wrapped
from qkdpost.sifting.summary import Fates
from qkdpost.sifting.sync import SyncClock
from qkdpost.sifting.tracking import Tracker

_BATCH = 100_000
"""The clicks from which an announcement is made."""
_MOST_RECORDS = 4096
"""In one announcement."""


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
        self._pulses = min(greeting.pulses or math.inf, bases.length if bases and not bases.cyclic else math.inf)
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
        self._announced = False

    def detections(self) -> Iterator[Detections]:
        """Raises a SiftingError where the run cannot be aligned, or contradicts its settings."""
        setup, buffer, sample = self._setup, self.buffer, None

        def on_silence(times: Integers, detectors: Bytes) -> None:
            refusals.check_period(setup, times, detectors)

        for lock in (SyncClock(setup, buffer) if setup.sifting.sync else Tracker(setup, buffer, on_silence)).locks():
            while opening := _opening(lock):
                sample = sample or _clicks_of(opening)
                try:
                    place = self.aligner.place(opening, *self.history.predict(opening[0]))
                except SiftingError as error:
                    if error.blunder == Blunder.OTHER_PATTERN:  # a multiple of the true period locks as well
                        on_silence(*_clicks_of(opening))
                    raise
                if place:
                    yield from self._sift(opening[0], chain(opening, lock), place)
                elif not setup.sifting.sync:
                    self.lit_unplaced += sum(len(piece.times) for piece in opening)
        self.fates.unplaced += buffer.clicks - sum(vars(self.fates).values())
        if not self._announced:
            raise refusals.nothing_sifted(setup, buffer, sample, placed=self.history.locks > 0)

    @property
    def progress(self) -> float | None:
        """The fraction of the tags that has been dealt with, if that is known."""
        read = self.buffer.progress
        return read and read * sum(vars(self.fates).values()) / max(self.buffer.clicks, 1)

    def _sift(self, head: Piece, pieces: Iterable[Piece], place: Place) -> Iterator[Detections]:
        setup, delays = self._setup, self.aligner.delays
        self.history.begin_lock(head, place.offset)
        # Any detector may have clicked unseen just before the lock began, so one hold-off is dropped.
        begin = head.begin - delays.min() + setup.hold_off + setup.gate / 2 * bool(setup.hold_off)
        first = max(head.base + place.offset + math.ceil(begin - 1e-3), place.counts_from, setup.preamble, self._next)
        marks, far, counted, waiting = list[Integers](), list[Integers](), -(2**58), 0
        recentring = self.aligner.recentring
        for piece, is_final in _with_last(map(recentring.of, pieces) if recentring else pieces):
            self.history.add(piece, place.offset)
            if self._shared:
                self._shared.add(piece, delays)
            base = piece.base + place.offset
            positions = piece.positions - (delays * (1 + self.history.rate_error)).take(piece.detectors)
            errors = wrapped(positions)
            self.histogram.add(errors, piece.detectors)
            marks.append(marks_of(setup, base, positions, piece.detectors))
            far.append(marks[-1].compress(np.abs(errors) > 1 / 4) >> PULSE_SHIFT)
            waiting += len(errors)
            # Every click before the gate of `observed` has come, on the latest detector too.
            observed = base + math.floor(piece.end - delays.max() + setup.gate / 2)
            if not (is_final or waiting >= _BATCH):
                continue
            stop = observed if is_final else observed - setup.held - 2
            if piece.is_last:
                stop = base + math.floor(piece.end - delays.min() + setup.gate / 2) + 1
            ordered, stop = np.concatenate(marks), int(min(stop, self._pulses))
            ordered.sort(kind="stable")
            for end in self._ends(first, stop):
                found = self._announce(gated(setup, ordered, first, end, observed), first, end, np.concatenate(far))
                since = (found.times - base - piece.end) * setup.period
                yield found._replace(times=piece.end_time + since.astype(np.int64))
                self._count_fates(ordered, counted, first, end)
                first = counted = self._next = end
            done = 2**58 if is_final else observed - setup.held - 2
            self._count_uncounted(ordered, counted, done, first)
            counted = max(counted, done)
            marks = [ordered[ordered.searchsorted(min(done, 2**57) - setup.held - 2 << PULSE_SHIFT) :]]
            far, waiting = [(late := np.concatenate(far)).compress(late >= counted)], 0

    def _ends(self, first: int, stop: int) -> list[int]:
        """Where the announcements of some pulses end."""
        return [*range(first, stop, _MOST_RECORDS * self._setup.record_pulses)[1:], stop] if first < stop else []

    def _announce(self, found: Gated, first: int, stop: int, far: Integers) -> Detections:
        """Their times are still in pulses."""
        setup, lowest, highest = self._setup, found.lowest, found.highest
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
        self.fates.held_off -= found.clicks
        records = -(-len(states) // setup.record_detections)
        cuts = found.pulses[np.arange(1, records) * len(states) // max(records, 1)]
        edges = np.unique(np.concatenate([np.arange(first, stop, setup.record_pulses), cuts, [stop]]))
        announcement = Announcement(edges, found.live, found.pulses, bases)
        self._announced = True
        return Detections(announcement, states, found.followed, far.compress((far >= first) & (far < stop)), edges)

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

    def _count_fates(self, marks: Integers, counted: int, first: int, stop: int) -> None:
        """Count the clicks of some announced pulses, and those before them from pulse `counted` on."""
        low, middle, high = marks.searchsorted(np.array([counted, first, stop]) << PULSE_SHIFT).tolist()
        outside = int(np.count_nonzero(marks[middle:high].astype(np.uint8) & BETWEEN))
        self.fates.published += middle - low
        self.fates.outside_gates += outside
        self.fates.held_off += high - middle - outside

    def _count_uncounted(self, marks: Integers, counted: int, done: int, first: int) -> None:
        """Count the clicks from pulse `counted` to `done`, which no announcement covers."""
        edges = np.array([counted, first, min(self._pulses, 2**58), done], np.int64).clip(counted, max(done, counted))
        low, middle, end, high = marks.searchsorted(edges << PULSE_SHIFT).tolist()
        self.fates.published += min(middle, end) - low
        self.fates.past_pattern += high - end
        inside = int(np.count_nonzero(marks[end:high] & BETWEEN == 0))
        self.lit_past_pattern += round(inside - self._setup.gate * (high - end) * (self._setup.gate < 1))


def _opening(lock: Iterator[Piece]) -> list[Piece]:
    """A lock's next pieces, with enough clicks to place it."""
    pieces, clicks = [], 0
    while clicks < OPENING and (piece := next(lock, None)):
        pieces.append(piece)
        clicks += len(piece.times)
    return pieces


def _clicks_of(pieces: list[Piece]) -> tuple[Integers, Bytes]:
    return np.concatenate([piece.times for piece in pieces]), np.concatenate([piece.detectors for piece in pieces])


def _with_last(pieces: Iterable[Piece]) -> Iterator[tuple[Piece, bool]]:
    """Each piece, and whether it is the last."""
    previous = None
    for piece in pieces:
        if previous:
            yield previous, False
        previous = piece
    if previous:
        yield previous, True
