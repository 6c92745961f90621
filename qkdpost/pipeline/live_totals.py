"""A live source's running totals. It cannot be stopped for a question, so a doubtful reading counts nothing."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.fields import OUTCOMES, SINGLE, in_each_basis, label_of
from qkdpost.model.batch import ABSENT, Batch, Integers
from qkdpost.model.record import MAX_COUNT
from qkdpost.model.table import Array
from qkdpost.model.totals import UNUSUAL, compare, counter_names, mask_of
from qkdpost.support.errors import shown

log = logging.getLogger(__name__)

_ROLES = (*in_each_basis("detections", "errors", "sent", "leaked_bits"), "leaked_bits", *in_each_basis(*OUTCOMES))
"""The order of the counters in a reading, which is part of the journal's format."""
_WINDOW = 256
"""Readings that are compared at once."""
_DRIFT = 1.5
"""How much one interval's counts may outgrow another's, beyond noise, and still be like them."""
_SIGMAS = 6
_WIDEST = 16
_SMALL_JUMP = 1000
"""A step of fewer detections is never set aside as a spike."""


@dataclass
class Reading:
    """Where one source's counters stand. As JSON, it is part of the journal's format."""

    latest: list[int]
    place: int
    """The seq of `latest`, or without one its position."""
    numbered: bool
    time: float | None = None
    period: float | None = None
    """The seconds of the latest interval."""
    largest: list[int] | None = None
    """The most that each counter has gained in one interval."""
    step: list[int] | None = None
    """The latest step since the baseline."""
    broken: bool = False
    """Whether detections went uncounted since the latest step."""
    jump: list[int] | None = None
    """Totals far above `latest`, which wait for the next reading to bear them out."""
    earlier: "Reading | None" = None
    """How they stood before they last fell, until they pass that again."""
    widest: list[list[list[int]]] = field(default_factory=list)
    """Without seq: the largest steps, each as its start and its size. Messages that they bridged may still come."""
    refused: bool = False
    """Whether a later message stated other settings, so that the next step would hold its counts."""


class Arrivals(NamedTuple):
    """One source's readings, in order of arrival."""

    totals: Integers
    """A row for each, as `side_by_side` gives them."""
    places: Integers
    numbered: Array
    times: Array
    new: Array
    """False for one that has come before."""
    restarted: Array
    """True where seq starts again."""


class Step(NamedTuple):
    """Readings that count, each with what it adds to the one before."""

    rows: Integers
    counts: Integers
    first: Integers
    """The place after that of the reading before: a step covers the messages that were lost."""
    after_break: Array


def side_by_side(batch: Batch) -> Integers:
    """All of a batch's counters, in the order of _ROLES, with ABSENT for those that it lacks."""
    columns, widths = batch.columns(), _widths(batch)
    return np.column_stack([columns.get(name, np.full((len(batch), widths[name]), ABSENT)) for name in _ROLES])


def with_counts(batch: Batch, counts: Integers) -> Batch:
    """The batch with other counters: the inverse of `side_by_side`. A total's start and end are not its step's."""
    columns = {name: values for name in ("seq", "time") if (values := getattr(batch, name)) is not None}
    parts = np.hsplit(counts, np.cumsum(list(_widths(batch).values()))[:-1])
    for name, part in zip(_ROLES, parts, strict=True):
        if label_of(name) in ("detections", "errors") or part.max(initial=ABSENT) != ABSENT:
            columns[name] = np.ascontiguousarray(part[:, 0] if label_of(name) in SINGLE else part)
    return batch.with_columns(columns, holds="intervals")


def _widths(batch: Batch) -> dict[str, int]:
    return {name: 1 if label_of(name) in SINGLE else batch.counters[BASES[0]].errors.shape[1] for name in _ROLES}


