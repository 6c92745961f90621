"""The step from one reading of the counters to the next, for files and streams alike."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qkdpost.config import Config, Protocol
from qkdpost.intake.layouts.records import Rows, as_batch
from qkdpost.model.batch import ABSENT, Batch, Invalid
from qkdpost.model.record import checked_count
from qkdpost.model.screening import screen
from qkdpost.model.table import Array, Slab, Table

NOT_TOTALS = ("seq", "time", "source")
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
        means = protocol.intensities_of("X" if role[0] == "X" else "Z")
        names += [role] if role.endswith("leaked_bits") else [f"{role} at intensity {mean:g}" for mean in means]
    return names


def exact(slab: Slab, table: Table, bits: int | None) -> Slab:
    """The totals as uint64, with a fault for each row that holds anything but counts."""
    values = dict(slab.values)
    for role in slab.values.keys() - NOT_TOTALS:
        totals = values[role]
        if table.textual and (totals == ABSENT).all():
            del values[role]
            continue
        sound = totals >= (-(2 ** (bits - 1)) if bits and not table.textual else 0)
        if totals.dtype.kind == "f":
            sound &= (np.abs(totals) < np.float64(2**53)) & (totals == np.floor(totals))
        for place in np.argwhere(~sound):
            cause = "the cell is empty" if table.textual and totals[*place] == ABSENT else _fault(totals[*place])
            slab.faults.setdefault(int(place[0]), f"the running total {role}: {cause}")
        unsigned = np.where(sound, totals, 0).astype(np.int64).view(np.uint64)
        values[role] = np.where(totals < 0, unsigned & mask_of(bits), unsigned)
    return Slab(values, slab.numbers, slab.progress, slab.faults)


def _fault(value: Any) -> str:
    try:
        checked_count(value, 2**53 - 1)
    except ValueError as error:
        return f"{error}. These must be counts, not rates." if 0 < float(value) < 2**53 else str(error)
    return "it is not a count"


def as_totals(table: Table, rows: Rows, config: Config) -> Iterator[Batch | Invalid]:
    """A table's records as batches that still hold the totals themselves."""
    origin, bits = table.origin(rows.unit), config.input.counter_bits
    for slab in rows.slabs:
        for part in [slab] if isinstance(slab, Invalid) else exact(slab, table, bits).sound_parts(origin):
            if isinstance(part, Invalid):
                yield part
                continue
            for basis in "XZ":
                if (correct := part.values.pop(f"{basis}.correct", None)) is not None:
                    part.values[f"{basis}.detections"] = (correct + part.values[f"{basis}.errors"]) & mask_of(bits)
            batch = replace(as_batch(part, origin, rows.source), holds="totals")
            yield from screen(batch, config.protocol, absences=table.textual, wrapped=bool(bits))
