"""The detections that wait for a block. Where a block ends depends only on what is announced anyway."""

import math
from collections import deque

import numpy as np

from qkdpost.reconcile.parties import MOST_BITS
from qkdpost.sifting.messages import Announcement, Request
from qkdpost.sifting.receiver import Detections
from qkdpost.sifting.setup import Flags, Floats, Setup

_SIGMAS = 5
"""The receiver cannot know how many of its detections will be sifted, so it takes so many deviations more."""


def records_of(detections: Detections, start: int, stop: int) -> Detections:
    """Some consecutive records of them."""
    (edges, live, pulses, bases), states, followed, far, times = detections
    first, end = edges[start], edges[stop]
    rows, live = slice(*pulses.searchsorted([first, end])), live[(live[:, 1] > first) & (live[:, 0] < end)]
    announcement = Announcement(edges[start : stop + 1], live.clip(first, end), pulses[rows], bases[rows])
    own_far = far[(far >= first) & (far < end)]
    return Detections(announcement, states[rows], followed[rows], own_far, times[start : stop + 1])


class Backlog:
    """Cuts blocks at the edges of records."""

    def __init__(self, setup: Setup, share: float) -> None:
        self._setup, self._waiting = setup, deque[Detections]()
        self._excluded: list[Request] = []
        self.used_until = -math.inf
        """Records that begin before this time on the tagger's clock went into an earlier run of the link."""
        self.share = share
        """Of the detections in a basis that gives key, the share that is expected to be sifted."""

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def reaches_past(self, pulse: int) -> bool:
        return bool(self._waiting and self._waiting[-1].announcement.edges[-1] > pulse)

    def add(self, detections: Detections) -> None:
        edges = detections.announcement.edges
        usable: Flags = detections.times[:-1] > self.used_until
        for first, stop in self._excluded:
            usable &= (edges[1:] <= first) | (edges[:-1] >= stop)
        if usable.all():
            self._waiting.append(detections)
            return
        changes = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
        self._waiting.extend(records_of(detections, start, stop) for start, stop in changes.tolist())

    def exclude(self, pulses: Request) -> None:
        """Leave out every record that has one of these pulses, now and later."""
        earlier, self._waiting = self._waiting, deque()
        self._excluded.append(pulses)
        for detections in earlier:
            self.add(detections)

    def cut(self, available: float, *, is_last: bool) -> list[Detections] | None:
        """The next block, if there is one among the pulses before `available`. The last one may be short."""
        block, size, bits, stop = [], 0.0, 0.0, 0
        for detections in self._waiting:
            sizes, keyed = self._sizes(detections.announcement)
            full = np.flatnonzero((size + sizes.cumsum() >= 1) | (bits + keyed.cumsum() >= 0.9 * MOST_BITS))
            stop = int(full[0]) + 1 if len(full) else len(sizes)
            if detections.announcement.edges[stop] > available:
                return None
            block.append(records_of(detections, 0, stop))
            size, bits = size + sizes.sum(), bits + keyed.sum()
            if len(full):
                break
        else:
            if not (is_last and block):
                return None
        for _ in block:
            last = self._waiting.popleft()
        if stop < (records := len(last.announcement.edges) - 1):
            self._waiting.appendleft(records_of(last, stop, records))
        self._excluded = [own for own in self._excluded if own.stop > block[-1].announcement.edges[-1]]
        return block

    def _sizes(self, announcement: Announcement) -> tuple[Floats, Floats]:
        """Each record's share of a block, and its detections in a basis that gives key."""
        (edges, live, pulses, bases), rule = announcement, self._setup.config.block
        keyed = np.diff(pulses[np.isin(bases, self._setup.key_bases)].searchsorted(edges)).astype(float)
        if rule.sifted_bits:
            spare = _SIGMAS * math.sqrt(rule.sifted_bits * (1 - self.share))
            return keyed * self.share / (rule.sifted_bits + spare), keyed
        if rule.pulses:
            before = np.append(0, np.diff(live).cumsum()).repeat(2)[1:-1]
            return np.diff(np.interp(edges, live.ravel(), before) if len(live) else 0.0 * edges) / rule.pulses, keyed
        return np.diff(edges) * (self._setup.period * 1e-12 / (rule.seconds or math.inf)), keyed
