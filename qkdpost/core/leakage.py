"""What error correction and a hold-off in software disclose."""

import math
from operator import sub

from qkdpost.core.inputs import Counts, Tally, Terms, Vector

SLIGHT_BITS = 100
"""An easy pattern of errors can be corrected with this much less than the Shannon limit."""


def entropy(rate: float) -> float:
    """The binary entropy h, in bits."""
    if not 0 < rate < 1:
        return 0.0
    return -(rate * math.log(rate) + (1 - rate) * math.log1p(-rate)) / math.log(2)


def shannon_limit(detections: float, errors: float) -> float:
    """N h(M / N): the least that correcting M errors among N bits discloses."""
    return detections * entropy(errors / detections) if detections > 0 else 0.0


def least_leakage(detections: Vector, errors: Vector) -> float:
    """Σ n_j h(m_j / n_j): the limit for a code that knows each bit's intensity, which is a little lower."""
    return math.fsum(map(shannon_limit, detections, errors))


def estimated_leakage(terms: Terms, detections: Vector, errors: Vector) -> float:
    """The leakage to expect of key-basis counts whose records did not report theirs."""
    if terms.pooled_leakage:
        return terms.ec_efficiency * shannon_limit(sum(detections), sum(errors))
    return terms.ec_efficiency * least_leakage(detections, errors)


def charged_leakage(terms: Terms, counts: Counts) -> float:
    """The bits that were reported, and an estimate for the rest of the block."""
    return counts.reported_bits + (estimated_leakage(terms, *counts.unreported) if counts.unreported else 0.0)


def reporting(counts: Counts) -> Tally:
    """The key-basis counts whose leakage was reported."""
    if not (rest := counts.unreported):
        return counts.key
    return list(map(sub, counts.key[0], rest[0])), list(map(sub, counts.key[1], rest[1]))


def is_far_below(leaked_bits: float, limit: float) -> bool:
    """Whether leakage is over a tenth below the Shannon limit."""
    return leaked_bits < 0.9 * limit - 10


def dead_time_charge(counts: Counts) -> float:
    """What a hold-off in software discloses: which F of the N key detections were followed, and the bits of those.

    A Krichevsky-Trofimov code names them in N h(F / N) + ½ log2 N + 1 bits. See docs/receivers-proof.md.
    """
    sifted, followed = sum(counts.key[0]), counts.further.followed
    return 0.0 if followed is None else hold_off_charge(sifted, followed)


def hold_off_charge(sifted: float, followed: float) -> float:
    """That charge, from N and F."""
    return shannon_limit(sifted, followed) + followed + math.log2(sifted) / 2 + 1 if sifted else 0.0
