"""Counts that contradict the settings, in words. They catch blunders, and not a miscalibrated source."""

import math
from itertools import pairwise

from qkdpost.bounds.decoy import Decoy, Sample, Vector
from qkdpost.bounds.length import Estimate
from qkdpost.config import Protocol


def basis_names(protocol: Protocol) -> tuple[str, str]:
    """What a complaint calls the key basis and the test basis."""
    return f"key-basis ({protocol.key})", f"test-basis ({protocol.test_basis})"


def listed(decoy: Decoy, counts: Vector) -> str:
    """Counts beside their intensities."""
    return ", ".join(f"{count:,} at μ = {mu:g}" for count, mu in zip(counts, decoy.intensities, strict=True))


def unexplained(name: str, decoy: Decoy, counts: Vector) -> str:
    """The complaint about counts that no photon-number distribution explains."""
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
    return f"No photon-number distribution explains the {name} ({listed(decoy, counts)}). {cause}"


def unexplained_errors(name: str, sample: Sample) -> str:
    """The complaint about errors that do not fit their detections, although some distribution explains those."""
    return (
        f"No photon-number distribution explains the {name} errors ({listed(sample.decoy, sample.errors)}) among their "
        f"detections ({listed(sample.decoy, sample.detections)}), given that half of all dark counts are wrong. "
        "An error counter may be dead or swapped, or an intensity may lie outside its range."
    )


def silent_counter(name: str, sample: Sample, error_rate: float) -> str | None:
    """The warning about errors that are missing altogether. An attack could explain that, so no check refuses it."""
    for mu, detections, errors in zip(sample.decoy.intensities, sample.detections, sample.errors, strict=True):
        if errors == 0 and detections * error_rate > 25:
            return (
                f"There are no {name} at μ = {mu:g} among {detections:,} detections, where the block's error rate "
                f"suggests about {detections * error_rate:,.0f}. If that counter is dead, the length is too long."
            )
    return None


def impossible(bounds: Estimate, key: Sample, test: Sample) -> str | None:
    """The complaint about a bound that exceeds what was counted, if one does."""
    for name, bound, sample in (
        ("single-photon key bits", bounds.single_photon_bits, key),
        ("single-photon test bits", bounds.single_photon_test_bits, test),
        ("secret bits", bounds.secret_bits, key),
    ):
        if not bound <= sum(sample.detections):
            return (
                f"The counts imply at least {bound:,.0f} {name} among only {sum(sample.detections):,} detections "
                f"({listed(sample.decoy, sample.detections)}). Check the intensities, their probabilities and the "
                "order of the columns."
            )
    if not bounds.single_photon_test_errors >= -1:
        return (
            f"The test errors ({listed(test.decoy, test.errors)}) imply a negative number of single-photon errors "
            f"({bounds.single_photon_test_errors:,.0f}). An error counter may be dead, or the columns swapped."
        )
    return None
