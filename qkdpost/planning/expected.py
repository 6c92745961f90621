"""The real bound on a block that has exactly the expected counts, as whole numbers."""

import math
from decimal import ROUND_DOWN, Context
from typing import NamedTuple

from qkdpost.bounds import Assessment, Judge
from qkdpost.bounds.method import Tally
from qkdpost.config import Basis, Block, Protocol, Security
from qkdpost.config.channel import Channel
from qkdpost.planning.link import per_pulse


class Outcome(NamedTuple):
    """One block of a modelled link."""

    pulses: int
    record: dict[Basis, dict[str, list[int]]]
    verdict: Assessment

    @property
    def rate(self) -> float:
        return self.verdict.length / self.pulses


def resized(block: Block, size: int) -> Block:
    """A block of another size, in the same unit."""
    return Block(pulses=size) if block.pulses else Block(sifted_bits=size)


def expected_block(protocol: Protocol, sender: float, security: Security, channel: Channel, block: Block) -> Outcome:
    """The block of a sender who chooses the key basis with probability `sender`."""
    receiver = protocol.receiver_key_probability or sender
    shares = {protocol.key: sender * receiver, protocol.test_basis: (1 - sender) * (1 - receiver)}
    rates = {
        basis: per_pulse(
            channel,
            protocol.intensities_of(basis),
            protocol.probabilities_of(basis),
            test_basis=basis == protocol.test_basis,
        )
        for basis in shares
    }
    pulses = block.pulses or block.threshold / (sender * receiver * sum(rates[protocol.key][0]))
    record = {}
    for basis, share in shares.items():
        detections, errors = ([pulses * share * rate for rate in column] for column in rates[basis])
        whole = [round(count) for count in detections]
        if basis == protocol.key and block.sifted_bits:
            whole[whole.index(max(whole))] += block.sifted_bits - sum(whole)
        record[basis] = {"detections": whole, "errors": [min(round(m), n) for m, n in zip(errors, whole, strict=True)]}
    key, test = ((counts["detections"], counts["errors"]) for counts in record.values())
    if security.bound == "renyi":
        return Outcome(math.ceil(pulses), record, _renyi_verdict(protocol, security, key, test))
    return Outcome(math.ceil(pulses), record, Judge(protocol, security).assess(key, test, 0, key))


def _renyi_verdict(protocol: Protocol, security: Security, key: Tally, test: Tally) -> Assessment:
    """Under kappa, at a fixed eps_sec of two digits that is at most kappa times the length which it gives."""
    assumed = sum(key[0])
    while True:
        eps_sec = security.eps_sec or _two_digits_below(min(0.5, (security.kappa or 0.0) * max(assumed, 1)))
        judge = Judge(protocol, security.model_copy(update={"eps_sec": eps_sec, "kappa": None}))
        length = judge.length(key, test, 0, key)
        if not security.kappa or not length or eps_sec <= security.kappa * length:
            return judge.assess(key, test, 0, key, solver=length > 0)  # a plan has no use for the reason for no key
        assumed = length


def _two_digits_below(value: float) -> float:
    return float(Context(prec=2, rounding=ROUND_DOWN).create_decimal(value * (1 - 1e-12)))
