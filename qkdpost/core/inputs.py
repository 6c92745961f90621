"""What a length is computed from. Every list follows the order of the configured intensities."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

BoundName = Literal[
    "mcdiarmid", "kl", "renyi", "chau2018", "chau2018-hoeffding", "lim2014", "lim2014-chernoff", "rusca2018"
]
Vector = Sequence[float]
Array = NDArray[np.float64]
Range = tuple[float, float]
Tally = tuple[Vector, Vector]
"""One basis's detections n_j, errors included, and its errors m_j."""


class Pulses(NamedTuple):
    """What the sender emits in one basis."""

    intensities: tuple[float, ...]
    """μ_j."""
    probabilities: tuple[float, ...]
    """p_j."""
    ranges: tuple[Range, ...]
    """The least and the most that each intensity may be. Only renyi allows for them."""


class Arm(NamedTuple):
    """The two detectors that read one basis: that of the bit 0, and that of 1."""

    efficiencies: tuple[float, float]
    dark_counts: tuple[float, float]


class Receiver(NamedTuple):
    """A receiver as it was measured. docs/receivers.md describes each field, under [receiver]."""

    passive: bool
    key_share: float
    """s."""
    key: Arm
    test: Arm
    key_share_tolerance: float = 0.0
    efficiency_tolerance: float = 0.0
    dark_count_tolerance: float = 0.0


class Terms(NamedTuple):
    """The bound, and what it is held to. docs/config.md describes each, under [security]."""

    bound: BoundName
    eps_sec: float | None
    kappa: float | None
    """In place of eps_sec: the failure probability for each secure bit."""
    eps_cor: float
    variable_length: bool
    vacuum_key: bool
    ec_efficiency: float
    pooled_leakage: bool
    """Whether leakage is estimated for all key bits together, and not for each intensity."""
    allow_unexplained_counts: bool
    allow_low_leakage: bool


class Settings(NamedTuple):
    """All that must be fixed before the counts are seen."""

    key: Pulses
    test: Pulses
    power_tolerance: float
    """σ, a relative error that is common to all intensities."""
    two_keys: bool
    """Whether the test basis gives a key too, so that this key's errors are announced."""
    terms: Terms
    receiver: Receiver | None = None
    """Without one, the receiver is taken to be ideal."""
    sender_key_probability: float = 0.0
    """P_key. Only a stated receiver needs it."""
    three_states: bool = False


class Further(NamedTuple):
    """What a block counted beside its sifted detections. Each is None unless all its records gave it."""

    key_cross: Vector | None = None
    """Pulses sent in the key basis on which both arms clicked."""
    test_cross: Vector | None = None
    cross_total: float | None = None
    """In place of those two: their sum."""
    key_plus: Vector | None = None
    """Pulses sent in the key basis, and detected in the test basis as +."""
    key_minus: Vector | None = None
    followed: float | None = None
    """F: key detections after which any detector clicked within the hold-off."""
    sent: Vector | None = None
    """The pulses sent in the key basis, and those in the test basis. They enter only checks."""


NOTHING_FURTHER = Further()


class Counts(NamedTuple):
    """One block."""

    key: Tally
    test: Tally
    reported_bits: int
    """What error correction is known to have disclosed."""
    unreported: Tally | None
    """The part of the key basis's counts whose leakage was not reported, and is estimated."""
    further: Further = NOTHING_FURTHER
