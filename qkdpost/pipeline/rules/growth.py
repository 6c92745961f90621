"""Sizes that go 1, 2, 3, while `[input] cumulative` is unset. Rule 3 needs more records than some runs have.

A steady link's totals grow by the same step each time, and the first step is the first record. An honest record lands
within a share d of that with a chance of about d or less, however the link fades. Where the records give the pulses
sent, those are the measure, since they do not fade. Only a source's first records are looked at.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qkdpost.model.batch import Integers

OPENING = 12
"""So many of a source's first records are looked at. Results wait for as many rises in a row, at any time."""
SURE, DOUBTFUL, REMARKABLE = 13.0, 7.0, 3.0
"""The likeness from which records are totals, from which results wait, and from which a result warns."""
_ELSEWHERE = 4.0
"""Taken off for totals that are only some of the records, or stand newest first, since there are many such ways."""
_FEWEST = 2000
"""Faint records often rise by chance, and so few detections are too few for key."""
_DRIFT, _EXACT = 0.01, 1e-6
"""The least relative error of a step in detections, and of one in pulses."""

Size = list[float]
"""A record's detections, and its pulses or 0."""


@dataclass(frozen=True)
class GrowthState:
    """One source's records so far. As JSON, it is part of the journal's format."""

    latest: list[int] = field(default_factory=list)
    """The cells of its last record."""
    rises: int = 0
    """How many steps in a row have had no fall."""
    has_fallen: bool = False
    opening: list[list[Size]] = field(default_factory=list)
    """For each of its first records, the size of each basis and of both."""
    likeness: float = 0.0
    """−ln of the chance that honest records look so. Past the opening, a sure one lasts until a counter falls."""


def growth_of(
    cells: Integers, pulses: NDArray[np.float64], evidence: NDArray[np.float64], state: GrowthState
) -> tuple[NDArray[np.bool_], NDArray[np.bool_], GrowthState]:
    """After each of a source's next records, whether they may be totals, and whether they plainly are.

    `pulses` has a column for each basis, and `evidence` is what rule 3 has gained by each record. That
    counts for no more than the growth does.
    """
    rows, places = cells.reshape(len(cells), -1), np.arange(1, len(cells) + 1)
    changes = np.diff(rows, axis=0, prepend=[state.latest or rows[0]])
    fell = np.asarray((changes < 0).any(axis=1))
    rose = ~fell & changes.any(axis=1) & (rows.sum(axis=1, dtype=float) >= _FEWEST)
    rises = places - np.maximum.accumulate(np.where(rose, -state.rises, places))

    likeness, opening, latest = np.zeros(len(rows)), list(state.opening), state.likeness
    for row in range(early := min(OPENING - len(opening), len(rows))):
        sizes = np.column_stack([cells[row].sum(axis=(1, 2), dtype=float), pulses[row]])
        opening.append([*sizes.tolist(), sizes.sum(axis=0).tolist()])
        surprise = max(_surprise([record[part] for record in opening]) for part in range(len(sizes) + 1))
        likeness[row] = latest = max(surprise + min(evidence[row], surprise), latest * rose[row])
    likeness[early:] = latest * (latest >= SURE) * np.logical_and.accumulate(~fell[early:])
    plain = (likeness >= SURE) & (places + len(state.opening) >= OPENING)
    doubtful = (likeness >= DOUBTFUL) | ((rises > 0) & (rises <= OPENING))
    fallen = state.has_fallen or bool(fell.any())
    return doubtful, plain, GrowthState(rows[-1].tolist(), int(rises[-1]), fallen, opening, float(likeness[-1]))


def _surprise(sizes: list[Size]) -> float:
    """The most that any stretch of some records looks like totals, oldest first or newest first."""
    forward = [_from_zero(sizes[first:]) - _ELSEWHERE * (first > 0) for first in range(len(sizes))]
    backward = [_from_zero(sizes[first::-1]) - _ELSEWHERE for first in range(len(sizes))]
    return max(0.0, *forward, *backward)


def _from_zero(sizes: list[Size]) -> float:
    """−ln of the chance that honest records rise from the first of these as steadily as they do."""
    (detections, pulses), surprise = sizes[0], 0.0
    first = pulses or detections
    for more_detections, more_pulses in sizes[1:]:
        step = more_pulses - pulses if pulses else more_detections - detections
        if more_detections <= detections or min(step, first) <= 0 or bool(pulses) != bool(more_pulses):
            break
        error = _EXACT if pulses else max(_DRIFT, 2 / math.sqrt(step))
        surprise -= math.log(min(1.0, abs(math.log(step / first)) + error))
        detections, pulses = more_detections, more_pulses
    return surprise
