"""Watching the whole run for what would make its counts wrong. A guard refuses the run, and never drops a part of it:
that would let an adversary choose, by their errors, which pulses count."""

import math
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.buffer import Piece
from qkdpost.sifting.evidence import log_odds
from qkdpost.sifting.gates import Gated
from qkdpost.sifting.setup import Bytes, Floats, Integers, Setup

_SIGMAS = 6.5
_OCTAVES = 32
_DEAD, _AFTERPULSING = 0.5, 1.1
"""A detector that clicks again under half as often as by chance is dead. A tenth more often, it afterpulses."""
_SLIP, _UNRELATED = 30.0, 0.3
"""The nats for a slip that refuse a run. Aligned clicks get there less than once in 1e13, even if so large a share
of them is background."""
_GROUP = 16


class Memory(NamedTuple):
    """The detectors remember a click for longer than the hold-off."""

    is_dead: bool
    nanoseconds: float
    """About how long after a click it shows."""
    ratio: float
    """How often the same detector clicks next in that time, over what chance gives."""


class MemoryWatch:
    """Without a memory, which detector clicks next does not depend on which clicked last, even as the light fades."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._pairs = np.zeros((_OCTAVES, 4, 4), np.int64)
        """By the octave of the live pulses between two clicks, and by their two detectors."""

    def add(self, gated: Gated) -> None:
        octaves = np.minimum(np.frexp(gated.waited.astype(np.float32))[1], _OCTAVES - 1)
        cells = octaves * 16 + gated.pairs
        self._pairs += np.bincount(cells, minlength=self._pairs.size).reshape(self._pairs.shape)

    def finding(self) -> Memory | None:
        """The span after the hold-off in which a memory shows most clearly, if any does."""
        totals = np.maximum(self._pairs.sum(axis=(1, 2)), 1)
        same = np.trace(self._pairs, axis1=1, axis2=2).cumsum()
        chance = ((self._pairs.sum(axis=1) / totals[:, None]) * self._pairs.sum(axis=2)).sum(axis=1).cumsum()
        # In square roots, a count's standard deviation is at most 1/2.
        sigmas = 2 * (np.sqrt(same + 3 / 8) - np.sqrt(chance + 3 / 8))
        dead, afterpulsing = (
            (sigmas < -_SIGMAS) & (same < _DEAD * chance),
            (sigmas > _SIGMAS) & (same > _AFTERPULSING * chance),
        )
        if not (shown := dead if dead.any() else afterpulsing).any():
            return None
        octave = int((np.abs(sigmas) * shown).argmax())
        nanoseconds = (self._setup.held + 2**octave) * self._setup.period / 1000
        return Memory(bool(dead.any()), nanoseconds, float(same[octave] / max(chance[octave], 1e-9)))


def short_hold_off(setup: Setup, memory: Memory) -> str:
    fault = "are dead" if memory.is_dead else "have afterpulses"
    return (
        f"the detectors {fault} for longer than the hold-off of {setup.sifting.hold_off_ns:g} ns: until about "
        f"{memory.nanoseconds:,.0f} ns after a click, the same one clicks next {memory.ratio:.2g} times as often as "
        "chance gives. The proof does not cover that. Raise [sifting] hold_off_ns."
    )


class SharedWatch:
    """Under dead_time = "shared", no click may come while all detectors are said to be disabled."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._last = np.empty(0, np.int64)

    def add(self, piece: Piece, delays: Floats) -> None:
        setup, times = self._setup, np.append(self._last, piece.times)
        self._last = times[-1:]
        # Clicks of one pulse come together, and jitter and delays blur both ends of the pause.
        blur = (setup.gate + float(np.ptp(delays))) * setup.period
        intervals = np.diff(times)
        early = (intervals > max(blur, setup.period - blur / 2, 1000)) & (
            intervals < setup.hold_off * setup.period - blur
        )
        if early.any():
            place = int(early.argmax())
            raise SiftingError(
                f'[sifting] dead_time = "shared" says that a click disables all detectors for '
                f"{setup.sifting.hold_off_ns:g} ns, but the one at {times[place] * 1e-12:.6f} s on the tagger's "
                f"clock has another {math.ceil(intervals[place] / 1000):,} ns after it. "
                'Set dead_time = "charged".',
                Blunder.NOT_SHARED,
            )


class SlipWatch:
    """After a slip by whole periods, the clicks still fill the gates, but no longer fit the announced symbols."""

    def __init__(self, setup: Setup, sent: Integers) -> None:
        self._setup = setup
        shares = np.bincount(setup.disclosed, sent[: setup.codes], setup.no_pulse + 1)
        shares[setup.codes :] += sent[setup.codes :]
        self._against = -log_odds(setup, shares.astype(np.int64), _UNRELATED)
        # Darkness does not fit the symbols either. It shows in the clicks far from any gate, which outweigh it.
        unrelated = float((self._against @ shares).max()) / max(float(shares.sum()), 1)
        self._for_each_far = 8 * setup.gate * unrelated
        self._evidence = 0.0

    def add(self, pulses: Integers, states: Bytes, symbols: Bytes, far: Integers) -> None:
        """Take some detections, and the pulses near which clicks came far from any gate."""
        if not len(pulses):
            return
        starts = np.arange(0, len(pulses), _GROUP)
        gains = np.add.reduceat(self._against.take(states * np.int16(self._against.shape[1]) + symbols), starts)
        gains -= self._for_each_far * np.bincount(pulses[starts[1:]].searchsorted(far, "right"), minlength=len(starts))
        running = np.append(0, self._evidence + gains.cumsum())
        evidence = running - np.minimum.accumulate(running)
        self._evidence = float(evidence[-1])
        if (sure := evidence > _SLIP).any():
            pulse = int(pulses[starts[int(running[: int(sure.argmax()) + 1].argmin())]])
            raise SiftingError(
                f"from about pulse {pulse:,} on, {pulse * self._setup.period * 1e-12:.6g} s into the run, the clicks "
                "no longer fit the pulse pattern. One side has skipped or repeated whole pulses, with no pause in the "
                "clicks, or the rest of the pattern is from another run. Sift the tags up to there.",
                Blunder.SLIP,
            )
