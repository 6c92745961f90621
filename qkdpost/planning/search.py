"""From many starts to the best settings."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Protocol

import numpy as np

from qkdpost.planning.ascent import Function, Point, climb
from qkdpost.planning.space import Choice, Space

_ROUGH = 2e-3
"""A tolerance on logarithms, so a relative one."""
_POLISHED = 2
_ASIDE = 0.003


class Merits(Protocol):
    """What a search climbs. `Objective` explains each member."""

    most_starts: int | None
    precision: float

    def evidence(self, choice: Choice) -> float: ...

    def solvency(self, choice: Choice) -> float: ...

    def log_rate(self, choice: Choice) -> float: ...


class TwoKeys:
    """The merits of a block that gives key from both bases. Key begins where either has some."""

    def __init__(self, first: Merits, second: Merits) -> None:
        self._keys, self.most_starts, self.precision = (first, second), first.most_starts, first.precision

    def evidence(self, choice: Choice) -> float:
        return max(key.evidence(choice) for key in self._keys)

    def solvency(self, choice: Choice) -> float:
        return max(key.solvency(choice) for key in self._keys)

    def log_rate(self, choice: Choice) -> float:
        return float(np.logaddexp.reduce([key.log_rate(choice) for key in self._keys]))


def peaks(space: Space, objective: Merits, origins: Iterable[Point], *, quick: bool = False) -> list[Point]:
    """The top of each climb that found key, best first. A quick search makes one rough climb, from the best start."""

    def on_points(merit: Callable[[Choice], float]) -> Function:
        def function(point: Point) -> float:
            choice = space.choice(point)
            return merit(choice) if space.admits(choice.intensities) else -math.inf

        return function

    stages = [on_points(merit) for merit in (objective.evidence, objective.solvency, objective.log_rate)]
    starts = list(dict.fromkeys(map(tuple, origins)))  # pins can make starts coincide
    if objective.most_starts:
        merits = {start: [stage(list(start)) for stage in reversed(stages)] for start in starts}
        starts = sorted(starts, key=merits.__getitem__, reverse=True)[: 1 if quick else objective.most_starts]
    rough = [max(climb(stages[-1], _with_key(stages, list(start)), _ROUGH)) for start in starts]
    rough = sorted((peak for peak in rough if peak[0] > -math.inf), reverse=True)
    if quick:
        return [point for _, point in rough]
    # A climb can stall on a crest, where differences mislead, so the second one starts a little to the side.
    fine = [
        max(peak, *climb(stages[-1], [x + _ASIDE for x in peak[1]], objective.precision)) for peak in rough[:_POLISHED]
    ]
    return [point for _, point in sorted(fine, reverse=True) + rough[_POLISHED:]]


def _with_key(stages: list[Function], start: Point) -> Point:
    """Climb each stage until the next is defined. The last point has key if this basin has any."""
    point = start
    for stage, following in pairwise(stages):
        for _, point in climb(stage, point, 1e-4):  # noqa: B020
            if following(point) > -math.inf:
                break
    return point
