"""What counts by bit show of the sender's states and the receiver's detectors, in words."""

from typing import NamedTuple

from qkdpost.config import Basis, Protocol
from qkdpost.core.reasons import Finding, Reason

FALSE_ALARMS = 1e-9
"""The most that the chance may be, for one basis of one block, that sound devices fail a test of their bits."""


class Imbalance(NamedTuple):
    """How often a basis's two detectors clicked."""

    basis: Basis
    zeros: int
    ones: int
    expected: float
    """The share of the bit 1, if they were equal."""


def unequal(seen: Imbalance, allowed: tuple[float, float] | None) -> str:
    """The warning on two detectors. `allowed` is the least and the most that [receiver] has for their ratio."""
    ratio = seen.ones / max(seen.zeros, 1) * (1 / seen.expected - 1)
    evidence = (
        f"The detectors of {seen.basis} gave the bit 0 {seen.zeros:,} times and the bit 1 {seen.ones:,} times, so the "
        f"second seems {ratio:.3f} times as efficient as the first."
    )
    if allowed:
        return (
            f"{evidence} [receiver] efficiencies allows {allowed[0]:.3f} to {allowed[1]:.3f}, and the length holds "
            "only within that. Check their order, bit 0 and then bit 1, or measure them again."
        )
    return (
        f"{evidence} Chance does that less than once in {1 / FALSE_ALARMS:,.0f} blocks, unless the sender's bits are "
        "uneven. This length assumes equal detectors. Add a [receiver] section with their efficiencies."
    )


def other_states(finding: Finding, protocol: Protocol) -> str:
    """The sentence for a basis that shows fewer or more states than [protocol] has."""
    basis, (detections, ones) = protocol.key if finding.role == "key" else protocol.test_basis, finding.figures
    if finding.reason == Reason.FOURTH_STATE:
        return (
            f"{ones:,} of the {detections:,} detections of the test basis {basis} were sent as bit 1, but with "
            "[protocol] states = 3 it has only the state |+⟩, which must be called bit 0."
        )
    evidence = f"All {detections:,} detections of the {finding.role} basis {basis} were sent as bit {int(ones > 0)}"
    if finding.role == "key":
        return f"{evidence}, so they are no secret. Check [protocol] key_basis, and which column has the sender's bits."
    return (
        f"{evidence}, so the sender seems to have three states, and a length for four does not hold. Set [protocol] "
        f"states = 3{', call that state bit 0' * (ones > 0)}, and describe the receiver in a [receiver] section."
    )
