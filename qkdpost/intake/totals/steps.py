"""A table's running totals as exact counts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.fields import TIMES
from qkdpost.intake.layouts.records import Rows, as_batch
from qkdpost.model.batch import ABSENT, Batch, Invalid
from qkdpost.model.record import checked_count
from qkdpost.model.screening import screen
from qkdpost.model.table import Slab, Table
from qkdpost.model.totals import mask_of

NOT_TOTALS = ("seq", "source", *TIMES)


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
            for basis in BASES:
                if (correct := part.values.pop(f"{basis}.correct", None)) is not None:
                    part.values[f"{basis}.detections"] = (correct + part.values[f"{basis}.errors"]) & mask_of(bits)
            batch = replace(as_batch(part, origin, rows.source), holds="totals", start=None, end=None)
            yield from screen(batch, config.protocol, absences=table.textual, wrapped=bool(bits))
