"""The search for a bet's weights, as a problem for `interior_point`. Its counts are a design's, and never a block's.

Weights are tiny in a long block, so the variables are w, with x = κw / t. For Main, t is 1 / λ. κ is 1 in the key
basis and the odds in the test basis. The winnings t Σ n ln(1 + κw / t) are then concave in w and t together.

Every constraint is linear in the variables and a few nonlinear *features* of them: the winnings, and t (x∘a).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from qkdpost.core.inputs import Array
from qkdpost.core.renyi.certificate import Labels
from qkdpost.core.renyi.source import Emission, Source, laws

Role = Literal["main", "high", "low"]

GOAL, T, PHASE = 0, 1, 2
"""The first variables: what to minimise, t and r. Then come the weights w, and their positive parts."""
_LEAST_WEIGHT = -0.8
"""Well above −1, so that a bet survives odds that are higher than its design's."""
_LEAST_PHASE = 1e-6
_T_SPAN = 1e3
"""How far t may rise above its first guess."""


class Rows:
    """The conditions of a valid bet, as rows that must not be negative. They depend on the settings alone.

    A row has a column for each variable, one for each of the three t (x∘a) of each weight of the key basis, and one
    for the constant 1. A subclass adds its rows and then calls `_finish`.
    """

    def __init__(self, source: Source, further: Sequence[int] = (), spare: int = 0) -> None:
        """`further` numbers the weights of any further labels from 0. `spare` makes room for more positive parts."""
        size = source.size
        own = np.arange(size)
        wrong = size * source.uses_key_errors
        sifted = [own, own + wrong, own + wrong + size, own + wrong + 2 * size]
        self.labels = 3 + np.concatenate([*sifted, np.array(further, int) + wrong + 3 * size])
        """The variable that is each label's weight."""
        self.key_weights = np.arange(3, 3 + wrong + size)
        self._used = int(self.labels.max()) + 1
        self._room = self._used + 10 * size + spare
        self._columns = columns = np.eye(self._room + 3 * len(self.key_weights) + 1)
        self._rows: list[Array] = []
        self._in_key = columns[self.key_weights].reshape(-1, size, len(columns))
        """The key basis's weights: one vector, or those of right and wrong bits if they may differ."""
        self._with_factors = columns[self._room : -1].reshape(3, *self._in_key.shape)
        """t (x∘a) for each of those, under a_right, a_wrong and a₀."""

    def _finish(self) -> None:
        rows = np.vstack(self._rows)
        self.variables, self.features, self.constants = rows[:, : self._used], rows[:, self._room : -1], rows[:, -1]

    def _positive_parts(self, *values: Array) -> Array:
        """A new variable for each row of these equally long arrays, which is at least 0 and that row of each."""
        parts = self._columns[self._used : self._used + len(values[0])]
        self._used += len(parts)
        self._rows += [parts, *(parts - value for value in values)]
        return parts

    def _sums(self, basis: Emission, t: Array) -> Array:
        """S(m; t) for each m below 12 and then the partial sums at 12, each over the sum of its W⁺.

        max(W⁻t, W⁺t) is W⁻t + (W⁺ − W⁻) max(t, 0).
        """
        least, most = laws(basis)
        loose = np.flatnonzero((most - least).any(axis=0))
        return least @ t + (most - least)[:, loose] @ self._positive_parts(t[loose])


class Conditions(Rows):
    """Those for an ideal receiver."""

    def __init__(self, source: Source, role: Role) -> None:
        super().__init__(source)
        size, key, test, columns, in_key = source.size, source.key, source.test, self._columns, self._in_key
        in_test = columns[self.labels[2 * size :]].reshape(2, size, -1)
        if_right, if_wrong, if_vacuum = self._with_factors
        key_sums, test_sums = [self._sums(key, t) for t in in_key], [self._sums(test, t) for t in in_test]
        for sums in key_sums + test_sums:
            self._rows += [-sums[2:]]
        key_vacuum = if_vacuum if role == "main" else in_key
        self._rows += [-self._sums(key, key_vacuum.mean(0))[:1], -self._sums(test, in_test.mean(0))[:1]]

        test_singles = [sums[1:2] * sum(test.most[1]) / sum(key.most[1]) for sums in test_sums]
        if role == "main":
            for products, tested in zip((if_right, if_wrong), test_singles, strict=True):
                self._rows += [-self._sums(key, t)[1:2] - tested for t in products]
        else:  # a single photon loses 1 in one basis, and gains as little as possible in the other
            key_singles = [sums[1:2] for sums in key_sums]
            losing, gaining = (key_singles, test_singles) if role == "high" else (test_singles, key_singles)
            self._rows += [-columns[-1] - row for row in losing] + [columns[GOAL] - row for row in gaining]
        self._finish()


