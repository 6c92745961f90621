"""Climbing a function that has ridges and cliffs.

The bounds take maxima and minima, and their optima lie on the ridges that these make. BFGS with a weak Wolfe line
search follows such ridges (the method of Lewis and Overton), and it can step back from a value of −∞. It is written
out here because importing scipy.optimize takes longer than a whole plan.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

Point = list[float]
Function = Callable[[Point], float]
_Array = NDArray[np.float64]

_NUDGE = 1e-7
_PATIENCE = 8
_MOST_STEPS = 400


def climb(function: Function, start: Point, tolerance: float) -> Iterator[tuple[float, Point]]:
    """Ever higher values with their points, from the start until a few steps together gain less than `tolerance`."""
    point, heights = np.array(start), [function(start)]
    yield heights[0], start
    if not start or heights[0] == -math.inf:
        return
    identity = np.eye(len(start))
    inverse, gradient = identity, _gradient(function, start, heights[0])
    for _ in range(_MOST_STEPS):
        direction = inverse @ gradient
        direction /= max(1.0, np.abs(direction).max())
        length, value = _line_search(function, point, direction, heights[-1], float(gradient @ direction))
        if not length:
            return
        step = length * direction
        point = point + step
        heights.append(value)
        yield value, point.tolist()
        if len(heights) > _PATIENCE and value - heights[-1 - _PATIENCE] < tolerance:
            return
        earlier, gradient = gradient, _gradient(function, point.tolist(), value)
        change = earlier - gradient
        if (curvature := float(step @ change)) > 1e-14:
            projection = identity - np.outer(step, change) / curvature
            inverse = projection @ inverse @ projection.T + np.outer(step, step) / curvature


def _gradient(function: Function, point: Point, value: float) -> _Array:
    """By forward differences, and 0 towards a cliff."""
    rises = [function([*point[:i], x + _NUDGE, *point[i + 1 :]]) - value for i, x in enumerate(point)]
    return np.array([rise / _NUDGE if math.isfinite(rise) else 0.0 for rise in rises])


def _line_search(
    function: Function, point: _Array, direction: _Array, value: float, slope: float
) -> tuple[float, float]:
    """A step that gains height and ends on a gentler slope, and the height there. The step is 0 if none gains."""
    short, long, length = 0.0, math.inf, 1.0
    reached = value
    size = float(np.abs(direction).max())
    for _ in range(20 if slope > 0 else 0):
        trial = function((point + length * direction).tolist())
        if not trial > value + 1e-4 * length * slope:
            long = length
        else:
            short, reached = length, trial
            ahead = (function((point + (length + _NUDGE / size) * direction).tolist()) - trial) * size / _NUDGE
            if ahead < 0.7 * slope or length * size >= 1:
                break
        length = 2 * length if long == math.inf else (short + long) / 2 if short else long / 3
    return short, reached
