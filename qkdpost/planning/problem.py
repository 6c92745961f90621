"""One planning problem: its checks, and the search for one block's best settings."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from qkdpost.config import BASES, Block, PartialConfig, Protocol, Receiver
from qkdpost.config.plan import PlanLimits
from qkdpost.config.protocol import overlap, ranges_around
from qkdpost.core import inputs
from qkdpost.core.decoy import decoy_weights
from qkdpost.core.formulas import FORMULAS, formula_for
from qkdpost.core.renyi.bound import check_terms
from qkdpost.explain.settings import no_tolerances, refusing
from qkdpost.planning.ascent import Point
from qkdpost.planning.expected import Outcome, Scenario, Setup, expected_block
from qkdpost.planning.link import Link
from qkdpost.planning.objective import Objective
from qkdpost.planning.passes import Pass, Window
from qkdpost.planning.receiver_objective import ReceiverObjective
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
    link: Link
    block: Block
    window: Window | None = None


class Problem:
    """What a config fixes, other than the link and the block. Making one raises a ConfigError if it cannot be met."""

    def __init__(self, config: PartialConfig, intensities: int | None) -> None:
        self.security = security = config.security
        configured = config.protocol.key_basis if config.protocol else BASES[0]
        self.key_basis = (config.plan and config.plan.key_basis) or configured
        self.states = (config.plan and config.plan.states) or (config.protocol.states if config.protocol else 4)
        self.receiver = config.receiver
        if self.states == 3 and not self.receiver:
            raise ConfigError("states = 3 needs a [receiver] section, since every other bound assumes four states.")
        if self.states == 3 and self.key_basis == "both":
            raise ConfigError('With states = 3 the test basis has no bits, so key_basis cannot be "both".')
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
            pinned = self.space.limits.receiver_key_probability
            unequal_bases = link.channel.e_mis_test is not None or pinned or self.receiver
            leans += [0.0, -LEAN] if unequal_bases else [0.0]
        found = filter(None, (self._climbed(link, block, self.space.starts(lean)) for lean in leans))
        return max(found, key=lambda one: one.outcome.rate, default=None)

    def near(self, found: Found | None, link: Link, block: Block) -> Found | None:
        """One quick climb, from the plan of a problem that differs only in its devices, or else from a cold start."""
        starts = [self.space.adopted(found.peak, found.choice.receiver)] if found else self.space.starts()
        for peak in peaks(self.space, self._merits(link, block), starts, quick=True):
            if (choice := self.space.rounded(self.space.choice(peak), 4)) and self._apart(choice):
                outcome = self.outcome(choice, link, block)
                return Found(peak, choice, outcome, link, block) if outcome.length else None
        return None

    def best_of_pass(self, overpass: Pass, passes: int = 1) -> Found | None:
        """The settings and the window for a block of so many passes. Each is improved in turn."""

        def block_of(window: Window) -> tuple[Link, Block]:
            return overpass.link(window), Block(pulses=passes * overpass.pulses(window))

        def log_length(choice: Choice, window: Window) -> float:
            return self._merits(*block_of(window)).log_rate(choice) + math.log(overpass.pulses(window))

        for window in (guesses := overpass.guesses(self.device())):
            if found := self.best(*block_of(window)):
                break
        else:
            return None
        for _ in range(_MOST_TURNS):
            moved = overpass.improved([window, *guesses], partial(log_length, found.choice))
            better = self._climbed(*block_of(moved), [found.peak]) if moved != window else None
            if not better:
                break
            found, window = better, moved
        return found._replace(window=window)

    def device(self, share: float | None = None) -> inputs.Receiver | None:
        """Any receiver as the model takes it: with this share for the key basis, or else its pinned or an even one."""
        if not self.receiver:
            return None
        share = share or self.space.limits.receiver_key_probability or 0.5
        return self.receiver.plain("Z" if self.key_basis == "Z" else "X")._replace(key_share=share)

    def outcome(self, choice: Choice, link: Link, block: Block) -> Outcome:
        receiver = self.receiver.model_copy(update={"key_share": choice.receiver}) if self.receiver else None
        protocol = Protocol(
            intensities=choice.intensities,
            probabilities=choice.probabilities,
            key_basis=self.key_basis,
            states=self.states,
            sender_key_probability=choice.sender if receiver else None,
            receiver_key_probability=None if receiver else choice.receiver,
            **self.tolerances.as_settings(),
        )
        return expected_block(Setup(protocol, choice.sender, self.security, receiver), link, block)

    def _climbed(self, link: Link, block: Block, starts: Iterable[Point]) -> Found | None:
        """The highest peak at which the real bound gives key, in as few digits as lose nothing worth having."""
        for peak in peaks(self.space, self._merits(link, block), starts):
            rounded = (self.space.rounded(self.space.choice(peak), digits) for digits in (3, 4, 6, 9))
            choices = [choice for choice in rounded if choice and self._apart(choice)]
            if not choices or not (best := self.outcome(choices[-1], link, block)).rate:
                continue
            enough = 0.998 if self.receiver else 0.9998  # its coarser grid of bets alone moves a length by that much
            for choice in choices[:-1]:
                if (outcome := self.outcome(choice, link, block)).rate >= enough * best.rate:
                    return Found(peak, choice, outcome, link, block)
            return Found(peak, choices[-1], best, link, block)
        return None

    def _merits(self, link: Link, block: Block) -> Merits:
        def of(scenario: Scenario) -> Merits:
            if self.receiver:
                return ReceiverObjective(self.security, scenario, self.tolerances, self.space.size)
            if self.security.bound == "renyi":
                return RenyiObjective(self.security, scenario, self.tolerances)
            return Objective(FORMULAS[self.security.bound], self.security, scenario)

        scenario = Scenario(link, block, self.device(), self.states, two_keys=self.key_basis == "both")
        return TwoKeys(of(scenario), of(scenario._replace(second=True))) if scenario.two_keys else of(scenario)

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
    if not (receiver := config.receiver):
        return Space(limits, size)
    limits = limits.model_copy(update={"receiver_key_probability": _pinned_share(receiver, limits)})
    return Space(limits, size, receiver.key_share_tolerance)


def _pinned_share(receiver: Receiver, limits: PlanLimits) -> float | None:
    """A splitter's stated share is hardware. A switch's is a setting, so only [plan] pins it."""
    pin, splitter = limits.receiver_key_probability, receiver.key_share if receiver.passive else None
    if pin and splitter and abs(pin - splitter) > 1e-9:
        raise ConfigError(
            f"[plan] receiver_key_probability ({pin:g}) contradicts the splitter's [receiver] key_share "
            f"({splitter:g}). Leave one out."
        )
    if pin and receiver.key_share_tolerance >= min(pin, 1 - pin):
        raise ConfigError(
            f"[plan] receiver_key_probability {pin:g} ± [receiver] key_share_tolerance "
            f"{receiver.key_share_tolerance:g} could leave one arm without light."
        )
    return splitter or pin