class Staking:
    """The best bet on some counts, whatever its conditions.

    A main bet minimises minus its bits, at the worst of the rows of `scales`. Each of those has κ for every label.
    """

    def __init__(
        self, source: Source, conditions: Rows, counts: Array, scales: Array, threshold: float, *, main: bool = True
    ) -> None:
        self._conditions, self._main, self._threshold = conditions, main, threshold
        self._log_vacuum = -math.log(2) * source.vacuum_key
        key, (test_right, test_wrong) = counts[: 4 * source.size].reshape(2, 2, -1).sum(axis=2)
        self._counts, self._sifted, self._scales = counts, float(key.sum()), scales
        columns = np.eye(conditions.variables.shape[1])
        self._of_labels = columns[conditions.labels]

        self.start = np.zeros(len(columns))
        self.start[T] = 4 + 2 * math.sqrt(counts @ scales[-1] ** 2 / threshold)
        self.start[PHASE] = min(0.4, 0.01 + 1.5 * test_wrong / (test_right + test_wrong))
        self.start[conditions.labels.max() + 1 :] = 1.0
        limits = list(self._limits(columns))
        self.domain = len(limits)
        goals = np.tile(columns[GOAL] * self._main, (len(scales), 1))
        self._linear = np.vstack([[row for row, _ in limits], conditions.variables, goals])
        self._constants = np.concatenate([[value for _, value in limits], conditions.constants, np.zeros(len(scales))])

    def _limits(self, columns: Array) -> Iterator[tuple[Array, float]]:
        t = columns[T] / self.start[T]
        yield from ((t, -2 / self.start[T]), (-t, _T_SPAN), (columns[PHASE], -_LEAST_PHASE), (-columns[PHASE], 0.5))
        for row, scale in zip(self._of_labels, self._scales[-1], strict=True):
            yield scale * row / self.start[T] - _LEAST_WEIGHT * t, 0.0

    def weights(self, point: Array) -> Array:
        """x for each label, at the highest odds."""
        return np.asarray(self._scales[-1] * point[self._conditions.labels] / point[T])

    def constraints(self, point: Array) -> Array:
        return self.expand(point, np.zeros(len(self._linear)))[0]

    def expand(self, point: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """See `interior_point.Problem`."""
        values, jacobian = self._linear @ point + self._constants, self._linear.copy()
        t, ends = point[T], len(self._scales)
        x = self._scales * (point[self._conditions.labels] / t)
        logs, shares = np.log1p(x), self._counts / self._sifted
        values[-ends:] += t * (logs @ shares - self._threshold / self._sifted)
        jacobian[-ends:] += (shares * self._scales / (1 + x)) @ self._of_labels
        jacobian[-ends:, T] = (logs - x / (1 + x)) @ shares - self._threshold / self._sifted
        curvatures = multipliers[-ends:] @ (self._scales / (1 + x)) ** 2 * shares / t
        across = self._of_labels.copy()  # each label's winnings are linear along the ray of its w and t
        across[:, T] = -point[self._conditions.labels] / t
        hessian = (across.T * curvatures) @ across
        if self._main:
            rows = slice(self.domain, -ends)
            products, slopes, bends = self._products(point)
            values[rows] += self._conditions.features @ products
            jacobian[rows] += self._conditions.features @ slopes
            hessian[PHASE, PHASE] -= multipliers[rows] @ self._conditions.features @ bends
        return values, jacobian, hessian

    def _products(self, point: Array) -> tuple[Array, Array, Array]:
        """t (x∘a) for the key's weights under a_right, a_wrong and a₀; its Jacobian; and its second derivative in r.

        The other second derivatives are smaller by a factor of λ and not convex, so they are left out.
        """
        t, phase, own = float(point[T]), float(point[PHASE]), self._conditions.key_weights
        log_a = np.array([[-math.log(2 - 2 * phase)], [-math.log(2 * phase)], [self._log_vacuum]]) / t
        slope = np.array([[1 / (1 - phase)], [-1 / phase], [0.0]])  # of t ln a, in r
        a, excess, w = np.exp(log_a), np.expm1(log_a), point[own]
        factors = a * (1 + w / t)
        slopes = np.zeros((3, len(own), len(point)))
        slopes[:, own - own[0], own] = a
        slopes[:, :, T], slopes[:, :, PHASE] = excess - log_a * factors, slope * factors
        return (w * a + t * excess).ravel(), slopes.reshape(-1, len(point)), (slope**2 * factors * (1 + 1 / t)).ravel()


class Program(Staking):
    """One bet for an ideal receiver, on one set of design counts.

    Main is judged at both ends of a range of odds. High and Low must win at one value of the odds, and their goal is
    the factor between that value and the nearest that they rule out.
    """

    def __init__(
        self, source: Source, conditions: Conditions, role: Role, counts: Labels, odds: list[float], threshold: float
    ) -> None:
        scales = np.repeat([[1.0, value] for value in odds], len(counts.key), axis=1)
        flat = np.array([*counts.key, *counts.test])
        super().__init__(source, conditions, flat, scales, threshold, main=role == "main")
