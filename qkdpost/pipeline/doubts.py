"""What a block's records leave in doubt. Each costs the key until a setting states the fact."""

import math
from collections.abc import Iterator

from qkdpost.config import Config, Protocol
from qkdpost.core.inputs import Counts, Vector
from qkdpost.core.leakage import SLIGHT_BITS, reporting, shannon_limit
from qkdpost.core.reasons import Finding, Reason, Role
from qkdpost.model.batch import Remark
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.tally import Leak

_SIGMAS, _ROUNDING, _FEW = 6.5, 0.005, 10
"""Pulses sent may differ from their share by chance, by the rounding of a probability, and by a few more."""


def doubts(block: OpenBlock, counts: Counts, protocol: Protocol, config: Config) -> Iterator[tuple[Finding, bool]]:
    """Each doubt about the key of `protocol`, and whether the config allows key in spite of it."""
    stated, warn = config.input, config.security.on_inconsistent == "warn"
    if Remark.TOTALS_NOT_FROM_ZERO in block.remarks and not stated.first_totals_are_new:
        yield Finding(Reason.TOTALS_NOT_FROM_ZERO), False
    if unfair := block.odds.finding(protocol.key):
        yield unfair, warn
    roles: tuple[Role, Role] = "key", "test"
    for role, basis in zip(roles, (protocol.key, protocol.test_basis), strict=True):
        if (sent := block.tally.sent[basis]) and _contradict(sent, protocol.probabilities_of(basis)):
            yield Finding(Reason.OTHER_PROBABILITIES, role, tuple(count / sum(sent) for count in sent)), warn
    if not stated.leakage_is_complete:
        if missing := _missing_leakage(block.tally.leaks[protocol.key], counts):
            yield missing, False
        if Remark.LEAKAGE_OF_ONE_INTENSITY in block.remarks:
            yield Finding(Reason.LEAKAGE_OF_ONE_INTENSITY), False


def _contradict(sent: Vector, probabilities: Vector) -> bool:
    pairs = ((count, sum(sent) * probability) for count, probability in zip(sent, probabilities, strict=True))
    return any(abs(count - mean) > _SIGMAS * math.sqrt(mean) + _ROUNDING * mean + _FEW for count, mean in pairs)


def _missing_leakage(leak: Leak, counts: Counts) -> Finding | None:
    """Records that had errors and gave leaked_bits as 0. The figures are their number, errors and Shannon limit.

    A frame's leakage may rightly stand in one of its records. Where every frame spans two records or more, those that
    report show over twice their own Shannon limit. But zeros at a block's end wait for a figure that is not in it.
    """
    if not leak.zeros or not counts.reported_bits:
        return None
    (sifted, errors), (records, their_bits, their_errors) = map(sum, reporting(counts)), leak.zeros
    least, others = shannon_limit(their_bits, their_errors), shannon_limit(sifted - their_bits, errors - their_errors)
    if least >= SLIGHT_BITS and counts.reported_bits < others + max(others, least):
        return Finding(Reason.ZERO_LEAKAGE, "key", (records, their_errors, least))
    if leak.last_zeros and (least := shannon_limit(*leak.last_zeros[1:])) >= SLIGHT_BITS:
        return Finding(Reason.LATE_LEAKAGE, "key", (leak.last_zeros[0], leak.last_zeros[2], least))
    return None
