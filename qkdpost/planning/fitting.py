"""Planning for the link that a recorded run shows."""

import math
from collections.abc import Iterable, Iterator
from operator import add, mul
from typing import NamedTuple

from qkdpost.config import Block, Config, ConfigLike, PartialConfig, Protocol
from qkdpost.config.channel import Channel
from qkdpost.model.plan import Fit, Plan
from qkdpost.model.result import Observed, Result
from qkdpost.planning.ascent import Point, climb
from qkdpost.planning.expected import Setup, expected_block
from qkdpost.planning.link import Link, pulses_of
from qkdpost.support.errors import InputError

_POOR_FIT = 0.1
_FEWEST_DETECTIONS = 100


class _Counts(NamedTuple):
    sent: list[int] | None
    detections: list[int]
    errors: list[int]

    def plus(self, more: Observed) -> "_Counts":
        sent = list(map(add, self.sent, more.sent)) if self.sent and more.sent else None
        return _Counts(sent, list(map(add, self.detections, more.detections)), list(map(add, self.errors, more.errors)))


class _Link(NamedTuple):
    channel: Channel
    sender: float
    receiver: float
    pulses: float


class _Run:
    """A run's totals, and their model. Afterpulses look just like efficiency and misalignment, so p_ap is 0.

    A point holds the log-odds of dark counts, of each basis's misalignment, of the basis probability that is not
    known, and of the transmittance. Without `sent`, the transmittance is [channel]'s and ln(pulses) takes its place.
    A [receiver] is taken as it is stated, so the fitted dark counts are then the background beyond its own.
    """

    def __init__(self, config: Config, results: Iterable[Result]) -> None:
        protocol = self._protocol = config.protocol
        self._bases = protocol.key, protocol.test_basis
        self._device = config.receiver.plain(protocol.key) if config.receiver else None
        self._assumed = (config.channel or Channel()).transmittance
        key = test = _Counts(*[[0] * protocol.size] * 3)
        self.secure = self.inconsistent = self.most_pulses = self.most_sifted = 0
        for result in results:
            self.secure += result.secure_length
            self.inconsistent += result.status == "inconsistent"
            if result.settings.protocol.key != protocol.key:  # the second result of a block repeats its counts
                continue
            key, test = key.plus(result.observed[protocol.key]), test.plus(result.observed[protocol.test_basis])
            pulses = sum(sum(counts.sent or ()) for counts in result.observed.values())
            sifted = sum(sum(result.observed[basis].detections) for basis in protocol.key_bases)
            self.most_pulses, self.most_sifted = max(self.most_pulses, pulses), max(self.most_sifted, sifted)
        self._totals = key, test
        self.sifted, self.tested = sum(key.detections), sum(test.detections)
        if min(self.sifted, self.tested) < _FEWEST_DETECTIONS:
            raise InputError(
                f"The run has {self.sifted:,} key-basis and {self.tested:,} test detections. Fitting a channel "
                f"takes at least {_FEWEST_DETECTIONS} of each."
            )
        self.pulses = sum(key.sent) + sum(test.sent) if key.sent and test.sent else None
        seen = sum(key.sent) / self.pulses if key.sent and self.pulses and not config.receiver else None
        self._sender = seen or protocol.sender_key_probability

    def starts(self) -> Iterator[Point]:
        basis = self._protocol.key
        mean = sum(map(mul, self._protocol.intensities_of(basis), self._protocol.probabilities_of(basis)))
        arrived = 2 * (self.sifted + self.tested) / mean
        eta = arrived / self.pulses if self.pulses else self._assumed
        scale = _logit(eta) if self.pulses else math.log(arrived / eta)
        wrong = [_logit(2 * (sum(counts.errors) + 1) / sum(counts.detections)) for counts in self._totals]
        for dark in (1e-5, 1e-2):
            yield [_logit(dark * eta), *wrong, 0.0, scale]

    def link(self, point: Point) -> _Link:
        dark, wrong, test_wrong, share, eta = (1 / (1 + math.exp(-min(max(x, -60), 60))) for x in point)
        share = min(max(share, 1e-6), 1 - 1e-6)
        channel = Channel(
            p_ap=0.0,
            p_dc=dark / 4,
            e_mis=wrong / 2,
            e_mis_test=test_wrong / 2,
            detector_efficiency=eta if self.pulses else max(self._assumed, 1e-30),
            loss_db=0.0,
        )
        receiver = self._device.key_share if self._device else self._protocol.receiver_key_probability or share
        return _Link(channel, self._sender or share, receiver, self.pulses or math.exp(point[-1]))

    def cells(self, point: Point) -> Iterator[tuple[int, float]]:
        """Each counter of errors and of correct detections, with the model's mean for it."""
        channel, sender, receiver, pulses = self.link(point)
        means = iter(Link(channel).means(pulses_of(self._protocol, sender, self._bases), self._device))
        for basis, counts in zip(self._bases, self._totals, strict=True):
            test_basis = basis == self._protocol.test_basis
            prepared, measured = (1 - sender, 1 - receiver) if test_basis else (sender, receiver)
            planned = [pulses * prepared * p for p in self._protocol.probabilities_of(basis)]
            sent = counts.sent if counts.sent and self.pulses else planned
            for j in range(self._protocol.size):
                gain, wrong, *_ = next(means)
                yield counts.errors[j], sent[j] * measured * wrong
                yield counts.detections[j] - counts.errors[j], sent[j] * measured * (gain - wrong)

    def likelihood(self, point: Point) -> float:
        """Rises with the Poisson likelihood. The logarithm of the deviance has the same scale for any size of run."""
        deviance = 0.0
        for seen, mean in self.cells(point):
            deviance += mean - seen + (seen * math.log(seen / mean) if seen and mean > 0 else 0.0)
        return -math.log1p(max(deviance, 0.0))


