"""The counts that a modelled link gives on average, and the real bound on them as whole numbers."""

import math
from collections.abc import Sequence
from decimal import ROUND_DOWN, Context
from typing import NamedTuple

from qkdpost.config import Basis, Block, Protocol, Security
from qkdpost.core.inputs import Tally
from qkdpost.explain.judge import Assessment, Judge
from qkdpost.planning.link import Link, Rates, pulses_of
from qkdpost.planning.space import Choice


class MeanCounts(NamedTuple):
    """One block's counts, which need not be whole."""

    pulses: float
    key: Rates
    test: Rates


class Scenario(NamedTuple):
    """One key of one block of a link, for any settings. The block closes on sifted bits or on pulses."""

    link: Link
    block: Block
    two_keys: bool = False
    second: bool = False
    """Whether it is the second of two keys, for which the bases change roles."""

    def counts(self, choice: Choice) -> MeanCounts:
        rates = [self.link.per_pulse(choice.intensities, choice.probabilities, test_basis=False)] * 2
        if self.link.channel.e_mis_test is not None:
            rates[1] = self.link.per_pulse(choice.intensities, choice.probabilities, test_basis=True)
        kept, tested = choice.sender * choice.receiver, (1 - choice.sender) * (1 - choice.receiver)
        pulses = self.block.pulses or self.block.threshold / ((kept + tested * self.two_keys) * sum(rates[0][0]))
        key, test = (
            ([sifted * n for n in detections], [sifted * m for m in errors])
            for sifted, (detections, errors) in zip((pulses * kept, pulses * tested), rates, strict=True)
        )
        return MeanCounts(pulses, test, key) if self.second else MeanCounts(pulses, key, test)


class Outcome(NamedTuple):
    """One block of a modelled link."""

    pulses: int
    record: dict[Basis, dict[str, list[int]]]
    verdicts: dict[Basis, Assessment]
    """For each basis that gives key."""

    @property
    def length(self) -> int:
        return sum(verdict.length for verdict in self.verdicts.values())

    @property
    def rate(self) -> float:
        return self.length / self.pulses


def expected_block(protocol: Protocol, sender: float, security: Security, link: Link, block: Block) -> Outcome:
    """The block of a sender who chooses the key basis with probability `sender`."""
    receiver, bases = protocol.receiver_key_probability or sender, (protocol.key, protocol.test_basis)
    sent, size = pulses_of(protocol, sender, bases), protocol.size
    cells = [
        [pulse.share * (1 - receiver if pulse.test_basis else receiver) * rate for rate in rates]
        for pulse, rates in zip(sent, link.means(sent), strict=True)
    ]
    counted = size * len(protocol.key_bases)
    pulses = block.pulses or block.threshold / sum(gain for gain, _ in cells[:counted])
    detections = [round(pulses * gain) for gain, _ in cells]
    if block.sifted_bits:
        detections[detections.index(max(detections[:counted]))] += block.sifted_bits - sum(detections[:counted])
    errors = [min(round(pulses * wrong), n) for (_, wrong), n in zip(cells, detections, strict=True)]
    tallies = {b: (detections[at : at + size], errors[at : at + size]) for b, at in zip(bases, (0, size), strict=True)}
    record = {basis: {"detections": n, "errors": m} for basis, (n, m) in tallies.items()}
    keys = [protocol.for_key(basis) for basis in protocol.key_bases]
    problems = [(key, tallies[key.key], tallies[key.test_basis]) for key in keys]
    if security.bound == "renyi" and security.kappa:
        security = _fixed_epsilon(security, problems)
    verdicts = {}
    for own, key, test in problems:
        judge = Judge(own, security)
        # A plan has no use for the reason for no key, which takes renyi long to find.
        solver = security.bound != "renyi" or judge.length(key, test, 0, key) > 0
        verdicts[own.key] = judge.assess(key, test, 0, key, solver=solver)
    return Outcome(math.ceil(pulses), record, verdicts)


def _fixed_epsilon(security: Security, problems: Sequence[tuple[Protocol, Tally, Tally]]) -> Security:
    """In kappa's place, an eps_sec of two digits that is at most kappa times each length which it gives."""
    kappa, assumed = security.kappa or 0.0, max(sum(key[0]) for _, key, _ in problems)
    while True:
        eps_sec = _two_digits_below(min(0.5, kappa * max(assumed, 1)))
        fixed = security.model_copy(update={"eps_sec": eps_sec, "kappa": None})
        lengths = (Judge(protocol, fixed).length(key, test, 0, key) for protocol, key, test in problems)
        assumed = min(filter(None, lengths), default=0)
        if not assumed or eps_sec <= kappa * assumed:
            return fixed


def _two_digits_below(value: float) -> float:
    return float(Context(prec=2, rounding=ROUND_DOWN).create_decimal(value * (1 - 1e-12)))
