"""Counts that contradict the settings. These checks catch blunders, and not a miscalibrated source."""

from collections.abc import Iterator

from qkdpost.core.decoy import Sample
from qkdpost.core.inputs import Counts
from qkdpost.core.leakage import SLIGHT_BITS, is_far_below, least_leakage, reporting, shannon_limit
from qkdpost.core.length import Estimate
from qkdpost.core.reasons import Finding, Reason, Role

_MISSED_ERRORS = 25
"""Where so many errors are expected, none come with a chance of e^−25."""


def impossible_bound(bounds: Estimate, key: Sample, test: Sample) -> Finding | None:
    """A bound that exceeds what was counted. The comparisons are written so that NaN fails them."""
    sifted, tested = sum(key.detections), sum(test.detections)
    if not bounds.single_photon_bits <= sifted:
        return Finding(Reason.EXCESS_SINGLE_PHOTONS, "key", (bounds.single_photon_bits,))
    if not bounds.single_photon_test_bits <= tested:
        return Finding(Reason.EXCESS_SINGLE_PHOTONS, "test", (bounds.single_photon_test_bits,))
    if not bounds.secret_bits <= sifted:
        return Finding(Reason.EXCESS_SECRET_BITS, "key", (bounds.secret_bits,))
    if not bounds.single_photon_test_errors >= -1:
        return Finding(Reason.NEGATIVE_ERRORS, "test", (bounds.single_photon_test_errors,))
    return None


def silent_counters(key: Sample, test: Sample, *, key_errors: bool) -> Iterator[Finding]:
    """An intensity without any error, where the block's error rate suggests many. The figures are j and that many."""
    error_rate = (sum(key.errors) + sum(test.errors)) / max(sum(key.detections) + sum(test.detections), 1)
    samples: dict[Role, Sample] = {"test": test, "key": key} if key_errors else {"test": test}
    for role, sample in samples.items():
        for j, (detections, errors) in enumerate(zip(sample.detections, sample.errors, strict=True)):
            if errors == 0 and detections * error_rate > _MISSED_ERRORS:
                yield Finding(Reason.SILENT_ERROR_COUNTER, role, (j, detections * error_rate))
                break


def low_leakage(counts: Counts) -> tuple[Finding | None, bool]:
    """Reported leakage below the Shannon limit, which is its figure, and whether it is far below."""
    detections, errors = reporting(counts)
    if is_far_below(counts.reported_bits, limit := shannon_limit(sum(detections), sum(errors))):
        return Finding(Reason.LOW_LEAKAGE, "key", (limit,)), True
    below = counts.reported_bits < (limit := least_leakage(detections, errors)) - SLIGHT_BITS
    return Finding(Reason.LOW_LEAKAGE, "key", (limit,)) if below else None, False