def _logit(share: float) -> float:
    share = min(max(share, 1e-25), 0.9)
    return math.log(share / (1 - share))


class FittedRun:
    """The fibre model's loss, dark counts and misalignments, fitted to a run's blocks by maximum likelihood.

    Plan for its `config`, and then give the plan to `compared`.

    Args:
        config: The run's config: itself, a TOML file's path or a dict.
        results: The run's results.

    Raises:
        ConfigError: The config is invalid.
        InputError: A basis has fewer than 100 detections.

    Example:
        >>> from qkdpost import Processor
        >>> from qkdpost.planning import FittedRun, plan, simulate
        >>> config = {"protocol": {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]}}
        >>> processor = Processor(config)
        >>> run = FittedRun(config, [r for batch in simulate(config) for r in processor.push_batch(batch)])
        >>> run.compared(plan(run.config)).improvement > 1
        True
    """

    def __init__(self, config: ConfigLike, results: Iterable[Result]) -> None:
        config = Config.of(config)
        run = self._run = _Run(config, results)
        point = max(max(climb(run.likelihood, start, 1e-9)) for start in run.starts())[1]
        self._link = run.link(point)
        self._protocol: Protocol = config.protocol.model_copy(update={"receiver_key_probability": self._link.receiver})
        self._misfit = max(
            max(abs(seen - mean) - 3 * math.sqrt(mean + 1), 0.0) / max(mean, seen, 1) for seen, mean in run.cells(point)
        )
        self._warnings = list(self._doubts(config))
        self._configured = block = config.block
        self._by_pulses = bool(run.pulses and not block.sifted_bits)
        self._longest = run.most_pulses if self._by_pulses else run.most_sifted
        # The run may be short, its records may be long, or its blocks may close on no count.
        if not block.threshold <= self._longest <= 1.5 * block.threshold:
            block = self._block(self._longest)
        channel = _as_written(self._link.channel, config.channel)
        self.config = PartialConfig.parse(dict(config) | {"channel": channel, "block": block}, "the fit")
        """The run's config with the fitted [channel]: the one to plan for."""

    def _block(self, size: float) -> Block:
        return Block(pulses=round(size)) if self._by_pulses else Block(sifted_bits=round(size))

    def compared(self, plan: Plan) -> Plan:
        """Set a plan beside the run's own settings and bound, on the plan's channel and block.

        Args:
            plan: A plan for `config`, or for a variant of it.

        Returns:
            The plan with its `fit` and `improvement`, and any warnings about the fit.
        """
        link, block = Link(plan.channel), self._block(plan.block_size)
        setup = Setup(self._protocol, self._link.sender, self.config.security, self.config.receiver)
        rate = expected_block(setup, link, block).rate
        fit = Fit(
            key_probability=self._link.sender,
            receiver_key_probability=self._link.receiver,
            rate=rate,
            secure_length=self._run.secure,
            sifted_length=self._run.sifted + self._run.tested * self._protocol.two_keys,
            pulses=self._run.pulses,
            misfit=self._misfit,
        )
        improvement, warnings = plan.rate / rate if rate else None, plan.warnings + self._warnings
        if self._configured.threshold and plan.block_size == self._longest != self._configured.threshold:
            warnings.append(
                f"The plan is for blocks as long as the run's, not for [block]'s {self._configured.threshold:,}."
            )
        return plan.model_copy(update={"fit": fit, "improvement": improvement, "warnings": warnings})

    def _doubts(self, config: Config) -> Iterator[str]:
        channel, sender, receiver, _ = self._link
        if self._run.inconsistent:
            yield "The run's counts contradict its [protocol], so the fit means little. `qkdpost process` says how."
        elif self._misfit > _POOR_FIT:
            yield (
                f"The model misses one of the run's counters by {self._misfit:.0%}, so take the plan as a rough guide. "
                "It trusts the configured intensities, and has errors from misalignment and dark counts alone."
            )
        if config.channel and config.channel.loss_profile:
            yield "The fit is a steady link with the run's mean loss. To plan for the pass, leave out --from-run."
        if not self._run.pulses:
            yield (
                f"The run has no `sent` counts, so its transmittance is taken from [channel], as "
                f"{channel.transmittance:.3g}. Rates per pulse depend on that; their ratio hardly does."
            )
        if abs(sender - receiver) > 0.05 and not (
            config.receiver or (config.plan and config.plan.receiver_key_probability)
        ):
            yield (
                f"The sender chose the key basis {sender:.0%} of the time, and the receiver {receiver:.0%}. If a "
                "splitter fixes the receiver's choice, pin receiver_key_probability in [plan]."
            )


def _as_written(fitted: Channel, given: Channel | None) -> dict[str, float]:
    """The fit as a [channel] of a few digits. The counts show only the product of efficiency and transmittance."""
    efficiency = given.detector_efficiency if given else None
    efficiency = efficiency if efficiency and efficiency >= fitted.transmittance else 1.0
    values = fitted.model_dump(include={"p_ap", "p_dc", "e_mis", "e_mis_test"})
    values["loss_db"] = 10 * math.log10(efficiency / fitted.transmittance)
    kept = {"detector_efficiency": efficiency, "clock_hz": (given or fitted).clock_hz}
    return {name: float(f"{value:.5g}") for name, value in values.items()} | kept