class Follower:
    """Follows one source's totals. `reading` is all that it remembers."""

    def __init__(self, config: Config, source: str | None, reading: Reading | None) -> None:
        self._protocol, self._bits, self._needs_sent = config.protocol, config.input.counter_bits, config.block.pulses
        self._name = f"source {shown(source)}" if source else "the unnamed source"
        size = config.protocol.size
        self._detections, self._errors, self._sent = (slice(n * size, (n + 2) * size) for n in (0, 2, 4))
        self.reading = reading

    def follow(self, arrivals: Arrivals, from_zero: bool) -> list[Step]:
        """The steps that count. The very first reading is a baseline, unless it is known to count `from_zero`."""
        steps, row, count = [], 0, len(arrivals.totals)
        while row < count:
            window = Arrivals(*(column[row : row + _WINDOW] for column in arrivals))
            reading = self.reading
            if not window.new[0]:
                self._repeated(window)
            elif reading is None:
                if from_zero or not window.totals[0, self._detections].any():
                    zeros = np.minimum(window.totals[0], 0).tolist()
                    self.reading = Reading(zeros, int(window.places[0]) - 1, bool(window.numbered[0]))
                    continue
                self._baseline(window, "its first totals may hold detections from before the service attached")
            elif window.restarted[0] or window.numbered[0] != reading.numbered:
                self._baseline(window, "its seq starts again")
            elif reading.refused:
                if window.places[0] > reading.place:
                    self._baseline(window, "they hold the counts of messages that stated other settings")
            elif window.places[0] > reading.place and (step := self._advance(reading, window)):
                steps.append(step._replace(rows=step.rows + row))
                row += len(step.rows) - 1
            row += 1
        return steps

    def _repeated(self, window: Arrivals) -> None:
        """A known reading that lies ahead shows that the latest fall was a replay, which must not count again."""
        if (reading := self.reading) and reading.earlier:
            ahead = window.places[0] > reading.place if reading.numbered else (window.totals[0] > reading.latest).any()
            if ahead:
                refused = reading.refused or reading.earlier.refused
                self.reading = replace(reading.earlier, broken=True, widest=reading.widest, refused=refused)

    def _baseline(self, window: Arrivals, cause: str) -> None:
        before, time = self.reading, float(window.times[0])
        self.reading = Reading(
            window.totals[0].tolist(),
            int(window.places[0]),
            bool(window.numbered[0]),
            None if math.isnan(time) else time,
            before.period if before else None,
            before.largest if before else None,
            broken=True,
            widest=before.widest if before else [],
        )
        # Of two falls in a row, the higher mark is the one that a stuck counter would come back to.
        for mark in filter(None, (before, before and before.earlier)):
            if (window.totals[0] < mark.latest).any() and (mark is before or before is None or before.step is None):
                self.reading.earlier = replace(mark, earlier=None, widest=[])
        say = "New baseline for the running totals of %s: %s. That reading counts nothing, so sifted_offset is inexact."
        log.log(logging.WARNING if before else logging.INFO, say, self._name, cause)

    def _advance(self, reading: Reading, window: Arrivals) -> Step | None:
        """Take the readings up to the first that is not plainly the next. If that is the very first, deal with it."""
        totals, places = window.totals, window.places
        before, places_before = np.vstack([reading.latest, totals[:-1]]), np.append(reading.place, places[:-1])
        seconds = np.diff(window.times, prepend=math.nan if reading.time is None else reading.time)
        spans = np.maximum(places - places_before, 1).astype(float)
        if not reading.numbered and reading.period:  # only the clock shows how many messages were lost
            spans = np.fmax(spans, np.round(seconds / reading.period))
        known = (totals != ABSENT) & (before != ABSENT)
        now, then = ((counts * known).view(np.uint64) for counts in (totals, before))
        gains = np.where(now < then, 0, now - then) / spans[:, None]
        largest = np.maximum.accumulate(np.vstack([reading.largest or np.zeros(totals.shape[1]), gains]))
        usual = largest[:-1] * spans[:, None]
        unsigned, falls = compare(then, now, usual, self._bits)
        counts = np.where(known, unsigned.view(np.int64), ABSENT)
        unseen_wraps = known & (spans[:, None] > 1) & (_DRIFT * usual > mask_of(self._bits))
        if not self._needs_sent:  # it enters no length, so its records can do without
            counts[unseen_wraps[:, self._sent].any(axis=1), self._sent] = ABSENT
            unseen_wraps[:, self._sent] = False

        leaps = unsigned[:, self._detections].max(axis=1) > MAX_COUNT
        breaks = falls.any(axis=1) | unseen_wraps.any(axis=1) | leaps
        returns, passed = self._returns(reading, totals, counts)
        detections, sent = counts[:, self._detections], counts[:, self._sent]
        torn = ((counts[:, self._errors] > detections) | ((detections > sent) & (sent != ABSENT))).any(axis=1)
        jumps = detections.sum(axis=1, dtype=float) > UNUSUAL * usual[:, self._detections].sum(axis=1) + _SMALL_JUMP
        jumps &= usual[:, self._detections].any(axis=1)
        jumps[0] &= not (reading.jump and (totals[0] >= reading.jump).all())
        others = ~window.new | window.restarted | (window.numbered != reading.numbered) | (places <= places_before)
        stop = int(np.append(breaks | returns | torn | jumps | others, True).argmax())

        if stop:
            last, after_break = stop - 1, np.zeros(stop, bool)
            after_break[0], time, period = reading.broken, float(window.times[last]), seconds[last] / spans[last]
            self.reading = Reading(
                totals[last].tolist(),
                int(places[last]),
                reading.numbered,
                None if math.isnan(time) else time,
                float(period) if period > 0 else None,
                [math.ceil(gain) for gain in largest[stop]],
                counts[last].tolist(),
                earlier=None if passed[:stop].any() else reading.earlier,
                widest=[] if reading.numbered else self._widest(reading, before[:stop], counts[:stop]),
            )
            return Step(np.arange(stop), counts[:stop], places_before[:stop] + 1, after_break)
        if falls[0].any() and self._was_bridged(reading, totals[0]):
            return None
        if leaps[0] and not falls[0].any():
            self._baseline(window, f"they gained over {MAX_COUNT:g} detections at once")
        elif breaks[0]:
            counter = int((falls[0] if falls[0].any() else unseen_wraps[0]).argmax())
            name = counter_names(_ROLES, self._protocol)[counter]
            what = f"fell from {before[0, counter]:,} to {totals[0, counter]:,}"
            if name.endswith("leaked_bits"):
                what += " (it must be a running total too)"
            elif not self._bits:
                what += " (if the counters wrap, give [input] counter_bits)"
            what = what if falls[0].any() else "may have wrapped unseen while messages were lost"
            self._baseline(window, f"{name} {what}")
        elif returns[0]:
            self._baseline(window, "they are back above where they stood before they fell")
        elif torn[0]:
            log.warning(
                "The running totals of %s gained more errors than detections, or more detections than pulses. "
                "That reading waits to be merged with the next.",
                self._name,
            )
        else:
            reading.jump = totals[0].tolist()
        return None

    def _widest(self, reading: Reading, starts: Integers, counts: Integers) -> list[list[list[int]]]:
        measured = slice(self._errors.stop)
        rows = np.argsort(counts[:, measured].sum(axis=1, dtype=float))[-_WIDEST:]
        steps = np.stack([starts[rows, measured], counts[rows, measured]], axis=1).tolist()
        return sorted(reading.widest + steps, key=lambda step: sum(step[1]))[-_WIDEST:]

    def _was_bridged(self, reading: Reading, totals: Integers) -> bool:
        """Whether these totals lie inside a step that spanned several intervals. They are then late, and no reset."""
        if not reading.widest:
            return False
        starts, sizes = np.array(reading.widest, np.uint64).transpose(1, 0, 2)
        inside = (totals[: starts.shape[1]].view(np.uint64) - starts) & mask_of(self._bits)
        ordinary = min(sum(reading.widest[0][1]), sum((reading.step or reading.widest[0][1])[: starts.shape[1]]))
        several = sizes.sum(axis=1, dtype=float) > _DRIFT * ordinary
        return bool((several & (inside <= sizes).all(axis=1) & inside.any(axis=1)).any())

    def _returns(self, reading: Reading, totals: Integers, counts: Integers) -> tuple[Array, Array]:
        """Which readings jump back to the mark from before a fall, and which are past it.

        After a reset, totals pass that mark with an ordinary step. After a dip they leap there, and the leap would
        count the same detections again.
        """
        if reading.earlier is None:
            return np.zeros(len(totals), bool), np.zeros(len(totals), bool)
        passed = ((totals >= reading.earlier.latest) | (totals == ABSENT)).all(axis=1)
        previous = np.maximum(np.vstack([reading.step or np.zeros(totals.shape[1]), counts[:-1]]), 0)
        leaps = (counts > _DRIFT * previous + _SIGMAS * np.sqrt(2 * previous + 1)).any(axis=1)
        return passed & leaps & (np.cumsum(passed) == 1), passed
