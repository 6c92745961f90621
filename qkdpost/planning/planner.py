"""The settings with the most key per pulse."""

import math
from bisect import bisect_left
from itertools import pairwise
from typing import Any

from qkdpost.bounds import FORMULAS
from qkdpost.bounds.classical import formula_for, no_tolerances
from qkdpost.bounds.decoy import decoy_weights
from qkdpost.bounds.renyi.method import UNREVIEWED, check_security
from qkdpost.config import Basis, Block, ConfigLike, PartialConfig, Protocol
from qkdpost.config.channel import Channel
from qkdpost.config.plan import PlanLimits
from qkdpost.config.protocol import overlap, ranges_around
from qkdpost.model.plan import Plan
from qkdpost.planning.expected import Outcome, expected_block, resized
from qkdpost.planning.link import check_intensity, response
from qkdpost.planning.objective import Objective
from qkdpost.planning.renyi_objective import RenyiObjective
from qkdpost.planning.search import peaks
from qkdpost.planning.space import Choice, Space
from qkdpost.planning.tolerances import Tolerances
from qkdpost.support.errors import ConfigError

_BLOCK_SIZES = [digits * 10**power for power in range(1, 18) for digits in range(10, 100)]


def plan(config: ConfigLike, *, intensities: int | None = None) -> Plan:
    """The best settings for a config's [channel], [security] and [block], within its [plan].

    `config` may be a path or a dict. `intensities` is their number, in place of the config's. The same input always
    gives the same plan.
    """
    return Planner(config, intensities).plan(smallest_block=True)


