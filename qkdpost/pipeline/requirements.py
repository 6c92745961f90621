"""What some settings need of every record."""

import numpy as np

from qkdpost.config import Block, Protocol
from qkdpost.model.batch import ABSENT, Batch
from qkdpost.support.errors import InputError

TIME_MISSING = "time is missing, and [block] seconds needs it. Or use sifted_bits or whole_run."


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
