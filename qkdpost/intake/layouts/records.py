"""From any layout with counts to screened batches."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.intake.layouts import expected, rates
from qkdpost.intake.layouts.cells import Cells, PerRecord, widened
from qkdpost.intake.layouts.counters import read_counters
from qkdpost.intake.layouts.long import LongTable
from qkdpost.intake.layouts.names import Found
from qkdpost.model.batch import Batch, Invalid, indexed_sources
from qkdpost.model.remarks import Remark
from qkdpost.model.screening import screen
from qkdpost.model.table import Slab, Table
from qkdpost.support.errors import InputError


class Rows(NamedTuple):
    """A table's records, with a row for each and their counters under our names."""

    slabs: Iterator[Slab | Invalid]
    unit: str
    """What messages call one."""
    source: str | None
    """The source that the table gives for all of them."""
    remarks: tuple[Remark, ...] = ()
    """What a result must say of such counts."""


def read_rows(table: Table, found: Found, config: Config, remainders: expected.Remainders | None = None) -> Rows:
    """The counters as the table has them, whether they are running totals or each interval's own.

    Pass the same `remainders` for all the tables of a run of expected counts.
    """
    table, settings = found.table, config.input
    cells = Cells(table, settings)
    extras = PerRecord(found.columns, table, cells)
    if found.layout == "long":
        slabs, unit = LongTable(table, found, config, cells, extras).slabs(), "row"
    else:
        slabs, unit = read_counters(table, found, config, cells, extras), "record"
    remarks: tuple[Remark, ...] = ()
    if any(role.endswith("error_rate") for role in found.columns):
        if settings.cumulative:
            raise InputError("running totals must be whole counts, so cumulative = true takes no error_rate")
        slabs = (s if isinstance(s, Invalid) else rates.with_errors(s, settings.expected_counts) for s in slabs)
        remarks = (Remark.ROUNDED_RATES,)
    if settings.expected_counts:
        if not settings.cumulative:  # running totals must be whole
            slabs = expected.whole_counts(slabs, table.origin(unit), {} if remainders is None else remainders)
        remarks = (Remark.EXPECTED_COUNTS,)
    return Rows(slabs, unit, extras.source, remarks)


def screened(table: Table, rows: Rows, config: Config) -> Iterator[Batch | Invalid]:
    """The valid records as batches, and an Invalid in the place of each other one."""
    origin = table.origin(rows.unit)
    for slab in rows.slabs:
        if isinstance(slab, Invalid):
            yield slab
            continue
        for part in slab.sound_parts(origin):
            if isinstance(part, Invalid):
                yield part
            else:
                batch = as_batch(part, origin, rows.source)
                yield from screen(
                    replace(batch, remarks=rows.remarks) if rows.remarks else batch, config.protocol, absences=True
                )


def as_batch(slab: Slab, origin: str, source: str | None) -> Batch:
    """A slab's records, not yet screened."""
    values = dict(slab.values)
    for basis in BASES:
        if (correct := values.pop(f"{basis}.correct", None)) is not None:
            with np.errstate(all="ignore"):
                values[f"{basis}.detections"] = widened(correct) + widened(values[f"{basis}.errors"])
    sources = indexed_sources(values["source"].tolist() if "source" in values else [source])
    return Batch.of_columns(values, origin=origin, numbers=slab.number_array(), progress=slab.progress, **sources)
