"""A whole table, through its layout and the guards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from qkdpost.config import Config
from qkdpost.config.input import Input
from qkdpost.intake.guards.repeats import Repeats
from qkdpost.intake.guards.stated_settings import StatedSettings
from qkdpost.intake.guards.sum_rows import refuse_sum_rows
from qkdpost.intake.guards.undeclared_totals import Openings, refuse_running_totals
from qkdpost.intake.layouts.events import read_events
from qkdpost.intake.layouts.names import Found, Scopes, refuse_late_field
from qkdpost.intake.layouts.records import read_rows, screened
from qkdpost.intake.native import holds_records, read_native
from qkdpost.intake.totals import Totals, intervals
from qkdpost.model.batch import Item
from qkdpost.model.table import Column, DocumentTable, Table
from qkdpost.model.vocabulary import names_leakage, statement_in
from qkdpost.support.errors import InputError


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
    found.stated = StatedSettings(table, found.unused, config)
    found.stated.check_names(found.columns)
    table.check_later_columns = partial(_check_later_columns, table.columns, found, config.input)
    return found


def _check_later_columns(
    first: Sequence[Column], found: Found, settings: Input, columns: Sequence[Column], start: int
) -> None:
    """What is added to a table while it is read may be leakage, or may state other settings."""
    known, unused = {column.path for column in first}, {column.path for column in found.unused}
    added = [column for column in columns if column.path not in known and not settings.ignores(column.name)]
    for column in added:
        if names_leakage(column.name):
            raise InputError(f"{column.name} was added while the file was followed. Process it again.")
    watched = [*added, *(column for column in columns if column.path in unused)]
    found.stated.check([column for column in watched if not column.problem and statement_in(column.name)], start)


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
