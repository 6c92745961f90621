"""The settings with the most key, for a steady link or for a pass."""

import math
from bisect import bisect_left
from itertools import pairwise
from typing import Any

from qkdpost.config import BASES, Block, Config, ConfigLike, PartialConfig
from qkdpost.config.plan import PlanLimits
from qkdpost.core.formulas import FORMULAS
from qkdpost.explain.settings import caveat
from qkdpost.model.plan import Plan
from qkdpost.planning.costs import costs
from qkdpost.planning.link import Link, Pulse, channel_of, check_model, pulses_of
from qkdpost.planning.passes import Pass
from qkdpost.planning.problem import Found, Problem
from qkdpost.planning.profile import Profile
from qkdpost.planning.sensitivity import extinction_db, sensitivities
from qkdpost.support.errors import ConfigError, InputError

_TWO_DIGITS = [float(f"{digits}e{power}") for power in range(-10, 18) for digits in range(10, 100)]
_HUNDREDFOLD = 180
"""In places of `_TWO_DIGITS`."""
_MOST_PULSES = 9e18
_PASSES = (2, 3, 4, 5, 10, 20, 50, 100)
_BLOCK_RULES = {"sifted bits": "sifted_bits", "pulses": "pulses", "seconds": "seconds"}


def plan(config: ConfigLike, *, intensities: int | None = None) -> Plan:
    """The settings that give a link the most key per pulse, or a pass the most key.

    The same input always gives the same plan.

    Args:
        config: A config, a TOML file's path or a dict. Its [channel], [receiver], [security], [block] and [plan] state
            the problem, and each may be left out.
        intensities: How many intensities to plan for, from 2 to 10, in place of the config's number.

    Returns:
        The settings, and what the configured bound gives a block with exactly their expected counts. If no settings
        give key, its `secure_length` is 0 and its `reason` says what would.

    Raises:
        ConfigError: The config is invalid, or asks for settings that the bound or the channel model does not cover.
        InputError: Its loss_profile cannot be read.

    Example:
        >>> import qkdpost
        >>> best = qkdpost.plan({"channel": {"length_km": 50}, "block": {"sifted_bits": 1e7}})
        >>> len(best.intensities), best.secure_length > 1_000_000
        (3, True)
    """
    return Planner(config, intensities).plan(advice=True)


def planned_config(config: ConfigLike, found: Plan) -> Config:
    """A config with a plan's settings in it, ready for `simulate` and for processing.

    Args:
        config: The config that was planned for: itself, a TOML file's path or a dict.
        found: Its plan.

    Returns:
        The config with the plan's [protocol], [receiver], [channel], [block] and bound, and without [plan].

    Raises:
        ConfigError: The config is invalid.
        InputError: The plan has no key, and so no settings.

    Example:
        >>> from qkdpost.planning import plan, planned_config
        >>> link = {"channel": {"loss_db": 15}}
        >>> best = plan(link)
        >>> planned_config(link, best).protocol.intensities == best.intensities
        True
    """
    config = PartialConfig.of(config)
    if not found.secure_length:
        raise InputError(f"The plan has no settings to put in a config. {found.reason}")
    security = dict(config.security.under(found.bound))
    if found.bound == "renyi":
        security |= {"eps_sec": found.eps_sec, "kappa": None}
    window = list(found.window) if found.window else None
    sender = None if found.receiver else found.key_probability  # with a receiver, [protocol] has it
    sections = {
        "protocol": found.protocol,
        "receiver": found.receiver,
        "security": security,
        "block": {"whole_run": True} if window else {_BLOCK_RULES[found.block_unit]: found.block_size},
        "channel": dict(found.channel) | {"key_probability": sender, "window": window},
        "plan": None,
    }
    return Config.parse(dict(config) | sections, "the plan")


