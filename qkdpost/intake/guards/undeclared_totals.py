"""Counts that are not what they seem: running totals, and a last row that sums the others. Either inflates the key."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qkdpost.model.batch import Batch, Invalid
from qkdpost.model.table import Array
from qkdpost.support.errors import InputError

_STEPS = 64
"""A source is judged on its first changes from one record to the next."""
_LIVE_STEPS = 8
_MOST_HELD = 2**17
_MOST_SOURCES = 1000


class RunningTotals(InputError):
    """The counts look like running totals, and [input] does not say whether they are."""


def _counts(batch: Batch) -> Array:
    return np.hstack([part for counts in batch.counters.values() for part in (counts.detections, counts.errors)])


def _rises(rows: Array) -> tuple[Array, Array]:
    """The steps between rows, and which of them a running total could make: only wraps fall, and those by far."""
    steps = np.diff(rows, axis=0)
    falls, noise = steps < 0, 6 * np.sqrt(rows[1:] + rows[:-1])
    wraps = (falls & (-steps > noise)).sum(axis=1)
    return steps, (falls.sum(axis=1) == wraps) & (2 * wraps <= (steps > 0).sum(axis=1))


def _saws(steps: Array, rising: Array, levels: Array) -> bool:
    """Whether rows rise by one interval's counts and, every few, fall back to them: totals that are reset often."""
    intervals = np.where(rising, steps.sum(axis=1), levels[1:])
    if not 3 <= (~rising).sum() <= rising.sum() + 1:
        return False
    usual = np.median(intervals)
    return bool(usual > 1000 and (abs(intervals - usual) < 0.15 * usual).all() and levels.max() > 1.7 * usual)


def _climbs(rows: Array, *, least_steps: int = 1, least_rises: int = 20) -> bool:
    """Whether rows, each unlike the one before, rise as counts that scatter about a level would not."""
    steps, rising = _rises(rows)
    levels = rows.sum(axis=1)
    if _saws(steps, rising, levels):
        return True
    ups, resets = int(rising.sum()), int((~rising & (levels[1:] < levels[:-1] / 2)).sum())
    glitches = len(steps) - ups - resets
    if ups < max(least_steps, 4 * resets + 10 * glitches):
        return False
    gains = np.maximum(steps[rising], 0).sum(axis=1)
    level, growth = levels[0], gains.sum()
    beyond_noise = growth > 6 * np.sqrt(2 * level + growth)
    if beyond_noise and growth > 0.3 * level:
        return True
    # Totals that began long ago grow little, but no counter ever falls, and their steps scatter as counts do.
    scatter = np.ptp(gains) > 0 or growth > 1e-3 * level * ups
    return bool((steps[rising] > 0).sum() >= least_rises and (beyond_noise or scatter))


@dataclass
class Opening:
    """The first records of one source, less those that repeat the one before."""

    rows: Array = field(default_factory=lambda: np.zeros((0, 0)))
    suspect: bool = False

    def add(self, counts: Array) -> None:
        counts = counts[counts.any(axis=1)].astype(float)
        rows = np.vstack([self.rows, counts]) if len(self.rows) else counts
        self.rows = rows[np.append(True, np.diff(rows, axis=0).any(axis=1))[: len(rows)]][: _STEPS + 1]

    @property
    def full(self) -> bool:
        return len(self.rows) > _STEPS

    @property
    def guilty(self) -> bool:
        return _climbs(self.rows) or _climbs(self.rows[::-1], least_steps=_LIVE_STEPS)  # the newest may come first

    @property
    def doubtful(self) -> bool:
        return _climbs(self.rows, least_rises=self.rows.shape[1] * 2 // 3)


Openings = dict[str | None, Opening]


def look_like_totals(batch: Batch, openings: Openings) -> bool:
    """Add a batch to `openings`, and tell whether any source's records so far climb. It holds nothing back."""
    for source, rows in _unjudged(batch, openings):
        openings.setdefault(source, Opening()).add(rows)
        openings[source].suspect = _climbs(openings[source].rows, least_steps=4)
    return any(opening.suspect for opening in openings.values())


def refuse_running_totals(items: Iterator[Batch | Invalid], live: bool, run: Openings) -> Iterator[Batch | Invalid]:
    """Hold the first records back until they are cleared. Live ones are held only while they look like totals.

    `run` is shared by the files of a run, each of which may be a single snapshot of the totals.
    """
    openings: Openings = {}
    held: list[Batch | Invalid] = []
    count = 0
    try:
        for item in items:
            held.append(item)
            count += 100 if isinstance(item, Invalid) else len(item)  # these are slow to make
            for source, rows in _unjudged(item, openings):
                opening = openings.setdefault(source, Opening())
                opening.add(rows)
                if opening.full or (live and len(opening.rows) > _LIVE_STEPS) or count > _MOST_HELD:
                    _judge(opening)
            waiting = [opening for opening in openings.values() if not opening.full]
            if count > _MOST_HELD or not (any(opening.doubtful for opening in waiting) if live else waiting):
                yield from held
                held, count = [], 0
    except RunningTotals:
        raise
    except InputError:
        if not any(opening.guilty for opening in openings.values()):
            yield from held
        raise
    for source, opening in openings.items():
        _judge(opening)
        if len(run) < _MOST_SOURCES and len(opening.rows):
            run.setdefault(source, Opening()).add(opening.rows)
            if _climbs(run[source].rows, least_steps=2):
                _judge(run[source])
    yield from held


def _unjudged(item: Batch | Invalid, openings: Openings) -> Iterator[tuple[str | None, Array]]:
    if isinstance(item, Invalid) or all(name in openings and openings[name].full for name in item.sources):
        return
    counts = _counts(item)
    for source, rows in item.by_source():
        if not openings[source].full if source in openings else len(openings) < _MOST_SOURCES:
            yield source, counts[rows]


def _judge(opening: Opening) -> None:
    if opening.guilty:
        size = opening.rows.shape[1] // 4
        column = opening.rows[:, int(opening.rows[0, :size].argmax())]
        example = ", ".join(f"{value:,.0f}" for value in column[:4]) + (", …" if len(column) > 4 else "")
        raise RunningTotals(
            f"the counts look like running totals (X detections go {example}), and adding those up would inflate the "
            "key. Under [input], set cumulative = true if they are, or false if each record has its own interval's."
        )
