"""The sender's half: it has the pulse pattern, and answers the receiver."""

import hashlib
from itertools import pairwise

import numpy as np

from qkdpost.config import BASES
from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.messages import Announcement, Greeting, Reply, Request
from qkdpost.sifting.pattern import PulseFile, translated
from qkdpost.sifting.setup import Bytes, Integers, Setup, state_name
from qkdpost.support.errors import InputError

_STRETCH = 2**19
"""So many pulses are read at once. They stay in the processor's cache while they are counted."""
_NAMED_BY = 4096
_MISSED = 64
"""A state is not in the pattern if it never comes while the other of its basis comes so often."""


class SenderHalf:
    """Its methods give what may be sent, and beside that the key bits, which stay here."""

    def __init__(self, setup: Setup, pattern: PulseFile) -> None:
        self._setup, self._pattern = setup, pattern
        self._table = _code_table(setup)
        self._next = setup.preamble
        if not pattern.cyclic and pattern.length <= setup.preamble:
            raise SiftingError(
                f"{pattern.path}: its {pattern.length:,} pulses end within the preamble of {setup.preamble:,}. Lower "
                "[sifting] preamble_pulses, or if the pattern is played again and again, set pattern_repeats = true.",
                Blunder.NOTHING_LEFT,
            )
        last = self._codes(max(pattern.length - _STRETCH, 0 if pattern.cyclic else setup.preamble), pattern.length)
        self._refuse_three_states(last)
        # The name rests on nothing secret. Two siftings of one run share it, so they cannot both be counted.
        name = hashlib.sha256(translated(last[-_NAMED_BY:], setup.disclosed).data).hexdigest()[:16]
        repeats = pattern.cyclic or pattern.recurs(setup.preamble)
        self.greeting = Greeting(f"sift-{name}", None if pattern.cyclic else pattern.length, repeats)

    def publish(self, request: Request) -> Bytes:
        """The symbols of some pulses. Past the preamble they say no more than a `Reply` does."""
        setup, symbols = self._setup, np.full(request.stop - request.first, self._setup.no_pulse, np.uint8)
        stop = min(request.stop, self.greeting.pulses or request.stop)
        for start in range(max(request.first, 0), stop, _STRETCH):
            codes, whole = self._codes(start, min(start + _STRETCH, stop)), max(setup.preamble - start, 0)
            own = symbols[start - request.first :][: len(codes)]
            own[:whole], own[whole:] = codes[:whole], translated(codes[whole:], setup.disclosed)
        return symbols

    def reply(self, announcement: Announcement) -> tuple[Reply, dict[int, Bytes]]:
        """The reply, and the sifted bits of each basis that gives key."""
        self._check(announcement)
        setup, (edges, live, pulses, bases) = self._setup, announcement
        self._next = int(edges[-1])
        sent, codes = np.zeros((len(edges) - 1, setup.codes // 2), np.int64), np.empty(len(pulses), np.uint8)
        starts, stops = np.ascontiguousarray(live.T)
        for record, (first, stop) in enumerate(pairwise(edges.tolist())):
            for start in range(first, stop, _STRETCH):
                own = self._codes(start, end := min(start + _STRETCH, stop))
                rows = slice(stops.searchsorted(start, "right"), starts.searchsorted(end))
                sent[record] += _live_counts(own, _within(live[rows], start, end), setup.codes)
                rows = slice(*pulses.searchsorted([start, end]))
                codes[rows] = own.take(pulses[rows] - start)
        sifted = (codes >> 1 & 1) == bases
        bits = {basis: codes.compress(sifted & (bases == basis)) & 1 for basis in setup.key_bases}
        return Reply(translated(codes, setup.disclosed), sent.reshape(len(sent), -1, 2)), bits

    def _check(self, announcement: Announcement) -> None:
        """No pulse may be sifted twice, nor any of the preamble."""
        edges, live, pulses, bases = announcement
        ranges = np.concatenate([edges[:1], live.ravel(), edges[-1:]])
        in_order = (
            len(edges) > 1
            and len(pulses) == len(bases)
            and all((row[1:] > row[:-1]).all() for row in (edges, pulses))
            and (ranges[1:] >= ranges[:-1]).all()
            and (not len(pulses) or edges[0] <= pulses[0] <= pulses[-1] < edges[-1])
        )
        if not in_order or edges[0] < self._next or edges[-1] > (self.greeting.pulses or edges[-1]):
            raise InputError("the receiver announced pulses out of order, twice, in the preamble or past the pattern.")

    def _codes(self, first: int, stop: int) -> Bytes:
        """Some pulses in the default code. No error shows a pulse's bit, since a mended config could make it key."""
        setup, stored = self._setup, self._pattern.read(first, stop)
        codes = stored if self._table is None else translated(stored, self._table)
        if len(codes) and codes.max() >= setup.codes:
            pulse = (first + int((codes >= setup.codes).argmax())) % self._pattern.length
            default = f"is above {setup.codes - 1}. It should be 4 × the intensity's index + 2 × the basis + the bit"
            fault = "is not in [sifting] codes" if setup.sifting.codes else f"{default}, or as [sifting] codes says"
            raise SiftingError(f"{self._pattern.path}, pulse {pulse:,}: its byte {fault}.", Blunder.UNKNOWN_BYTE)
        fourth = 2 * BASES.index(setup.protocol.test_basis) + 1
        if setup.protocol.states == 3 and (codes & 3 == fourth).any():
            raise SiftingError(
                f"{self._pattern.path}: the pulses {first:,} to {stop - 1:,} include {state_name(fourth)}, which "
                "[protocol] states = 3 never sends. Check states and key_basis.",
                Blunder.FOURTH_STATE,
            )
        return codes

    def _refuse_three_states(self, codes: Bytes) -> None:
        counts = np.bincount(codes & 3, minlength=4)
        missing = np.flatnonzero(counts == 0).tolist()
        if self._setup.protocol.states == 4 and len(missing) == 1 and counts[missing[0] ^ 1] >= _MISSED:
            raise SiftingError(
                f"{self._pattern.path}: {state_name(missing[0])} is never sent, so the pattern has three states and "
                "the config four. Set [protocol] states = 3, with that basis as the test basis and its state as bit 0.",
                Blunder.THREE_STATES,
            )


def _code_table(setup: Setup) -> Bytes | None:
    """The default code for each of the lab's bytes, and 255 for the others."""
    if setup.sifting.codes is None:
        return None
    table = np.full(256, 255, np.uint8)
    for basis, name in enumerate(BASES):
        for intensity, pair in enumerate(getattr(setup.sifting.codes, name)):
            table[pair] = 4 * intensity + 2 * basis + np.arange(len(pair))
    return table


def _within(ranges: Integers, first: int, stop: int) -> Integers:
    """Ranges that reach into some pulses, cut to those and counted from the first."""
    ranges = ranges - first
    ranges[:1] = np.maximum(ranges[:1], 0)
    ranges[-1:] = np.minimum(ranges[-1:], stop - first)
    return ranges


def _live_counts(codes: Bytes, live: Integers, kinds: int) -> Integers:
    """How many pulses of each intensity and basis lie in some ranges. The live or the dropped are gathered, whichever
    are fewer."""
    if 2 * int((live[:, 1] - live[:, 0]).sum()) < len(codes):
        return _counts(_gathered(codes, live), kinds)
    dropped = np.concatenate([[0], live.ravel(), [len(codes)]]).reshape(-1, 2)
    return _counts(codes, kinds) - _counts(_gathered(codes, dropped), kinds)


def _gathered(codes: Bytes, ranges: Integers) -> Bytes:
    lengths = ranges[:, 1] - ranges[:, 0]
    places = (ranges[:, 1] - lengths.cumsum()).repeat(lengths)
    places += np.arange(len(places))
    return np.asarray(codes.take(places))


def _counts(codes: Bytes, kinds: int) -> Integers:
    """A few comparisons are several times quicker than `bincount`."""
    at_least = np.array([len(codes), *(np.count_nonzero(codes >= code) for code in range(2, kinds, 2)), 0])
    return np.asarray(at_least[:-1] - at_least[1:])
