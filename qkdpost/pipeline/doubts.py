"""What the settings need of records. A record that lacks it is refused, and a doubt on a block costs its key."""

import math
from collections.abc import Iterator

import numpy as np

from qkdpost.config import Block, Config, Protocol
from qkdpost.config.fields import in_each_basis
from qkdpost.core.inputs import Counts, Vector
from qkdpost.core.leakage import SLIGHT_BITS, reporting, shannon_limit
from qkdpost.core.reasons import Finding, Reason, Role
from qkdpost.model.batch import ABSENT, Batch, Remark
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.tally import Leak
from qkdpost.support.errors import InputError

_SIGMAS, _ROUNDING, _FEW = 6.5, 0.005, 10
"""Pulses sent may differ from their share by chance, by the rounding of a probability, and by a few more."""
TIME_MISSING = "time is missing, and [block] seconds needs it. Or use sifted_bits or whole_run."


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
    if (sender := protocol.sender_key_probability) and (pulses := block.tally.pulses):
        in_key = sum(block.tally.sent[protocol.key] or ())
        if _contradict([in_key, pulses - in_key], [sender, 1 - sender]):  # only a stated receiver's length rests on it
            yield Finding(Reason.OTHER_SENDER_ODDS, "key", (in_key / pulses, sender)), config.receiver is None
    yield from ((finding, False) for finding in _missing_outcomes(block, counts, protocol, config))
    if not stated.leakage_is_complete:
        if missing := _missing_leakage(block.tally.leaks[protocol.key], counts):
            yield missing, False
        if Remark.LEAKAGE_OF_ONE_INTENSITY in block.remarks:
            yield Finding(Reason.LEAKAGE_OF_ONE_INTENSITY), False


def _contradict(sent: Vector, probabilities: Vector) -> bool:
    pairs = ((count, sum(sent) * probability) for count, probability in zip(sent, probabilities, strict=True))
    return any(abs(count - mean) > _SIGMAS * math.sqrt(mean) + _ROUNDING * mean + _FEW for count, mean in pairs)


def _missing_outcomes(block: OpenBlock, counts: Counts, protocol: Protocol, config: Config) -> Iterator[Finding]:
    """A count that costs key is missing from some records, or stands in the wrong basis.

    The core itself gives no key without the counts that a receiver needs. It cannot know that these are missing.
    """
    if counts.further.followed is None and block.has_hold_off(protocol.key):
        yield Finding(Reason.INCOMPLETE_FOLLOWED)
    elif counts.further.followed is None and block.has_hold_off(protocol.test_basis):
        yield Finding(Reason.FOLLOWED_IN_TEST_BASIS)
    by_total = config.receiver and counts.further.cross_total is not None
    if by_total and set(in_each_basis("cross_clicks", "cross_total")) & set(block.tally.incomplete):
        yield Finding(Reason.INCOMPLETE_CROSS_CLICKS)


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


def refuse_for_block(batch: Batch, rule: Block) -> None:
    """Raise an InputError if a record lacks what the rule needs."""
    for basis, counts in batch.counters.items() if rule.pulses else ():
        if counts.sent is None or counts.sent.min() == ABSENT:
            raise InputError(f"{basis}.sent is missing, and [block] pulses needs it. Or use sifted_bits.")
    if rule.seconds and (batch.time is None or np.isnan(batch.time).any()):
        raise InputError(TIME_MISSING)


def refuse_for_key_basis(batch: Batch, protocol: Protocol) -> None:
    """Raise an InputError for records that do not fit the choice of key basis."""
    if protocol.two_keys:
        if any(counts.error_slack is not None and counts.error_slack.any() for counts in batch.counters.values()):
            raise InputError(
                'key_basis = "both" needs exact error counts, and these rates are too rounded to give them. '
                "Give the errors themselves, or take key from one basis."
            )
    elif (tested := batch.counters[protocol.test_basis].leaked_bits) is not None:
        given = (bits for bits in (batch.counters[protocol.key].leaked_bits, batch.leaked_bits) if bits is not None)
        if np.logical_and.reduce([tested > 0, *(bits == ABSENT for bits in given)]).any():
            raise InputError(
                f"it has leaked_bits for {protocol.test_basis} and none for the key basis, {protocol.key}. "
                "Check [protocol] key_basis."
            )
