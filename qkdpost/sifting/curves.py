"""The clock over a short time, as a polynomial, and the peak that clicks form about it."""

import math
from typing import NamedTuple

import numpy as np

from qkdpost.sifting.buffer import Piece
from qkdpost.sifting.setup import Bytes, Floats, Integers

USUAL, FINE = 2, 4
"""The degree of a curve, and that of the one which shows whether it is enough."""
MISFIT = 12.0
"""The χ² of the two further terms from which it is not. Chance gets there once in 400 times."""
_NODES = np.cos(np.pi * (np.arange(FINE + 1) + 0.5) / (FINE + 1))
_FROM_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))


class Curve(NamedTuple):
    """The position, in periods from pulse `base`, as a polynomial in (time − origin) / scale."""

    origin: int
    scale: float
    base: int
    coefficients: Floats
    """From the constant upwards."""

    @classmethod
    def steady(cls, origin: int, period: float) -> "Curve":
        return cls(origin, period, 0, np.array([0.0, 1.0]))

    def at(self, times: Integers) -> Floats:
        return _polynomial(self.coefficients, np.multiply(times - self.origin, 1 / self.scale))

    def about(self, first: int, last: int) -> "Curve":
        """The same curve, with its variable from −1 to 1 between two times. That keeps all numbers small."""
        origin, scale = (first + last) // 2, max((last - first) / 2, 1.0)
        values = _polynomial(self.coefficients, (origin - self.origin + _NODES * scale) / self.scale)
        whole = round(values[FINE // 2])
        coefficients = (_FROM_NODES @ (values - whole))[: len(self.coefficients)]
        return Curve(origin, scale, self.base + whole, coefficients)

    def powers(self, times: Integers) -> Floats:
        """The variable's powers up to FINE, with a row for each."""
        variable = (times - self.origin) / self.scale
        square = variable * variable
        return np.array([np.ones(len(times)), variable, square, square * variable, square * square])

    def less(self, correction: Floats) -> "Curve":
        coefficients = np.zeros(max(len(self.coefficients), len(correction)))
        coefficients[: len(self.coefficients)] = self.coefficients
        coefficients[: len(correction)] -= correction
        return self._replace(coefficients=coefficients)

    def piece(self, times: Integers, detectors: Bytes, begin: int, end: int, *, is_last: bool = False) -> Piece:
        first, last = self.at(np.array([begin, end])).tolist()
        return Piece(times, detectors, self.base, self.at(times), first, last, begin, end, is_last)


def _polynomial(coefficients: Floats, variable: Floats) -> Floats:
    values = variable * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        values += coefficient
        values *= variable
    values += coefficients[0]
    return np.asarray(values)


class Regression:
    """Weighted least squares for every degree at once."""

    def __init__(self, powers: Floats, errors: Floats, weights: Floats | float = 1.0) -> None:
        weighted = powers * weights
        gram = weighted @ powers.T
        # The small addition keeps too few points, or points at one time, from being an error.
        self._root = np.linalg.cholesky(gram + 1e-11 * (gram[0, 0] + 1) * np.eye(len(powers)))
        self._parts = np.linalg.solve(self._root, weighted @ errors)

    def coefficients(self, degree: int) -> Floats:
        return np.asarray(np.linalg.solve(self._root[: degree + 1, : degree + 1].T, self._parts[: degree + 1]))

    def unexplained(self, degree: int) -> float:
        """The sum of squares that the terms above a degree account for."""
        return float(np.square(self._parts[degree + 1 :]).sum())


class Peak(NamedTuple):
    """A share of the clicks lies about the pulses, with a normal spread in periods. The others fall anywhere."""

    share: float
    width: float

    def odds(self, errors: Floats) -> Floats:
        """The density of the peak's clicks at each distance from a pulse."""
        heights = np.exp(np.maximum(np.square(errors) * (-0.5 / self.width**2), -50))
        return np.asarray(heights * (self.share / (self.width * math.sqrt(2 * math.pi))))

    def weights(self, errors: Floats) -> Floats:
        """The chance that each click belongs to the peak."""
        odds = self.odds(errors)
        return odds / (odds + max(1 - self.share, 0.01))

    def evidence(self, errors: Floats) -> Floats:
        """How much likelier each click is with this peak than without any, in nats."""
        return np.log(self.odds(errors) + (1 - self.share))

    @property
    def contrast(self) -> float:
        """The mean of cos(2π × error), which says how much a click tells about the clock."""
        return self.share * math.exp(-2 * (math.pi * self.width) ** 2)
