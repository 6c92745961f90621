"""Which events become clicks, given dead time, and the afterpulses that those clicks leave."""

import math

import numpy as np
from numpy.typing import NDArray

from qkdpost.planning.tagging.events import NO_EVENTS, Cause, Events
from qkdpost.planning.tagging.setup import Setup

Times = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
NO_PARENT = -1


class Detectors:
    """The receiver's detectors, with what they remember from one stretch of pulses to the next."""

    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        self._setup, self._random = setup, random
        self._period, self._half_gate = setup.sifting.period_ps, setup.sifting.gate_ps / 2
        self._shared = setup.sifting.dead_time == "shared"
        self._blind_until = np.full(4, -np.inf)
        self._waiting = NO_EVENTS

    def clicks(self, events: Events, before: float) -> Events:
        """The clicks up to a time between two gates, in no order. Later events wait for the next call."""
        events = Events.joined(self._waiting, events)
        events, parents = self._with_afterpulses(events, before)
        due = events.time < before
        groups = np.zeros(len(events), int) if self._shared else self._setup.detectors[events.output]
        clicked = np.zeros(len(events), bool)
        place = np.full(len(events) + 1, NO_PARENT)  # the spare last entry keeps NO_PARENT as it is
        for group in range(1 if self._shared else 4):
            own = np.flatnonzero(due & (groups == group))
            own = own[np.argsort(events.time[own], kind="stable")]
            place[own] = np.arange(len(own))
            times = events.time[own]
            recoveries = self._recoveries(times)
            clicked[own] = live = registered(times, recoveries, place[parents[own]], self._blind_until[group])
            self._blind_until[group] = recoveries[live].max(initial=self._blind_until[group])
        possible = (parents == NO_PARENT) | clicked[parents]
        self._waiting = events[~due & possible]
        return events[self._with_same_gate(events, clicked, due & possible) if self._shared else clicked]

    def move_on(self, pulses: int) -> None:
        """Count time from so many pulses later."""
        self._blind_until -= pulses * self._period
        self._waiting = self._waiting.counted_from(pulses, self._period)

    def _recoveries(self, times: Times) -> Times:
        """When the dead time would end. A shared one lasts whole periods, from when the next gate closes."""
        if not self._shared:
            return times + self._setup.dead_time
        gates = np.ceil((times - self._half_gate) / self._period)
        periods = math.ceil(self._setup.dead_time / self._period - 1e-9)
        return np.asarray((gates + periods) * self._period + self._half_gate)

    def _with_afterpulses(self, events: Events, before: float) -> tuple[Events, Indices]:
        """Add the afterpulse that each event would leave if it clicked, and theirs in turn, with each one's parent."""
        generations, parents, first = [events], [np.full(len(events), NO_PARENT)], 0
        while len(last := generations[-1]):
            chosen = np.flatnonzero((self._random.random(len(last)) < self._setup.p_ap) & (last.time < before))
            delays = self._random.exponential(self._setup.afterpulse_time, len(chosen))
            times = self._recoveries(last.time[chosen]) + delays
            generations.append(Events.of(times, np.rint(times / self._period), last.output[chosen], Cause.AFTERPULSE))
            parents.append(first + chosen)
            first += len(last)
        return Events.joined(*generations), np.concatenate(parents)

    def _with_same_gate(self, events: Events, clicked: Mask, possible: Mask) -> Mask:
        """A shared pause lets the gate finish, so the other detectors may still click in it, with no afterpulse."""
        gates = np.rint(events.time / self._period).astype(np.int64)
        inside = np.abs(events.time - gates * self._period) <= self._half_gate
        rivals = np.flatnonzero(possible & inside & np.isin(gates, gates[clicked & inside]))
        rivals = rivals[np.argsort(events.time[rivals], kind="stable")]
        _, firsts = np.unique(4 * gates[rivals] + self._setup.detectors[events.output[rivals]], return_index=True)
        clicked[rivals[firsts]] = True
        return clicked


def registered(times: Times, recoveries: Times, parents: Indices, blind_until: float) -> Mask:
    """Which of some sorted events click. One does if every earlier click has recovered, and any parent clicked.

    Whether an event clicks depends on those before it, so that takes a loop. But most events are plain: no earlier one
    could blind them, or one that surely clicked does. The loop sees only the rest.
    """

    def latest_before(ends: Times) -> Times:
        return np.maximum.accumulate(np.append(blind_until, ends))[:-1]

    clear = times >= latest_before(recoveries)
    clicked = clear & (parents == NO_PARENT)
    clicked |= clear & (parents != NO_PARENT) & clicked[parents]
    rest = np.flatnonzero(~clicked & (times >= latest_before(np.where(clicked, recoveries, -np.inf))))
    flags = bytearray(clicked.tobytes())
    columns = (rest, times[rest], recoveries[rest], parents[rest])
    for event, time, recovery, parent in zip(*(column.tolist() for column in columns), strict=True):
        if time >= blind_until and (parent == NO_PARENT or flags[parent]):
            flags[event], blind_until = True, recovery
    return np.frombuffer(flags, bool)
