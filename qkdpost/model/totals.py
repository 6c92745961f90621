"""The step from one reading of running totals to the next, for files and streams alike."""

from collections.abc import Sequence

import numpy as np

from qkdpost.config.fields import SINGLE, label_of
from qkdpost.config.protocol import Protocol, basis_of
from qkdpost.model.table import Array

UNUSUAL = 8
"""A step over this many times a counter's largest so far is not taken on trust."""
_LIKE_ONE_STEP = 3
"""First totals of up to this many times the next step began from zero."""
_FEW = 100
"""Detections that are too few to compare."""


def mask_of(bits: int | None) -> np.uint64:
    """The largest value of a counter of that width."""
    return np.uint64(2 ** (bits or 64) - 1)


def compare(before: Array, totals: Array, usual: Array, bits: int | None) -> tuple[Array, Array]:
    """The steps between rows of uint64 totals, and which counters fall in a way that no wrap explains.

    A reset also reads as a wrap, but as one whose step is far beyond the `usual`, or is nearly the counter's span.
    """
    falls, mask = totals < before, mask_of(bits)
    steps = np.where(falls, (totals - before) & mask, totals - before)
    if bits and falls.any():
        span = 2.0**bits
        falls &= (before > mask) | (steps > np.minimum(UNUSUAL * usual.astype(float) + span / 16, span * 63 / 64))
    return steps, falls


def start_from_zero(first: float, next_step: float) -> bool:
    """Whether a source's first total of detections is like one interval's."""
    return first <= _LIKE_ONE_STEP * next_step + _FEW


def counter_names(roles: Sequence[str], protocol: Protocol) -> list[str]:
    """A name for each column of these counters, set side by side."""
    names = []
    for role in roles:
        means = protocol.intensities_of(basis_of(role))
        names += [role] if label_of(role) in SINGLE else [f"{role} at intensity {mean:g}" for mean in means]
    return names
