"""From any layout with counts to screened batches."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.input import WHOLE_RECORD
from qkdpost.intake.layouts import expected, rates
from qkdpost.intake.layouts.cells import Cells, PerRecord, widened
from qkdpost.intake.layouts.counters import read_counters
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.long import LongTable
from qkdpost.intake.layouts.pairs import PairTable
from qkdpost.intake.layouts.singles import in_their_bases
from qkdpost.model.batch import Batch, Batches, Invalid, Remark, indexed_sources
from qkdpost.model.screening import screen
from qkdpost.model.table import Slab, Table, stepwise
from qkdpost.support.errors import InputError


class Rows(NamedTuple):
    """A table's records, with a row for each and their counters under our names."""

    slabs: Iterator[Slab | Invalid]
    """None has a fault: an Invalid stands in the place of each such row."""
    unit: str
    """What messages call one."""
    source: str | None
    """The source that the table gives for all of them."""
    remarks: tuple[Remark, ...] = ()
    """What a result must say of such counts."""


def read_rows(found: Found, config: Config, remainders: expected.Remainders | None = None) -> Rows:
    """The counters as the table has them, whether they are running totals or each interval's own.

    Pass the same `remainders` for all the tables of a run of expected counts.
    """
    table, settings = found.table, config.input
    cells = Cells(table, settings)
    extras = PerRecord(found.columns, table, cells)
    if found.layout == "long":
        slabs, unit = LongTable(found, config, cells, extras).slabs(), "row"
    elif found.layout == "pairs":
        pairs = PairTable(found, config, cells, extras)
        slabs, unit = pairs.slabs(), pairs.unit
    else:
        slabs, unit = read_counters(found, config, cells, extras), "record"

    def through(step: Callable[..., Slab], *details: Any) -> Iterator[Slab | Invalid]:
        return stepwise(slabs, lambda slab: step(slab, *details).sound_parts(table.origin(unit)))

    if any(role.endswith(WHOLE_RECORD) for role in found.columns):
        slabs = through(in_their_bases, config.protocol, cells.absences)
    remarks: tuple[Remark, ...] = ()
    if any(role.endswith("error_rate") for role in found.columns):
        if settings.cumulative:
            raise InputError("running totals must be whole counts, so cumulative = true takes no error_rate")
        slabs = through(rates.with_errors, settings.expected_counts)
        remarks = (Remark.ROUNDED_RATES,)
    if settings.expected_counts:
        if not settings.cumulative:  # running totals must be whole
            slabs = through(expected.checked)
            slabs = through(expected.rounded, {} if remainders is None else remainders)
        remarks = (Remark.EXPECTED_COUNTS,)
    return Rows(slabs, unit, extras.source, remarks)


def screened(table: Table, rows: Rows, config: Config) -> Batches:
    """The valid records as batches, and an Invalid in the place of each other one."""

    def batches(slab: Slab) -> Batches:
        batch = as_batch(slab, table.origin(rows.unit), rows.source, remarks=rows.remarks)
        return screen(batch, config.protocol, absences=True)

    return stepwise(rows.slabs, batches)


def as_batch(slab: Slab, origin: str, source: str | None, **details: Any) -> Batch:
    """A slab's records, not yet screened."""
    values = dict(slab.values)
    for basis in BASES:
        if (correct := values.pop(f"{basis}.correct", None)) is not None:
            with np.errstate(all="ignore"):
                values[f"{basis}.detections"] = widened(correct) + widened(values[f"{basis}.errors"])
    details |= indexed_sources(values["source"].tolist() if "source" in values else [source])
    return Batch.of_columns(values, origin=origin, numbers=slab.number_array(), progress=slab.progress, **details)
