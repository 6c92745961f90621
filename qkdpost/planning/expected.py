"""The real bound on a block that has exactly the expected counts, as whole numbers."""

import math
from typing import NamedTuple

from qkdpost.bounds import Assessment, Judge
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
    shares = {protocol.key_basis: sender * receiver, protocol.test_basis: (1 - sender) * (1 - receiver)}
    rates = {
        basis: per_pulse(
            channel,
            protocol.intensities_of(basis),
            protocol.probabilities_of(basis),
            test_basis=basis == protocol.test_basis,
        )
        for basis in shares
    }
    pulses = block.pulses or block.threshold / (sender * receiver * sum(rates[protocol.key_basis][0]))
    record = {}
    for basis, share in shares.items():
        detections, errors = ([pulses * share * rate for rate in column] for column in rates[basis])
        whole = [round(count) for count in detections]
        if basis == protocol.key_basis and block.sifted_bits:
            whole[whole.index(max(whole))] += block.sifted_bits - sum(whole)
        record[basis] = {"detections": whole, "errors": [min(round(m), n) for m, n in zip(errors, whole, strict=True)]}
    key, test = ((counts["detections"], counts["errors"]) for counts in record.values())
    return Outcome(math.ceil(pulses), record, Judge(protocol, security).assess(key, test, 0, key))
