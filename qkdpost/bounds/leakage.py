"""What error correction discloses."""

import math

from qkdpost.bounds.decoy import Vector
from qkdpost.config import Security


def entropy(rate: float) -> float:
    """The binary entropy h, in bits."""
    if not 0 < rate < 1:
        return 0.0
    return -(rate * math.log(rate) + (1 - rate) * math.log1p(-rate)) / math.log(2)


def shannon_limit(detections: float, errors: float) -> float:
    """N h(M / N): the least that correcting M errors among N bits discloses."""
    return detections * entropy(errors / detections) if detections > 0 else 0.0


def is_far_below(leaked_bits: int, limit: float) -> bool:
    """Whether measured leakage is further under the Shannon limit than luck explains."""
    return leaked_bits < 0.9 * limit - 10


def estimated_leakage(security: Security, detections: Vector, errors: Vector) -> float:
    """The leakage to expect of key-basis counts whose records did not report theirs."""
    if security.leakage_model == "pooled":
        return security.ec_efficiency * shannon_limit(sum(detections), sum(errors))
    return security.ec_efficiency * math.fsum(map(shannon_limit, detections, errors))
