"""What a sifted run came to. It holds counts and times, and no bit."""

from dataclasses import dataclass, field

import numpy as np

from qkdpost.sifting.setup import Floats, Integers


@dataclass
class Fates:
    """Where the detectors' clicks went. Each has exactly one fate."""

    unplaced: int = 0
    """The clock was not known, as in the dark before the run or in a dropout."""
    published: int = 0
    """In the preamble, or in pulses that served to find the place."""
    past_pattern: int = 0
    outside_gates: int = 0
    held_off: int = 0
    """In the gate of a pulse that the hold-off dropped."""
    crossed: int = 0
    """In a gate in which both bases' detectors clicked."""
    doubled: int = 0
    """The second click in one basis and one gate."""
    other_basis: int = 0
    test: int = 0
    key: int = 0


@dataclass
class SiftSummary:
    """What `sift` found.

    Attributes:
        tags: How many were read.
        sync_tags: Those of the sync channel.
        other_tags: Those of channels that the config does not name.
        clicks: Where the others went: `unplaced`, `published`, `past_pattern`, `outside_gates`, `held_off`, `crossed`,
            `doubled`, `other_basis`, `test` and `key`.
        records: How many were written.
        pulses: Those that the records span.
        live_pulses: Those of them that the hold-off left. They are the records' `sent`.
        detections: The sifted ones, for "X" and "Z".
        errors: How many of those were wrong.
        followed: For each basis that gives key, the detections with a click in the hold-off after them.
        charge_bits: What those would cost the run as one block. It is paid only under dead_time = "charged".
        dead_time: That setting.
        locks: How many stretches were placed, each with a clock of its own.
        rate_error_ppm: By how much the sender's clock is faster than nominal, by the tagger's.
        jitter_ps: The standard deviation of the arrival times, or None if they show no peak.
        delays_ps: Each channel's, as it was taken off. Without sync, they count from the earliest.
        repeats: Whether the pattern repeats, so that the run is only a demonstration.
        warnings: What needs a look.
        arrivals: For each channel, the clicks in even bins across one period, with the gate in the middle.
        clock: Rows of seconds since pulse 0, and the picoseconds by which the pulses then came later than at the
            mean rate. A row of NaN parts two locks.

    Example:
        After the example of `sift`:

        >>> summary.clicks.key == summary.detections["Z"], summary.locks
        (True, 1)
    """

    tags: int = 0
    sync_tags: int = 0
    other_tags: int = 0
    clicks: Fates = field(default_factory=Fates)
    records: int = 0
    pulses: int = 0
    live_pulses: int = 0
    detections: dict[str, int] = field(default_factory=dict)
    errors: dict[str, int] = field(default_factory=dict)
    followed: dict[str, int] = field(default_factory=dict)
    charge_bits: int = 0
    dead_time: str = "charged"
    locks: int = 0
    rate_error_ppm: float = 0.0
    jitter_ps: float | None = None
    delays_ps: dict[int, float] = field(default_factory=dict)
    repeats: bool = False
    warnings: list[str] = field(default_factory=list)
    arrivals: dict[int, Integers] = field(default_factory=dict, repr=False)
    clock: Floats = field(default_factory=lambda: np.empty((0, 2)), repr=False)
