"""A whole table, through its layout and the guards."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from qkdpost.config import Config
from qkdpost.config.input import Input
from qkdpost.intake.guards.repeats import Repeats
from qkdpost.intake.guards.stated_settings import refuse_other_intensities
from qkdpost.intake.guards.sum_rows import refuse_sum_rows
from qkdpost.intake.guards.undeclared_totals import Openings, refuse_running_totals
from qkdpost.intake.layouts.events import read_events
from qkdpost.intake.layouts.names import Found, Scopes, refuse_late_field
from qkdpost.intake.layouts.records import read_rows, screened
from qkdpost.intake.native import holds_records, read_native
from qkdpost.intake.totals import Totals, intervals
from qkdpost.model.batch import Item
from qkdpost.model.table import DocumentTable, Table


@dataclass
class Memory:
    """What the files of one run share, since each may carry on from the last, or repeat it."""

    totals: Totals = field(default_factory=Totals)
    openings: Openings = field(default_factory=dict)
    repeats: Repeats = field(default_factory=Repeats)


def recognise(table: Table, config: Config) -> Found:
    """The table's layout. Raises an InputError if none fits, or if the table contradicts the config."""
    found = Scopes(table, config.input).choose()
    if isinstance(table, DocumentTable):
        table.check_late_field = partial(refuse_late_field, config.input)
    refuse_other_intensities(table, found, config)
    return found


def read_table(table: Table, config: Config, memory: Memory) -> Iterator[Item]:
    """A table's records or events in order, with an Invalid in the place of each bad one."""
    if table.stamped:  # [input] describes the lab's files, and not ours
        config = config.model_copy(update={"input": Input(cumulative=False, transpose=False)})
    if isinstance(table, DocumentTable) and holds_records(table, config.input):
        batches = read_native(table, config)
    else:
        found = recognise(table, config)
        if found.layout == "events":
            yield from read_events(table, found, config)
            return
        rows = read_rows(table, found, config)
        if config.input.cumulative:
            rows = rows._replace(slabs=intervals(rows.slabs, table, rows.unit, config, memory.totals, rows.source))
        batches = screened(table, rows, config)
    if table.spreadsheet and not config.input.cumulative:
        batches = refuse_sum_rows(batches)
    if config.input.cumulative is None:
        batches = refuse_running_totals(batches, table.live, memory.openings)
    yield from memory.repeats.refuse(batches, table.name)
