"""Gates and the hold-off, by the rules of docs/receivers.md.

Each click is reduced to a mark: its slot, whether it drops one pulse more than usual, and its detector. Slot 2n is
the gate of pulse n, and 2n + 1 the time between that and the next. So nothing here can depend on when within its gate
a click came.
"""

import secrets
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.setup import Bytes, Flags, Floats, Integers, Setup

PULSE_SHIFT = 4
"""A mark shifted right by so many bits is the pulse whose gate opened last."""
BETWEEN, _FURTHER, DETECTOR = 8, 4, 3


def marks_of(setup: Setup, base: int, positions: Floats, detectors: Bytes) -> Integers:
    """The marks of clicks whose positions are counted from the middle of pulse `base`, with delays taken off."""
    since = positions + setup.gate / 2
    pulses = np.floor(since)
    since -= pulses
    between = since > setup.gate
    further = between & (since > setup.held + 1 - setup.hold_off)
    marks = pulses.astype(np.int64)
    marks += base
    marks <<= PULSE_SHIFT
    marks |= between.view(np.uint8) * np.uint8(BETWEEN) | further.view(np.uint8) * np.uint8(_FURTHER) | detectors
    return marks


class Gated(NamedTuple):
    """What became of some pulses."""

    live: Integers
    """A row [first, stop) for each range of pulses that were not dropped."""
    pulses: Integers
    """The live ones with a click in their gate."""
    lowest: Bytes
    highest: Bytes
    """The lowest and the highest detector that clicked in each."""
    followed: Flags
    clicks: int
    """How many clicks these pulses hold in all."""
    pairs: Bytes
    """For each click that came after the hold-off of the one before it: 4 × that one's detector + its own."""
    waited: Integers
    """How many live pulses lie between those two."""


def gated(setup: Setup, marks: Integers, first: int, stop: int, observed: int) -> Gated:
    """Apply the hold-off to the pulses from `first` to before `stop`.

    `marks` are sorted. They hold every click from one hold-off before `first` until the gate of `observed` opens.
    """
    held = setup.held
    # A made-up click at each end, too far away to matter, gives every real one a neighbour.
    ends = np.array(
        [min([first, *marks[:1] >> PULSE_SHIFT]) - held - 2, max([stop, *marks[-1:] >> PULSE_SHIFT]) + held + 2]
    )
    marks = np.concatenate([ends[:1] << PULSE_SHIFT, marks, ends[1:] << PULSE_SHIFT])
    slots = marks >> PULSE_SHIFT - 1
    lasts = np.flatnonzero(np.append(slots[1:] != slots[:-1], True))
    last_marks = marks.take(lasts)
    pulses, flags = last_marks >> PULSE_SHIFT, last_marks.astype(np.uint8)
    # A click drops the pulses after its own and before `resumes`. No later click resumes sooner.
    resumes = pulses + (held + 1)
    resumes += flags & _FURTHER != 0
    waited = pulses[1:] - resumes[:-1]
    low, high = pulses.searchsorted([first, stop])

    after = np.flatnonzero(waited >= 0)
    live = np.column_stack([resumes.take(after), pulses.take(after + 1) + 1])
    live = live[live[:, 1].searchsorted(first, "right") : live[:, 0].searchsorted(stop)].clip(first, stop)
    if not held and len(live):  # ranges that touch would show where a click came between two gates
        apart = live[1:, 0] > live[:-1, 1]
        live = np.column_stack([live[np.append(True, apart), 0], live[np.append(apart, True), 1]])

    previous = after[after.searchsorted(low - 1) : after.searchsorted(high - 1)]
    next_flags = flags.take(previous + 1)
    pairs = (flags.take(previous) & DETECTOR) << 2 | next_flags & DETECTOR
    own = previous.compress(next_flags & BETWEEN == 0) + 1
    detected, starts = pulses.take(own), lasts.take(own - 1) + 1
    # A detection is followed by any click before the next gate that it leaves live, or if that time was not observed.
    followed = pulses.take(own + 1) - detected <= held
    followed[detected.searchsorted(observed - held) :] = True
    lowest, highest = marks.take(starts).astype(np.uint8) & DETECTOR, flags.take(own) & DETECTOR
    clicks = int(lasts.take(own).sum() - starts.sum()) + len(own)
    return Gated(live, detected, lowest, highest, followed, clicks, pairs, waited.take(previous))


def with_random_bits(lowest: Bytes, highest: Bytes) -> Bytes:
    """The state that each pulse reads. Where its two detectors differ, the operating system draws the bit."""
    states, doubles = lowest.copy(), np.flatnonzero(lowest != highest)
    states[doubles] ^= np.frombuffer(secrets.token_bytes(len(doubles)), np.uint8) & 1
    return states
