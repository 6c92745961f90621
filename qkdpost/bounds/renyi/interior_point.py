"""A primal-dual interior-point method for small, dense and nearly convex problems (Mehrotra's predictor-corrector).

SciPy's solvers will not do: SLSQP fails beyond about 1e10 bits, where the problem is all but linear, and importing
them takes longer than a hundred of these solves. Nothing here is trusted, and nothing is kept between calls.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qkdpost.core.inputs import Array

MOST_STEPS = 60
_GAP = 1e-7
"""The duality gap and the infeasibility at which to stop, in bits per detection."""
_TO_BOUNDARY = 0.99
_TO_DOMAIN = 0.8
"""The share of its slack that a step may use, for most constraints and for those that keep a logarithm defined."""


class Problem(Protocol):
    """Minimise the first variable, subject to constraints ≥ 0."""

    start: Array
    domain: int
    """The first so many constraints are linear and hold at the start. The others are defined wherever these hold."""

    def expand(self, point: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The constraints, their Jacobian, and a positive semidefinite stand-in for the Lagrangian's Hessian."""

    def constraints(self, point: Array) -> Array: ...


class Solution(NamedTuple):
    point: Array
    multipliers: Array


def minimise(problem: Problem) -> Solution:
    """The optimum, or else the last point that was reached, which may break the constraints."""
    point = problem.start
    slack = problem.constraints(point)
    slack[problem.domain :] = np.maximum(slack[problem.domain :], 1.0)
    multipliers = 0.1 / slack
    reach = np.where(np.arange(len(slack)) < problem.domain, _TO_DOMAIN, _TO_BOUNDARY)
    for _ in range(MOST_STEPS):
        values, jacobian, hessian = problem.expand(point, multipliers)
        excess, gap = values - slack, float(slack @ multipliers)
        if gap < _GAP and values.min() > -_GAP:
            break
        stiffness = multipliers / slack
        system = hessian + (jacobian.T * stiffness) @ jacobian
        pull = -(stiffness * excess) @ jacobian
        pull[0] -= 1
        try:
            # The predictor aims at a gap of 0. How far it gets decides the corrector's aim.
            d_slack = jacobian @ np.linalg.solve(system, pull) + excess
            d_multipliers = -multipliers - stiffness * d_slack
            primal, dual = _step(d_slack / slack), _step(d_multipliers / multipliers)
            shrink = float((slack + primal * d_slack) @ (multipliers + dual * d_multipliers)) / gap
            aim = (max(shrink**3 * gap, _GAP / 10) / len(slack) - primal * dual * d_slack * d_multipliers) / slack
            d_point = np.linalg.solve(system, pull + aim @ jacobian)
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(d_point).all():
            break
        d_slack = jacobian @ d_point + excess
        d_multipliers = aim - multipliers - stiffness * d_slack
        primal, dual = _step(d_slack / (reach * slack)), _step(d_multipliers / (_TO_BOUNDARY * multipliers))
        point, slack = point + primal * d_point, slack + primal * d_slack
        multipliers = multipliers + dual * d_multipliers
    return Solution(point, multipliers)


def _step(changes: Array) -> float:
    """The longest step, up to 1, at which no relative change passes −1."""
    return 1 / max(1.0, -float(changes.min()))
