"""The counts that a modelled link gives on average, and the real bound on them as whole numbers."""

import math
from collections.abc import Iterator
from decimal import ROUND_DOWN, Context
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import Basis, Block, Protocol, Receiver, Security
from qkdpost.core import inputs
from qkdpost.core.inputs import NOTHING_FURTHER, Further, Tally
from qkdpost.explain.judge import Assessment, Judge
from qkdpost.model.recheck import further_of
from qkdpost.planning.link import OUTCOMES, Link, Rates, outcomes_of, pulses_in_basis, pulses_of
from qkdpost.planning.space import Choice

Record = dict[Basis, dict[str, list[int]]]
_LABELS = ("detections", "errors", *OUTCOMES)
"""The names of a response's entries."""


class MeanCounts(NamedTuple):
    """One block's counts, which need not be whole."""

    pulses: float
    key: Rates
    test: Rates
    further: Further = NOTHING_FURTHER


class Scenario(NamedTuple):
    """One key of one block of a link, for any settings. The block closes on sifted bits or on pulses."""

    link: Link
    block: Block
    receiver: inputs.Receiver | None = None
    """As the first key sees it. The settings replace its key_share."""
    states: int = 4
    two_keys: bool = False
    second: bool = False
    """Whether it is the second of two keys, for which the bases change roles."""

    def counts(self, choice: Choice) -> MeanCounts:
        rates = self._rates(choice)
        kept, tested = choice.sender * choice.receiver, (1 - choice.sender) * (1 - choice.receiver)
        pulses = self.block.pulses or self.block.threshold / (
            kept * sum(rates[0][0]) + self.two_keys * tested * sum(rates[1][0])
        )
        key, test = (
            [[sifted * rate for rate in row] for row in own]
            for sifted, own in zip((pulses * kept, pulses * tested), rates, strict=True)
        )
        if self.second:
            key, test = test, key
        further = NOTHING_FURTHER
        if self.receiver:
            further = further_of(
                dict(zip(_LABELS, key, strict=True)), dict(zip(_LABELS, test, strict=True)), None, None
            )
        return MeanCounts(pulses, (key[0], key[1]), (test[0], test[1]), further)

    def _rates(self, choice: Choice) -> list[Any]:
        """For each basis and outcome, each intensity's count per pulse that both sides handle in that basis."""
        intensities, probabilities, sender, share = choice
        if not self.receiver:
            rates = [self.link.per_pulse(intensities, probabilities, test_basis=False)] * 2
            if self.link.channel.e_mis_test is not None:
                rates[1] = self.link.per_pulse(intensities, probabilities, test_basis=True)
            return rates
        key, test = (
            pulses_in_basis(intensities, probabilities, sender, self.states, test_basis=tested)
            for tested in (False, True)
        )
        means: inputs.Array = np.array(self.link.means(key + test, self.receiver._replace(key_share=share)))
        return list((means.reshape(2, len(key), -1).swapaxes(1, 2) * probabilities).tolist())


class Setup(NamedTuple):
    """Both sides' settings, and the bound that judges their counts."""

    protocol: Protocol
    sender: float
    """How often the sender chooses the key basis."""
    security: Security
    receiver: Receiver | None = None


class Outcome(NamedTuple):
    """One block of a modelled link."""

    pulses: int
    record: Record
    verdicts: dict[Basis, Assessment]
    """For each basis that gives key."""
    setup: Setup
    """As it was judged: under renyi, with a fixed eps_sec in kappa's place."""

    @property
    def length(self) -> int:
        return sum(verdict.length for verdict in self.verdicts.values())

    @property
    def rate(self) -> float:
        return self.length / self.pulses


def expected_counts(setup: Setup, link: Link, block: Block) -> tuple[int, Record]:
    """One block's pulses and counts, as whole numbers."""
    protocol, size = setup.protocol, setup.protocol.size
    device = setup.receiver.plain(protocol.key) if setup.receiver else None
    receiver = device.key_share if device else protocol.receiver_key_probability or setup.sender
    bases = protocol.key, protocol.test_basis
    sent = pulses_of(protocol, setup.sender, bases)
    cells = [
        [pulse.share * (1 - receiver if pulse.test_basis else receiver) * rate for rate in rates]
        for pulse, rates in zip(sent, link.means(sent, device), strict=True)
    ]
    counted = size * len(protocol.key_bases)
    pulses = block.pulses or block.threshold / sum(cell[0] for cell in cells[:counted])
    detections, errors, *others = ([round(pulses * rate) for rate in row] for row in zip(*cells, strict=True))
    if block.sifted_bits:
        detections[detections.index(max(detections[:counted]))] += block.sifted_bits - sum(detections[:counted])
    rows = dict(zip(_LABELS, [detections, list(map(min, errors, detections)), *others], strict=False))
    return math.ceil(pulses), {
        basis: {label: rows[label][at : at + size] for label in (*_LABELS[:2], *outcomes_of(device, protocol, basis))}
        for basis, at in zip(bases, (0, size), strict=True)
    }


def expected_block(setup: Setup, link: Link, block: Block) -> Outcome:
    """The expected counts, and the real bound's verdict on them."""
    pulses, record = expected_counts(setup, link, block)
    if setup.security.bound == "renyi" and setup.security.kappa:
        setup = _with_fixed_epsilon(setup, record, pulses)
    verdicts = {}
    for judge, key, test, further in _keys(setup, record, pulses):
        # A plan has no use for the reason for no key, which takes renyi long to find.
        solver = setup.security.bound != "renyi" or judge.length(key, test, 0, key, further) > 0
        verdicts[judge.protocol.key] = judge.assess(key, test, 0, key, further, solver=solver)
    return Outcome(pulses, record, verdicts, setup)


def lengths(setup: Setup, record: Record, pulses: int) -> list[int]:
    """What the real bound gives each key of a block, with estimated leakage."""
    return [judge.length(key, test, 0, key, further) for judge, key, test, further in _keys(setup, record, pulses)]


def _keys(setup: Setup, record: Record, pulses: int) -> Iterator[tuple[Judge, Tally, Tally, Further]]:
    """For each basis that gives key: its judge, and the counts as that takes them."""
    for basis in setup.protocol.key_bases:
        protocol = setup.protocol.for_key(basis)
        key, test = record[basis], record[protocol.test_basis]
        receiver = setup.receiver.for_other_key() if setup.receiver and basis != setup.protocol.key else setup.receiver
        judge = Judge(protocol, setup.security, receiver)
        tallies = [(counts["detections"], counts["errors"]) for counts in (key, test)]
        sent = round(pulses * (setup.sender if basis == setup.protocol.key else 1 - setup.sender))
        yield judge, tallies[0], tallies[1], further_of(key, test, [sent], [pulses - sent])


def _with_fixed_epsilon(setup: Setup, record: Record, pulses: int) -> Setup:
    """In kappa's place, an eps_sec of two digits that is at most kappa times each length which it gives."""
    kappa = setup.security.kappa or 0.0
    assumed = max(sum(record[basis]["detections"]) for basis in setup.protocol.key_bases)
    while True:
        eps_sec = _two_digits_below(min(0.5, kappa * max(assumed, 1)))
        fixed = setup._replace(security=setup.security.model_copy(update={"eps_sec": eps_sec, "kappa": None}))
        assumed = min(filter(None, lengths(fixed, record, pulses)), default=0)
        if not assumed or eps_sec <= kappa * assumed:
            return fixed


def _two_digits_below(value: float) -> float:
    return float(Context(prec=2, rounding=ROUND_DOWN).create_decimal(value * (1 - 1e-12)))
