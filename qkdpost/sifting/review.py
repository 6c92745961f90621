"""Completing a run's summary, with whatever in it needs a look."""

import math
from collections.abc import Iterator

import numpy as np

from qkdpost.config import BASES
from qkdpost.core.leakage import hold_off_charge
from qkdpost.model.batch import Batch
from qkdpost.sifting.evidence import log_odds
from qkdpost.sifting.guards import short_hold_off
from qkdpost.sifting.placing import SURE
from qkdpost.sifting.receiver import ReceiverHalf
from qkdpost.sifting.setup import Setup, wrapped
from qkdpost.sifting.summary import SiftSummary

_FEW = 30
"""So few clicks are not worth a warning."""


def add_records(summary: SiftSummary, batch: Batch, pulses: int) -> None:
    summary.records += len(batch)
    summary.pulses += pulses
    for basis, counts in batch.counters.items():
        assert counts.sent is not None
        summary.live_pulses += int(counts.sent.sum())
        summary.detections[basis] = summary.detections.get(basis, 0) + int(counts.detections.sum())
        summary.errors[basis] = summary.errors.get(basis, 0) + int(counts.errors.sum())


def complete(summary: SiftSummary, setup: Setup, receiver: ReceiverHalf) -> None:
    """Add what the receiver has seen."""
    buffer, aligner, history = receiver.buffer, receiver.aligner, receiver.history
    assert aligner.arrivals
    summary.tags, summary.sync_tags, summary.other_tags = buffer.tags, buffer.syncs, buffer.others
    summary.clicks, summary.locks, summary.repeats = receiver.fates, history.locks, receiver.greeting.repeats
    summary.dead_time = setup.sifting.dead_time
    summary.followed = {BASES[basis]: int(receiver.followed[basis]) for basis in setup.key_bases}
    charges = (hold_off_charge(summary.detections[basis], count) for basis, count in summary.followed.items())
    summary.charge_bits = 0 if summary.dead_time == "shared" else math.ceil(sum(charges))
    summary.rate_error_ppm, summary.clock = history.rate_error * 1e6, history.lateness()
    summary.jitter_ps = aligner.arrivals.peak.width * setup.period if aligner.arrivals.seen.any() else None
    given = setup.given_delays
    origin = (
        aligner.phase if setup.sifting.sync else aligner.delays.min() if given is None else aligner.delays[0] - given[0]
    )
    summary.delays_ps = dict(zip(setup.channels, ((aligner.delays - origin) * setup.period).tolist(), strict=True))
    summary.arrivals = dict(zip(setup.channels, receiver.histogram.counts, strict=True))
    summary.warnings = [*warnings_of(setup, receiver), *_of_counts(setup, receiver, summary)]


def warnings_of(setup: Setup, receiver: ReceiverHalf) -> Iterator[str]:
    """What the receiver can tell by itself, once it has announced anything."""
    yield from _of_the_input(setup, receiver)
    yield from _of_channels(setup, receiver)
    if not receiver.greeting.repeats and (memory := receiver.memory.finding()):
        sentence = short_hold_off(setup, memory)
        yield sentence[0].upper() + sentence[1:]
    if setup.sifting.dead_time == "shared" and receiver.fates.held_off:
        yield (
            f"The hardware's pause ends within the hold-off's last gate, where {receiver.fates.held_off:,} clicks "
            "came. The proof needs it to end a whole number of pulses after the gate of the click that began it."
        )


def _of_the_input(setup: Setup, receiver: ReceiverHalf) -> Iterator[str]:
    buffer, fates = receiver.buffer, receiver.fates
    if receiver.greeting.repeats:
        yield "The pattern repeats, so the bits are no secret. The results say so, and no key store takes them."
    for lost in buffer.lost:
        yield f"Dropped {(lost.end - lost.start) * 1e-12:.3g} s in which tags may be missing: {lost.cause}"
    if buffer.losses > len(buffer.lost):
        yield f"Dropped {buffer.losses - len(buffer.lost):,} more such stretches."
    if receiver.history.locks > 1:
        times = {2: "once", 3: "twice"}.get(receiver.history.locks, f"{receiver.history.locks - 1:,} times")
        yield f"The pulses were lost and found again {times}. The records leave out what lies between."
    if receiver.lit_unplaced:
        yield f"Dropped {receiver.lit_unplaced:,} clicks that keep to the period, but fit no place in the pattern."
    if receiver.lit_past_pattern > _FEW + 6.5 * math.sqrt(setup.gate * fates.past_pattern):
        yield (
            f"The pulses go on past the end of the pattern{' or of the bases' * setup.switched}, and their "
            f"{fates.past_pattern:,} clicks were dropped. If it is played again and again, set [sifting] "
            "pattern_repeats = true."
        )
    if receiver.aligner.evidence < SURE:
        yield "The clicks are too few to confirm the pattern, so the first sync tag was taken to be pulse 0."


def _of_channels(setup: Setup, receiver: ReceiverHalf) -> Iterator[str]:
    aligner = receiver.aligner
    assert aligner.arrivals
    offsets = wrapped(aligner.arrivals.centres - aligner.delays)
    fits = (receiver.seen * log_odds(setup, aligner.sent, 0.5, by_state=False)).sum(axis=1)
    for detector, channel in enumerate(setup.channels):
        if not receiver.histogram.counts[detector].any():
            yield f"Channel {channel} has no clicks. Check [sifting] channels."
        elif not aligner.arrivals.seen[detector]:
            if setup.given_delays is None:
                yield f"Channel {channel} shows no peak at first, so its delay is a guess. Give [sifting] delays_ps."
        elif abs(offsets[detector]) > setup.gate / 4:
            late = offsets[detector] * setup.period
            yield f"Channel {channel} peaks {late:+,.0f} ps from its gate's middle. Check [sifting] delays_ps."
        elif detector in aligner.doubtful or fits[setup.states[:, detector]].sum() < -SURE:
            yield f"The delay of channel {channel} may be off by whole periods. Check [sifting] delays_ps."


def _of_counts(setup: Setup, receiver: ReceiverHalf, summary: SiftSummary) -> Iterator[str]:
    fates, stated = receiver.fates, setup.config.receiver
    if fates.crossed and stated and not stated.passive:
        yield (
            f"Both bases' channels clicked in {fates.crossed // 2:,} gates, which contradicts [receiver] choice = "
            '"active". Blocks with such cross clicks get no key.'
        )
    for basis, detections in summary.detections.items():
        if summary.errors[basis] > detections / 2 + 3 * np.sqrt(detections):
            yield f"Most bits of {basis} are wrong, so that basis is inverted. Exchange its two [sifting] channels."