class Planner:
    """One planning problem. Making it checks the config, and `plan` does the search."""

    def __init__(self, config: ConfigLike, intensities: int | None = None) -> None:
        config = PartialConfig.of(config)
        self._security, self._block = config.security, config.block
        self._channel = config.channel or Channel()
        self._key_basis: Basis = config.protocol.key if config.protocol else "X"
        self._space = _space(config, intensities)
        check_intensity(self._channel, self._space.brightest)
        self._tolerances = Tolerances.of(config, self._space.size)
        if self._security.bound == "renyi":
            check_security(self._security.model_copy(update={"kappa": None}))
        elif any(self._tolerances):
            raise no_tolerances(self._security)
        else:
            starts = [self._space.choice(start) for start in self._space.starts()]
            widest = max(starts, key=lambda start: start.intensities[0] - start.intensities[1])
            formula_for(self._security, self._space.size, [decoy_weights(widest.intensities, widest.probabilities)])
        kappa, sifted = self._security.kappa, self._block.sifted_bits
        if kappa and sifted and kappa * sifted >= 1:
            raise ConfigError(f"kappa ({kappa:g}) times {sifted:,} sifted bits is not below 1. Set eps_sec instead.")

    def _objective(self, block: Block) -> Objective | RenyiObjective:
        if self._security.bound == "renyi":
            return RenyiObjective(self._security, self._channel, block, self._tolerances)
        return Objective(FORMULAS[self._security.bound], self._security, self._channel, block)

    def plan(self, *, smallest_block: bool = False) -> Plan:
        """Search. Without key, and if asked, go on to search for the smallest block that has some."""
        problem: dict[str, Any] = {
            "bound": self._security.bound,
            "intensity_count": self._space.size,
            "key_basis": self._key_basis,
            "block_size": self._block.threshold,
            "block_unit": self._block.unit,
            "channel": self._channel,
        } | self._tolerances.as_settings()
        found = self._best(self._block)
        if found is None:
            reason = f"No settings give key with blocks of {self._block.threshold:,} {self._block.unit}."
            smallest, advice = self._smallest_block() if smallest_block else (None, "")
            return Plan(reason=f"{reason} {advice}".strip(), smallest_block=smallest, **problem)
        choice, outcome = found
        key = outcome.record[self._key_basis]
        caveat = UNREVIEWED if self._security.bound == "renyi" else FORMULAS[self._security.bound].warning
        return Plan(
            rate=outcome.rate,
            secure_length=outcome.verdict.length,
            pulses=outcome.pulses,
            intensities=choice.intensities,
            probabilities=choice.probabilities,
            eps_sec=outcome.verdict.eps_sec,
            key_probability=choice.sender,
            receiver_key_probability=choice.receiver,
            sifted_length=sum(key["detections"]),
            seconds=outcome.pulses / self._channel.clock_hz,
            error_rate=sum(key["errors"]) / sum(key["detections"]),
            phase_error=outcome.verdict.estimates["phase_error"],
            record=outcome.record,
            warnings=([caveat] if caveat else []) + _redundancy(choice),
            **problem,
        )

    def _best(self, block: Block) -> tuple[Choice, Outcome] | None:
        """The highest peak at which the real bound gives key, in as few digits as lose nothing worth having."""
        for peak in peaks(self._space, self._objective(block)):
            choices = filter(None, (self._space.rounded(peak, digits) for digits in (3, 4, 6, 9)))
            judged = [(choice, self._judge(choice, block)) for choice in choices if self._apart(choice)]
            for choice, outcome in judged:
                if outcome.rate >= 0.9998 * judged[-1][1].rate > 0:
                    return choice, outcome
        return None

    def _apart(self, choice: Choice) -> bool:
        return not overlap(ranges_around(choice.intensities, self._tolerances.intensity))

    def _judge(self, choice: Choice, block: Block) -> Outcome:
        protocol = Protocol(
            intensities=choice.intensities,
            probabilities=choice.probabilities,
            key_basis=self._key_basis,
            receiver_key_probability=choice.receiver,
            **self._tolerances.as_settings(),
        )
        return expected_block(protocol, choice.sender, self._security, self._channel, block)

    def _smallest_block(self) -> tuple[int | None, str]:
        """Each trial is a whole cold search, so planning for the block that is found does give key."""
        unit = self._block.unit
        most = 9e18 if self._block.pulses else min(1e15, 0.01 / (self._security.kappa or 1e-300))
        sizes = [size for size in _BLOCK_SIZES if self._block.threshold < size <= most]

        def has_key(size: int) -> bool:
            return self._best(resized(self._block, size)) is not None

        low = 0
        for high in range(180, len(sizes) + 180, 180) if sizes else ():  # a hundredfold at a time
            high = min(high, len(sizes)) - 1
            if has_key(sizes[high]):
                smallest = sizes[bisect_left(sizes, True, low, high, key=has_key)]
                return smallest, f"The smallest block that would is {smallest:,} {unit}."
            low = high + 1
        return None, f"Nor does any block up to {max(most, self._block.threshold):.0e} {unit}. {self._lasting_cause()}"

    def _lasting_cause(self) -> str:
        channel, brightest = self._channel, self._space.brightest
        gain, wrong = response(channel, brightest)
        test_wrong = response(channel, brightest, test_basis=True)[1]
        formula = FORMULAS.get(self._security.bound)
        if test_wrong == 0 and formula and not formula.rigorous:
            return f'{self._security.bound} is undefined on a link with no errors; bound = "mcdiarmid" is not.'
        test = "" if test_wrong == wrong else f" ({test_wrong / gain:.1%} in the test basis)"
        pinned = self._space.limits.model_dump(exclude_defaults=True, exclude={*self._tolerances.as_settings()})
        return (
            f"At intensity {brightest:g}, the brightest allowed, the error rate is {wrong / gain:.1%}{test}, and "
            f"{response(channel, 0.0)[0] / gain:.1%} of detections are dark counts. The link needs less noise or less "
            f"loss{', or narrower tolerances' if any(self._tolerances) else ''}"
            f"{', or looser limits in [plan]' if pinned else ''}."
        )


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
        formula_for(config.security, size)
    elif size not in sizes:
        raise ConfigError(f'bound = "renyi" needs {sizes[0]} to {sizes[-1]} intensities, not {size}.')
    if not pinned:
        limits = limits.model_copy(update={"intensities": None, "probabilities": None})
    elif len(pinned[0]) != size:
        raise ConfigError(f"[plan] pins settings of {len(pinned[0])} intensities, so it cannot plan for {size}.")
    return Space(limits, size)


def _redundancy(choice: Choice) -> list[str]:
    """A bound that has no use for an intensity makes it a rare twin of its neighbour."""
    if any(math.isclose(*pair, rel_tol=0.01) for pair in pairwise(choice.intensities)):
        return [f"Two of the {len(choice.intensities)} intensities nearly coincide. One fewer should do as well."]
    return []
