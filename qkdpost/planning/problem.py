"""One planning problem: its checks, and the search for one block's best settings."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from qkdpost.config import BASES, Block, PartialConfig, Protocol
from qkdpost.config.plan import PlanLimits
from qkdpost.config.protocol import overlap, ranges_around
from qkdpost.core.decoy import decoy_weights
from qkdpost.core.formulas import FORMULAS, formula_for
from qkdpost.core.renyi.bound import check_terms
from qkdpost.explain.settings import no_tolerances, refusing
from qkdpost.planning.ascent import Point
from qkdpost.planning.expected import Outcome, Scenario, expected_block
from qkdpost.planning.link import Link
from qkdpost.planning.objective import Objective
from qkdpost.planning.passes import Pass, Window
from qkdpost.planning.renyi_objective import RenyiObjective
from qkdpost.planning.search import Merits, TwoKeys, peaks
from qkdpost.planning.space import LEAN, Choice, Space
from qkdpost.planning.tolerances import Tolerances
from qkdpost.support.errors import ConfigError

_MOST_TURNS = 4
"""Of moving the window and then the settings. Each depends so little on the other that two are usual."""


class Found(NamedTuple):
    """Settings at which the real bound gives key."""

    peak: Point
    choice: Choice
    outcome: Outcome
    window: Window | None = None


class Problem:
    """What a config fixes, other than the link and the block. Making one raises a ConfigError if it cannot be met."""

    def __init__(self, config: PartialConfig, intensities: int | None) -> None:
        self.security = security = config.security
        configured = config.protocol.key_basis if config.protocol else BASES[0]
        self.key_basis = (config.plan and config.plan.key_basis) or configured
        self.space = space = _space(config, intensities)
        self.tolerances = Tolerances.of(config, space.size)
        if security.bound == "renyi":
            with refusing(security.bound):
                check_terms(security.plain()._replace(kappa=None))
        elif any(self.tolerances):
            raise no_tolerances(security.bound)
        else:
            starts = [space.choice(start) for start in space.starts()]
            widest = max(starts, key=lambda start: start.intensities[0] - start.intensities[1])
            with refusing(security.bound, space.size, [widest.intensities]):
                formula_for(security.plain(), space.size, [decoy_weights(widest.intensities, widest.probabilities)])

    def best(self, link: Link, block: Block) -> Found | None:
        """From a cold start. With two keys, an even choice of bases and a biased one are separate peaks."""
        leans = [LEAN]
        if self.key_basis == "both" and not self.space.limits.key_probability:
            unequal_bases = link.channel.e_mis_test is not None or self.space.limits.receiver_key_probability
            leans += [0.0, -LEAN] if unequal_bases else [0.0]
        found = filter(None, (self._climbed(link, block, self.space.starts(lean)) for lean in leans))
        return max(found, key=lambda one: one.outcome.rate, default=None)

    def best_of_pass(self, overpass: Pass, passes: int = 1) -> Found | None:
        """The settings and the window for a block of so many passes. Each is improved in turn."""

        def block_of(window: Window) -> tuple[Link, Block]:
            return overpass.link(window), Block(pulses=passes * overpass.pulses(window))

        def log_length(choice: Choice, window: Window) -> float:
            return self._merits(*block_of(window)).log_rate(choice) + math.log(overpass.pulses(window))

        for window in overpass.guesses:
            if found := self.best(*block_of(window)):
                break
        else:
            return None
        for _ in range(_MOST_TURNS):
            moved = overpass.improved(window, partial(log_length, found.choice))
            better = self._climbed(*block_of(moved), [found.peak]) if moved != window else None
            if not better:
                break
            found, window = better, moved
        return found._replace(window=window)

    def protocol(self, choice: Choice) -> Protocol:
        return Protocol(
            intensities=choice.intensities,
            probabilities=choice.probabilities,
            key_basis=self.key_basis,
            receiver_key_probability=choice.receiver,
            **self.tolerances.as_settings(),
        )

    def outcome(self, choice: Choice, link: Link, block: Block) -> Outcome:
        return expected_block(self.protocol(choice), choice.sender, self.security, link, block)

    def _climbed(self, link: Link, block: Block, starts: Iterable[Point]) -> Found | None:
        """The highest peak at which the real bound gives key, in as few digits as lose nothing worth having."""
        for peak in peaks(self.space, self._merits(link, block), starts):
            choices = filter(None, (self.space.rounded(self.space.choice(peak), digits) for digits in (3, 4, 6, 9)))
            judged = [Found(peak, one, self.outcome(one, link, block)) for one in choices if self._apart(one)]
            for found in judged:
                if found.outcome.rate >= 0.9998 * judged[-1].outcome.rate > 0:
                    return found
        return None

    def _merits(self, link: Link, block: Block) -> Merits:
        def of(scenario: Scenario) -> Merits:
            if self.security.bound == "renyi":
                return RenyiObjective(self.security, scenario, self.tolerances)
            return Objective(FORMULAS[self.security.bound], self.security, scenario)

        if self.key_basis == "both":
            return TwoKeys(*(of(Scenario(link, block, two_keys=True, second=second)) for second in (False, True)))
        return of(Scenario(link, block))

    def _apart(self, choice: Choice) -> bool:
        return not overlap(ranges_around(choice.intensities, self.tolerances.intensity))


def _space(config: PartialConfig, size: int | None) -> Space:
    """The number of intensities is the caller's, or else [plan]'s, the only one the bound takes, [protocol]'s or 3."""
    limits = config.plan or PlanLimits()
    pinned = [pins for pins in (limits.intensities, limits.probabilities) if pins and set(pins) != {"free"}]
    formula = FORMULAS.get(config.security.bound)
    sizes = (formula or FORMULAS["kl"]).sizes
    if size is None:
        listed = limits.intensities or limits.probabilities
        usual = config.protocol.size if config.protocol else 3
        size = len(listed) if listed else sizes[0] if len(sizes) == 1 else usual
    if formula:
        with refusing(config.security.bound, size):
            formula_for(config.security.plain(), size)
    elif size not in sizes:
        raise ConfigError(f'bound = "renyi" needs {sizes[0]} to {sizes[-1]} intensities, not {size}.')
    if not pinned:
        limits = limits.model_copy(update={"intensities": None, "probabilities": None})
    elif len(pinned[0]) != size:
        raise ConfigError(f"[plan] pins settings of {len(pinned[0])} intensities, so it cannot plan for {size}.")
    return Space(limits, size)
