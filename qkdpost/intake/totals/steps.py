"""A table's running totals as exact counts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.fields import TIMES
from qkdpost.intake.layouts.records import Rows, as_batch
from qkdpost.model.batch import ABSENT, Batches, Invalid
from qkdpost.model.record import checked_count
from qkdpost.model.screening import screen
from qkdpost.model.table import Slab, Table, stepwise
from qkdpost.model.totals import mask_of

NOT_TOTALS = ("seq", "source", *TIMES)


def exact(table: Table, rows: Rows, config: Config) -> Iterator[Slab | Invalid]:
    """The totals as uint64, with an Invalid for each row that holds anything but counts."""
    origin, bits = table.origin(rows.unit), config.input.counter_bits
    return stepwise(rows.slabs, lambda slab: _unsigned(slab, table, bits).sound_parts(origin))


def _unsigned(slab: Slab, table: Table, bits: int | None) -> Slab:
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


def as_totals(table: Table, rows: Rows, config: Config) -> Batches:
    """A table's records as batches that still hold the totals themselves."""
    origin, bits = table.origin(rows.unit), config.input.counter_bits

    def batches(slab: Slab) -> Batches:
        for basis in BASES:
            if (correct := slab.values.pop(f"{basis}.correct", None)) is not None:
                slab.values[f"{basis}.detections"] = (correct + slab.values[f"{basis}.errors"]) & mask_of(bits)
        batch = replace(as_batch(slab, origin, rows.source), holds="totals", start=None, end=None)
        return screen(batch, config.protocol, absences=table.textual, wrapped=bool(bits))

    return stepwise(exact(table, rows, config), batches)
