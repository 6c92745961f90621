"""What the search climbs for renyi: the best bets for exactly the expected counts, with the grid smoothed away.

A real block may never have weights fitted to its counts. These prove nothing, and no reported length is theirs.
"""

import math
from typing import NamedTuple

import numpy as np

from qkdpost.bounds.renyi.interior_point import Solution, minimise
from qkdpost.bounds.renyi.programs import GOAL, Conditions, Program, Role, Staking
from qkdpost.config import Security
from qkdpost.config.protocol import overlap, ranges_around
from qkdpost.core.formulas import FORMULAS
from qkdpost.core.inputs import Pulses
from qkdpost.core.leakage import estimated_leakage
from qkdpost.core.renyi.bound import labels_of
from qkdpost.core.renyi.checker import MAIN_SHARE, ODDS_SHARE, fixed_costs
from qkdpost.core.renyi.source import Source, source_of
from qkdpost.planning.expected import MeanCounts, Scenario
from qkdpost.planning.objective import Objective
from qkdpost.planning.space import Choice
from qkdpost.planning.tolerances import Tolerances

_USUAL_PRIORS: dict[Role, float] = {"high": 3e-4 * ODDS_SHARE, "low": 3e-4 * ODDS_SHARE, "main": 1e-5 * MAIN_SHARE}
_USUAL_KEY = 0.1
"""Under kappa, the share of the sifted bits that sets eps_sec. The best settings hardly depend on it."""
_NEARBY = 1e-5
_FEASIBLE = 1e-5


class _Balance(NamedTuple):
    pulses: float
    earned: float
    owed: float


class RenyiObjective:
    """The same three functions as `Objective` has.

    To first order, an optimum changes as its Lagrangian does (the envelope theorem). So the tiny steps that measure a
    slope reuse the latest solutions, and cost no solving.
    """

    most_starts: int | None = 3
    precision = 2e-5

    def __init__(self, security: Security, scenario: Scenario, tolerances: Tolerances) -> None:
        self._security, self._scenario, self._tolerances = security.plain(), scenario, tolerances
        self._plain = Objective(FORMULAS["kl"], security, scenario)
        self._solved_at: list[float] = []
        self._solutions: dict[Role, Solution] = {}

    def evidence(self, choice: Choice) -> float:
        """How near both bases are to proving any single photons, by the kl bound."""
        if overlap(ranges_around(choice.intensities, self._tolerances.intensity)):
            return -math.inf
        return self._plain.evidence(choice)

    def solvency(self, choice: Choice) -> float:
        """The logarithm of the secret bits over what they must pay for. Key begins at 0."""
        balance = self._balance(choice)
        return math.log(balance.earned / balance.owed) if balance and balance.earned > 0 else -math.inf

    def log_rate(self, choice: Choice) -> float:
        """The logarithm of the secure bits per pulse."""
        balance = self._balance(choice)
        if not balance or not balance.earned > balance.owed:
            return -math.inf
        return math.log((balance.earned - balance.owed) / balance.pulses)

    def _balance(self, choice: Choice) -> _Balance | None:
        ranges, security = ranges_around(choice.intensities, self._tolerances.intensity), self._security
        if overlap(ranges):
            return None
        settings = Pulses(tuple(choice.intensities), tuple(choice.probabilities), tuple(ranges))
        source = source_of(settings, settings, self._tolerances.power or 0.0, security.vacuum_key)
        counts = self._scenario.counts(choice)
        sifted = sum(counts.key[0])
        if min(sifted, sum(counts.test[0])) < 1:
            return None
        eps_sec = security.eps_sec or min(0.5, (security.kappa or 0.0) * _USUAL_KEY * sifted)
        shares = choice.sender, choice.receiver, 1 - choice.sender, 1 - choice.receiver
        place = [*choice.intensities, *choice.probabilities, *shares, *(least for least, _ in ranges)]
        if not (self._solved_at and np.allclose(place, self._solved_at, rtol=_NEARBY, atol=0)):
            self._solved_at, self._solutions = place, {}
        with np.errstate(all="ignore"):
            earned = self._winnings(source, choice, counts, eps_sec) * sifted / math.log(2)
        costs = fixed_costs(labels_of(counts.key, counts.test), security.eps_cor)
        return _Balance(counts.pulses, earned, estimated_leakage(security, *counts.key) + costs)

    def _winnings(self, source: Source, choice: Choice, counts: MeanCounts, eps_sec: float) -> float:
        """The secret bits for each key detection, times ln 2, or NaN if the solver finds no bets."""
        labels, ratio = labels_of(counts.key, counts.test), sum(counts.key[0]) / sum(counts.test[0])

        def optimum(role: Role, odds: list[float]) -> float:
            threshold = -math.log(_USUAL_PRIORS[role]) - math.log(eps_sec)
            return self._optimum(role, Program(source, Conditions(source, role), role, labels, odds, threshold))

        if not (above := optimum("high", [ratio])) > 0 or not (below := optimum("low", [ratio])) > 0:
            return math.nan
        return -optimum("main", [ratio / below, ratio * above])

    def _optimum(self, role: Role, program: Staking) -> float:
        """A program's least goal, from the latest solution for its role if that was found nearby."""
        if role not in self._solutions:
            self._solutions[role] = minimise(program)
        point, multipliers = self._solutions[role]
        values = program.constraints(point)
        return float(point[GOAL] - multipliers @ values) if values.min() > -_FEASIBLE else math.nan