class Planner:
    """One plan to be made. Making it checks the config and reads any loss_profile, unless its `profile` is given."""

    def __init__(self, config: ConfigLike, intensities: int | None = None, profile: Profile | None = None) -> None:
        self._config = config = PartialConfig.of(config)
        self._problem, self._block = Problem(config, intensities), config.block
        self._channel = channel = channel_of(config)
        self._pass = Pass(channel, profile) if channel.loss_profile else None
        self._best_eta = self._pass.best_eta if self._pass else channel.transmittance
        check_model(config, self._problem.space.brightest, self._best_eta)
        self._size = 1 if self._pass else config.block.seconds or config.block.threshold
        self._unit = "passes" if self._pass else config.block.unit
        if not self._size:
            raise ConfigError(
                "[block] whole_run does not say how long the run is. To plan for it, give its seconds or pulses in "
                "[block] instead, or a loss_profile in [channel], or use --from-run."
            )
        if self._unit == "seconds" and not 1 <= (pulses := self._size * channel.clock_hz) <= _MOST_PULSES:
            raise ConfigError(f"At clock_hz, [block] seconds is {pulses:.3g} pulses, and must be from 1 to 9e18.")
        kappa, sifted = config.security.kappa, not self._pass and config.block.sifted_bits
        if kappa and sifted and kappa * sifted >= 1:
            raise ConfigError(f"kappa ({kappa:g}) times {sifted:,} sifted bits is not below 1. Set eps_sec instead.")

    def plan(self, *, advice: bool = False) -> Plan:
        """Search. `advice` adds what a receiver's imperfections cost and, without key, the smallest block with some."""
        problem: dict[str, Any] = {
            "bound": self._problem.security.bound,
            "intensity_count": self._problem.space.size,
            "key_basis": self._problem.key_basis,
            "states": self._problem.states,
            "receiver": self._problem.receiver,
            "block_size": self._size,
            "block_unit": self._unit,
            "channel": self._channel,
        } | self._problem.tolerances.as_settings()
        found = self._best(self._size)
        if advice and self._problem.receiver:
            link, block = (found.link, found.block) if found else self._first_guess()
            problem["costs"] = costs(self._config, self._problem, link, block, found)
        if found:
            return Plan(**problem | self._settings(found) | self._of_the_pass(found), warnings=self._warnings(found))
        blocks = "over this pass" if self._pass else f"with blocks of {_shown(self._size)} {self._unit}"
        smallest, remedy = None, ""
        if advice:
            smallest, remedy = self._fewest_passes(self._pass) if self._pass else self._smallest_block()
        reason = f"No settings give key {blocks}. {remedy}".strip()
        course = self._pass.course(self._problem.device()) if self._pass else None
        return Plan(reason=reason, smallest_block=smallest, course=course, **problem)

    def _best(self, size: float) -> Found | None:
        if self._pass:
            return self._problem.best_of_pass(self._pass, round(size))
        return self._problem.best(Link(self._channel), self._steady_block(size))

    def _steady_block(self, size: float) -> Block:
        count = round(size * self._channel.clock_hz if self._unit == "seconds" else size)
        return Block(sifted_bits=count) if self._unit == "sifted bits" else Block(pulses=count)

    def _first_guess(self) -> tuple[Link, Block]:
        """The configured block, or the likeliest window of the pass."""
        if not self._pass:
            return Link(self._channel), self._steady_block(self._size)
        window = self._pass.guesses(self._problem.device())[0]
        return self._pass.link(window), Block(pulses=self._pass.pulses(window))

    def _settings(self, found: Found) -> dict[str, Any]:
        choice, outcome = found.choice, found.outcome
        sifted, errors = (
            sum(sum(outcome.record[basis][counter]) for basis in outcome.verdicts)
            for counter in ("detections", "errors")
        )
        keys = [verdict for verdict in outcome.verdicts.values() if verdict.length]
        lengths = {basis: verdict.length for basis, verdict in outcome.verdicts.items()}
        return {
            "rate": outcome.rate,
            "secure_length": outcome.length,
            "secure_lengths": lengths if len(lengths) == len(BASES) else None,
            "pulses": outcome.pulses,
            "intensities": choice.intensities,
            "probabilities": choice.probabilities,
            "eps_sec": max(verdict.eps_sec for verdict in keys),
            "key_probability": choice.sender,
            "receiver_key_probability": choice.receiver,
            "receiver": outcome.setup.receiver,
            "extinction_db": extinction_db(choice.intensities[0], choice.intensities[-1]),
            "sensitivity": list(sensitivities(outcome.setup, found.link, found.block)),
            "sifted_length": sifted,
            "seconds": outcome.pulses / self._channel.clock_hz,
            "error_rate": errors / sifted,
            "phase_error": max(verdict.estimates["phase_error"] for verdict in keys),
            "record": outcome.record,
        }

    def _of_the_pass(self, found: Found) -> dict[str, Any]:
        if not (overpass := self._pass):
            return {}
        choice, span = found.choice, overpass.span
        whole = self._problem.outcome(choice, overpass.link(span), Block(pulses=overpass.pulses(span)))
        sent = pulses_of(found.outcome.setup.protocol, choice.sender, BASES)
        course = overpass.course(self._problem.device(choice.receiver), sent)
        return {"window": found.window, "whole_pass_length": whole.length, "course": course}

    def _warnings(self, found: Found) -> list[str]:
        bound = self._problem.security.bound
        warnings, intensities = [caveat(bound)], found.choice.intensities
        # A bound that has no use for an intensity makes it a rare twin of its neighbour.
        if any(math.isclose(*pair, rel_tol=0.01) for pair in pairwise(intensities)):
            warnings.append(f"Two of the {len(intensities)} intensities nearly coincide. One fewer should do as well.")
        stated, needed = self._problem.space.limits.extinction_db, extinction_db(intensities[0], intensities[-1])
        if stated and (needed is None or needed > round(stated, 2)):
            amount = "perfect extinction" if needed is None else f"{needed:g} dB of extinction"
            warnings.append(
                f"The pinned intensity {intensities[-1]:g} needs {amount}, and [plan] extinction_db is {stated:g}."
            )
        if self._pass and not self._block.whole_run and self._block != Block():
            warnings.append(f"A pass is planned as one block, and not in [block]'s {self._block.unit}. Set whole_run.")
        for basis, verdict in found.outcome.verdicts.items():
            if not verdict.length:
                (other,) = set(BASES) - {basis}
                warnings.append(f'{basis} gives no key at the best settings, so key_basis = "{other}" does as well.')
        return list(filter(None, warnings))

    def _smallest_block(self) -> tuple[float | None, str]:
        """Each trial is a whole cold search, so planning for the block that is found does give key."""
        if self._unit == "sifted bits":
            most = min(1e15, 0.01 / (self._problem.security.kappa or 1e-300))
        else:
            most = min(1e12, _MOST_PULSES / self._channel.clock_hz) if self._unit == "seconds" else _MOST_PULSES
        sizes = [size for size in _TWO_DIGITS if self._size < size <= most]
        if self._unit != "seconds":
            sizes = [round(size) for size in sizes if size.is_integer() and size >= 100]

        def has_key(size: float) -> bool:
            return self._best(size) is not None

        low = 0
        for high in range(_HUNDREDFOLD, len(sizes) + _HUNDREDFOLD, _HUNDREDFOLD) if sizes else ():
            high = min(high, len(sizes)) - 1
            if has_key(sizes[high]):
                smallest = sizes[bisect_left(sizes, True, low, high, key=has_key)]
                return smallest, f"The smallest block that would is {_shown(smallest)} {self._unit}."
            low = high + 1
        return None, f"Nor does any block up to {max(most, self._size):.0e} {self._unit}. {self._lasting_cause()}"

    def _fewest_passes(self, overpass: Pass) -> tuple[float | None, str]:
        counts = [count for count in _PASSES if count * overpass.pulses(overpass.span) <= _MOST_PULSES]
        if not self._best(counts[-1]):
            return None, f"Nor would {counts[-1]} such passes in one block. {self._lasting_cause()}"
        fewest = counts[bisect_left(counts, True, 0, len(counts) - 1, key=lambda count: bool(self._best(count)))]
        return fewest, f"{fewest} such passes in one block would."

    def _lasting_cause(self) -> str:
        channel, problem, eta = self._channel, self._problem, self._best_eta
        brightest, bound, tolerances = problem.space.brightest, problem.security.bound, problem.tolerances
        probes = [Pulse(0.5, brightest, False), Pulse(0.5, brightest, True), Pulse(0.0, 0.0, False)]
        (gain, wrong, *_), (test_gain, test_wrong, *_), (dark, *_) = Link(channel, eta).means(probes, problem.device())
        if test_wrong == 0 and bound in FORMULAS and not FORMULAS[bound].rigorous:
            return f'{bound} is undefined on a link with no errors; bound = "mcdiarmid" is not.'
        rate, test_rate = wrong / gain, test_wrong / test_gain
        test = "" if round(test_rate, 3) == round(rate, 3) else f" ({test_rate:.1%} in the test basis)"
        limits = self._config.plan or PlanLimits()
        pinned = limits.model_dump(exclude_defaults=True, exclude={*tolerances.as_settings(), "states"})
        noise = "background" if problem.receiver else "dark counts"
        devices = ", or a better [receiver]" if problem.receiver else ""
        return (
            f"At intensity {brightest:g}, the brightest allowed, {'and the least loss, ' * bool(self._pass)}the error "
            f"rate is {rate:.1%}{test}, and {dark / gain:.1%} of detections are {noise}. "
            f"The link needs less noise or less loss{', or narrower tolerances' if any(tolerances) else ''}"
            f"{devices}{', or looser limits in [plan]' if pinned else ''}."
        )


def _shown(size: float) -> str:
    return f"{size:,}".removesuffix(".0")
