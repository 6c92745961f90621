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
from qkdpost.model.batch import Batch, Counters, Invalid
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
    remarks: tuple[str, ...] = ()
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
    remarks: tuple[str, ...] = ()
    if any(role.endswith("error_rate") for role in found.columns):
        if settings.cumulative:
            raise InputError("running totals must be whole counts, so cumulative = true takes no error_rate")
        slabs = (s if isinstance(s, Invalid) else rates.with_errors(s, settings.expected_counts) for s in slabs)
        remarks = (rates.REMARK,)
    if settings.expected_counts:
        slabs = expected.whole_counts(slabs, table.origin(unit), {} if remainders is None else remainders)
        remarks = (expected.REMARK,)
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
    values, counters = slab.values, {}
    for basis in BASES:
        errors, detections = values[f"{basis}.errors"], values.get(f"{basis}.detections")
        if detections is None:
            with np.errstate(all="ignore"):
                detections = widened(values[f"{basis}.correct"]) + widened(errors)
        optional = {name: values.get(f"{basis}.{name}") for name in ("sent", "error_slack", "leaked_bits")}
        counters[basis] = Counters(detections, errors, **optional)
    sources, index = {source: 0}, None
    if "source" in values:
        names = values["source"].tolist()
        sources = {name: place for place, name in enumerate(dict.fromkeys(names))}
        index = np.array(list(map(sources.__getitem__, names))) if len(sources) > 1 else None
    return Batch(
        counters,
        seq=values.get("seq"),
        time=values.get("time"),
        leaked_bits=values.get("leaked_bits"),
        sources=list(sources),
        source_index=index,
        origin=origin,
        numbers=slab.number_array(),
        progress=slab.progress,
    )
