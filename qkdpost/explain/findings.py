"""How a block's totals contradict its settings, in words."""

import math
from itertools import pairwise

from qkdpost.config import Protocol
from qkdpost.core.accountant import Decision
from qkdpost.core.decoy import Decoy, Sample
from qkdpost.core.inputs import Vector
from qkdpost.core.leakage import is_far_below
from qkdpost.core.reasons import Finding, Reason
from qkdpost.core.renyi.certificate import Flaw
from qkdpost.explain.receivers import contradiction

ALLOW_UNEXPLAINED = 'If the counts are right, set [security] on_inconsistent = "warn".'
FLAWS = {
    Flaw.ORDER: "a bet's order is not from 0 to 1/2",
    Flaw.PHASE: "a bet's phase is not between 0 and 1",
    Flaw.ODDS: "a bet's odds are not positive",
    Flaw.NUMBER_OF_WEIGHTS: "a bet does not have a weight for each outcome and intensity",
    Flaw.WEIGHT: "a bet has a weight that is not above −1",
    Flaw.UNEQUAL_KEY_WEIGHTS: "a bet weighs right and wrong key bits differently",
    Flaw.SINGLE_PHOTONS: "a bet gains on single photons",
    Flaw.PRIOR: "a bet's prior is not that of its design",
    Flaw.TOLERANCES: "it is for other tolerances",
    Flaw.ODDS_RANGE: "its odds range is not positive",
    Flaw.MAIN_WITHOUT_ORDER: "its main bet has no order",
    Flaw.ODDS_BET_WITH_ORDER: "a bet on the odds has an order",
    Flaw.HIGH_LOSES: "its high bet does not rule out higher odds",
    Flaw.LOW_MISSING: "it has no bet to rule out lower odds",
    Flaw.LOW_LOSES: "its low bet does not rule out lower odds",
    Flaw.MAIN_OVERSTAKED: "its main bet stakes more than it has",
    Flaw.KEY_VACUUM: "a bet gains on vacuum in the key basis",
    Flaw.KEY_MANY_PHOTONS: "a bet gains on many photons in the key basis",
    Flaw.TEST_VACUUM: "a bet gains on vacuum in the test basis",
    Flaw.TEST_MANY_PHOTONS: "a bet gains on many photons in the test basis",
    Flaw.OTHER_RECEIVER: "it is for another kind of receiver",
    Flaw.NO_PHOTON_ENTERS: "its bet gains on dark counts",
    Flaw.ONE_PHOTON_ENTERS: "its bet gains on a photon that enters the receiver",
    Flaw.MANY_PHOTONS_ENTER: "its bet gains on several photons that enter the receiver",
}


def sentence(finding: Finding, decision: Decision, protocol: Protocol, reported_bits: int) -> str:
    """One of the core's findings on a block. If it cost the key, this also names the setting that allows it."""
    reason, role, figures = finding
    sample: Sample = getattr(decision, role)
    name = f"{role}-basis ({protocol.key if role == 'key' else protocol.test_basis})"
    decoy, decisive = sample.decoy, finding is decision.reason
    match reason:
        case Reason.UNEXPLAINED_DETECTIONS:
            return _unexplained(f"{name} detections", decoy, sample.detections)
        case Reason.UNEXPLAINED_ERRORS:
            return _unexplained(f"{name} errors", decoy, sample.errors)
        case Reason.UNEXPLAINED_ERROR_SHARES:
            return (
                f"No photon-number distribution explains the {name} errors ({_listed(decoy, sample.errors)}) among "
                f"their detections ({_listed(decoy, sample.detections)}), given that half of all dark counts are "
                "wrong. An error counter may be dead or swapped, or an intensity may lie outside its range."
            )
        case Reason.SILENT_ERROR_COUNTER:
            place = int(figures[0])
            return (
                f"There are no {name} errors at μ = {decoy.intensities[place]:g} among {sample.detections[place]:,} "
                f"detections, where the block's error rate suggests about {figures[1]:,.0f}. If that counter is dead, "
                f"the length is too long.{f' {ALLOW_UNEXPLAINED}' * decisive}"
            )
        case Reason.EXCESS_SINGLE_PHOTONS | Reason.EXCESS_SECRET_BITS:
            what = "secret bits" if reason == Reason.EXCESS_SECRET_BITS else f"single-photon {role} bits"
            return (
                f"The counts imply at least {figures[0]:,.0f} {what} among only {sum(sample.detections):,} detections "
                f"({_listed(decoy, sample.detections)}). Check the intensities, their probabilities and the order of "
                "the columns. With [receiver], check dark_counts and its tolerance too."
            )
        case Reason.NEGATIVE_ERRORS:
            return (
                f"The test errors ({_listed(decoy, sample.errors)}) imply a negative number of single-photon errors "
                f"({figures[0]:,.0f}). An error counter may be dead, or the columns swapped."
            )
        case Reason.CONTRADICTING_BASES:
            return (
                f"The two bases contradict each other: their counts put the odds of the key basis both above "
                f"{figures[0]:.4g} and below {figures[1]:.4g}. Check each basis's intensities, probabilities and "
                "columns."
            )
        case Reason.LOW_LEAKAGE:
            advice = "If leaked_bits misses any disclosed bit, the length is too long."
            if decisive:
                advice = (
                    "It must count every disclosed bit, and in bits, not bytes. If the figure is right, as when the "
                    "syndrome was encrypted, set [security] allow_low_leakage = true."
                )
            return (
                f"The measured leakage ({reported_bits:,} bits) is {'far ' * is_far_below(reported_bits, figures[0])}"
                f"below the Shannon limit for these errors ({figures[0]:,.0f} bits). {advice}"
            )
    return contradiction(finding, protocol)


def other_key_basis(sifted: float, tested: float, protocol: Protocol) -> str | None:
    """A warning if the counts suggest that the key comes from the other basis."""
    if tested <= 2 * sifted + 100 or protocol.two_keys:
        return None
    return (
        f"The test basis has far more detections than the key basis ({tested:,} against {sifted:,}). "
        f'If the key comes from {protocol.test_basis}, set key_basis = "{protocol.test_basis}".'
    )


def _listed(decoy: Decoy, counts: Vector) -> str:
    """Counts beside their intensities."""
    return ", ".join(f"{count:,} at μ = {mu:g}" for count, mu in zip(counts, decoy.intensities, strict=True))


def _unexplained(name: str, decoy: Decoy, counts: Vector) -> str:
    per_pulse = [(n / p, 3 * math.sqrt(n) / p) for n, p in zip(counts, decoy.probabilities, strict=True)]
    if any(brighter == 0 and dimmer > 0 for brighter, dimmer in pairwise(counts)):
        cause = "A counter may be dead, or the columns may not be in the order of [protocol] intensities."
    elif any(dimmer - noise > brighter + more for (brighter, more), (dimmer, noise) in pairwise(per_pulse)):
        cause = (
            "A dimmer intensity has more of them per pulse than a brighter one: the columns may be swapped, or not "
            "in the order of [protocol] intensities and probabilities."
        )
    else:
        cause = (
            "A configured intensity or probability probably differs from the source's, or the link treats the "
            "intensities differently."
        )
    return f"No photon-number distribution explains the {name} ({_listed(decoy, counts)}). {cause}"
