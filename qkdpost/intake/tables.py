"""A whole table, through its layout and the guards."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from qkdpost.config import Config
from qkdpost.config.input import Input
from qkdpost.intake.guards.ceilings import PileUps
from qkdpost.intake.guards.event_copies import EventCopies
from qkdpost.intake.guards.leftovers import leakage_of_no_record, refuse_late_field
from qkdpost.intake.guards.numbering import first_after_gap
from qkdpost.intake.guards.outcomes import note_unread_outcomes
from qkdpost.intake.guards.rivals import measures_all_leakage
from qkdpost.intake.guards.several_runs import rows_of_one_run, tells_runs_apart
from qkdpost.intake.guards.stated_settings import StatedSettings, states_a_setting
from qkdpost.intake.layouts.events import read_events
from qkdpost.intake.layouts.expected import Remainders
from qkdpost.intake.layouts.found import KEYS, Found
from qkdpost.intake.layouts.labels import with_labels_in_names
from qkdpost.intake.layouts.names import Scopes
from qkdpost.intake.layouts.records import read_rows, screened
from qkdpost.intake.native import holds_records, read_native
from qkdpost.intake.totals import Totals, intervals
from qkdpost.model.batch import Batch, Batches, Invalid, Item, Remark
from qkdpost.model.table import FROM_FOLDER, Column, DocumentTable, Table, stepwise
from qkdpost.model.vocabulary import names_leakage, outcome_in
from qkdpost.support.errors import InputError, reworded


@dataclass
class Memory:
    """What the files of one run share, since each may carry on from the last, or repeat it.

    Example:
        >>> from qkdpost.readers import Memory
        >>> memory = Memory()  # give this to `read` with each file in turn
    """

    totals: Totals = field(default_factory=Totals)
    events: EventCopies = field(default_factory=EventCopies)
    remainders: Remainders = field(default_factory=dict)


def recognise(table: Table, config: Config) -> Found:
    """A live table's one layout. Raises an InputError if none fits, or if the table contradicts the config."""
    (found,) = recognise_parts(table, config)
    return found


def recognise_parts(table: Table, config: Config) -> list[Found]:
    """The same for each of the groups that [input] path joins, in order."""
    parts = Scopes(with_labels_in_names(table, config.input), config.input).choose()
    if isinstance(table, DocumentTable):
        table.check_late_field = partial(refuse_late_field, config.input)
    holders = Counter(found.table for found in parts)
    if (table.live and "*" in (config.input.path or "")) or any(n > 1 and not t.rereadable for t, n in holders.items()):
        raise InputError("a [input] path with * joins the groups of a finished file, and not those within its lines")
    for found in parts:
        found.stated = StatedSettings(found.table, found.unused, config, measured=measures_all_leakage(found))
        found.stated.check_names(found.columns)
        note_unread_outcomes(found, config)
    table.check_later_columns = partial(_check_later_columns, table.columns, parts[0], config.input)
    return parts


def _check_later_columns(
    first: Sequence[Column], found: Found, settings: Input, columns: Sequence[Column], start: int
) -> None:
    """What is added to a table while it is read may be leakage, or may state other settings."""
    known, unused = {column.path for column in first}, {column.path for column in found.unused}
    added = [column for column in columns if column.path not in known and not settings.ignores(column.name)]
    for column in added:
        if (names_leakage(column.name) or outcome_in(column.name) == "followed") and column.kind != "attribute":
            raise InputError(f"{column.name} was added while the file was followed. Process it again.")
        if names_leakage(column.name) and not found.leakage:
            raise leakage_of_no_record(column.name)
    watched = [*added, *(column for column in columns if column.path in unused)]
    found.stated.check([column for column in watched if not column.problem and states_a_setting(column.name)], start)


def read_table(table: Table, config: Config, memory: Memory) -> Iterator[Item]:
    """A table's records or events in order, with an Invalid in the place of each bad one."""
    if table.stamped:  # [input] describes the lab's files, and not ours
        config = config.model_copy(update={"input": Input(cumulative=False, transpose=False)})
    settings = config.input
    by_setting = not table.stamped and (settings.select or any(tells_runs_apart(c, settings) for c in table.columns))
    if isinstance(table, DocumentTable) and holds_records(table, settings) and not by_setting:
        batches = stepwise(read_native(table, config), PileUps().checked)
    else:
        parts = recognise_parts(table, config)
        for found in parts:
            _refuse_sorted_rows(found, config)
            found.stated.slabs_of = partial(rows_of_one_run, found, settings)
        if len({found.layout == "events" for found in parts}) > 1:
            raise InputError("[input] path joins groups of events with groups of counts, which may be their sums")
        if parts[0].layout == "events":
            for found in parts:
                yield from memory.events.refuse(read_events(found, config), _place(found))
            return
        batches = _read_part(parts[0], config, memory) if len(parts) == 1 else _read_parts(parts, config, memory)
    for item in batches:
        yield replace(item, holds="unknown") if isinstance(item, Batch) and settings.cumulative is None else item


def _refuse_sorted_rows(found: Found, config: Config) -> None:
    """Folders such as error=0 put like rows together. Unless records bring those back together, blocks are biased."""
    for role, (column, *_) in () if config.block.whole_run else found.columns.items():
        if column.kind == FROM_FOLDER and role not in (*KEYS, "source"):
            is_a_part = config.input.missing_rows == "zero" and len(set(column.whole().tolist())) == 1
            if found.layout == "events" or is_a_part:
                raise InputError(f"its folders sort the rows by {column.name}, which biases blocks. Use --whole-run.")


def _read_part(found: Found, config: Config, memory: Memory) -> Batches:
    table = found.table
    rows = read_rows(found, config, memory.remainders)
    if config.input.cumulative:
        rows = rows._replace(slabs=intervals(table, rows, config, memory.totals))
    items = screened(table, rows, config)
    for step in (found.doubts.marked, memory.totals.marked, PileUps().checked):
        items = stepwise(items, step)
    return items


def _place(found: Found) -> str:
    name, group = found.table.name, "/".join(found.scope)
    return name if name.endswith(group) else f"{name}, {group}"


def _read_parts(parts: Sequence[Found], config: Config, memory: Memory) -> Batches:
    """Groups one after another, as the files of a run are. Messages name the group."""
    gap = first_after_gap(["/".join(found.scope) for found in parts])
    for number, found in enumerate(parts):
        name, group, place = found.table.name, "/".join(found.scope), _place(found)
        try:
            for index, item in enumerate(_read_part(found, config, memory)):
                if isinstance(item, Invalid):
                    yield replace(item, message=reworded(item.message.replace(name, place, 1), item.message))
                    continue
                batch = replace(item, origin=item.origin.replace(name, place, 1), progress=(number + 1) / len(parts))
                follows_gap = (number, index) == (gap, 0) and batch.seq is None
                yield from batch.remarked(Remark.OUT_OF_ORDER, 0) if follows_gap else [batch]
        except InputError as error:
            raise type(error)(reworded(f"{group}: {error}", error)) from None
