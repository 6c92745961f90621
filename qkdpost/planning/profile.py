"""A link's loss against time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_FEWEST_STEPS = 200
_FEWEST_PIECES = 2000
"""Pieces are so short that saturation and dead time hardly vary within one, however few rows the profile has."""


class Pieces(NamedTuple):
    """Short stretches of a profile, in the order of time."""

    interval: NDArray[np.intp]
    """The number of the interval that each lies in."""
    seconds: Array
    transmittance: Array
    """The mean over each."""


class Profile(NamedTuple):
    """Rows of time and loss. The loss in dB is a straight line between rows, and jumps at a repeated time."""

    times: Array
    losses_db: Array

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    def pieces(self, edges: Array) -> Pieces:
        """The intervals between some rising times within the span, cut again at each row."""
        knots = np.append(self.times, np.linspace(*self.span, _FEWEST_PIECES))
        knots = np.union1d(edges, knots[(edges[0] < knots) & (knots < edges[-1])])
        starts, seconds = knots[:-1], np.diff(knots)
        row = np.clip(self.times.searchsorted(starts, "right"), 1, len(self.times) - 1) - 1
        exponents = self.losses_db * (-math.log(10) / 10)
        slope = (exponents[row + 1] - exponents[row]) / np.maximum(self.times[row + 1] - self.times[row], 1e-300)
        growth = slope * seconds
        mean = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
        at_start = 10 ** (-self.losses_db[row] / 10) * np.exp(slope * (starts - self.times[row]))
        return Pieces(edges.searchsorted(starts, "right") - 1, seconds, at_start * mean)


def round_step(seconds: float) -> float:
    """1, 2 or 5 times a power of ten, which cuts a duration into 200 to 500 steps."""
    power = math.floor(math.log10(seconds / _FEWEST_STEPS))
    steps = (float(f"{digit}e{power}") for digit in (5, 2, 1))
    return next(step for step in steps if step * _FEWEST_STEPS <= seconds * (1 + 1e-9))


def round_times(start: float, end: float) -> Array:
    """The two ends, and the multiples of `round_step` between them."""
    step = round_step(end - start)
    multiples = np.arange(math.floor(start / step + 1.01), math.ceil(end / step - 0.01))
    return np.array([start, *np.round(multiples * step, 1 - math.floor(math.log10(step))), end])
