"""Tags from any container that the readers know."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from qkdpost.config.input import Input
from qkdpost.config.tags import TagFormat
from qkdpost.model.batch import Invalid
from qkdpost.model.table import Pick, Slab, Table
from qkdpost.readers import folders
from qkdpost.readers.open_file import naming
from qkdpost.readers.opening import open_table
from qkdpost.support.errors import InputError, shown
from qkdpost.tags.cells import check_digits, numbers
from qkdpost.tags.numpy_stream import WIDEST, numpy_table
from qkdpost.tags.raw import ROWS, Event, Places, Raw

_ROLE = "count"
"""In this role the readers parse whole numbers quickly, and leave out the checks that are meant for sifted events."""
_ROLE_OF_TEXT = "digits"
"""In a role that they do not know, they hand over a text's cells as they are."""
_LIKE_EVENT_TYPES = re.compile(r"((event|tag|overflow)[ _]?)?types?|overflows?|missed[ _]?events", re.I)
_MOST_NAMED = 12


def table_tags(path: Path, head: bytes, settings: TagFormat, column: str | None) -> Iterator[Raw]:
    """`column` has the times of one channel, where the config says so."""
    time_name = column or settings.time or "time"
    hints = Input(names={"time": time_name, "source": settings.channel or "channel"})
    with ExitStack() as stack:
        with naming(path):
            table = numpy_table(path, head, stack) or stack.enter_context(open_table(path, hints))
            picks = _picks(table, settings, time_name)
            total = _parquet_rows(path) if head.startswith(folders.PARQUET) else None
        slabs = table.slabs(list(picks.values()))
        while True:
            with naming(path):
                slab = next(slabs, None)
            if slab is None:
                return
            if isinstance(slab, Invalid):
                raise InputError(slab.message)
            if total:
                slab.progress = (slab.numbers[-1] + 1) / total
            for start in range(0, len(slab), ROWS):
                yield _raw(slab[start : start + ROWS], picks, table, settings)


def _parquet_rows(path: Path) -> int:
    from pyarrow.parquet import read_metadata

    with path.open("rb") as file:
        return int(read_metadata(file).num_rows)


def _raw(slab: Slab, picks: dict[str, Pick], table: Table, settings: TagFormat) -> Raw:
    places = Places(table.origin("row"), slab.numbers)
    for row, cause in sorted(slab.faults.items()):
        raise places.refusal(row, cause)
    values = {what: numbers(slab.values[pick], what, places, table.decimal) for what, pick in picks.items()}
    counts, events, unit_ps = values["time"], values.get("event type"), settings.unit_ps or 1.0
    if counts.dtype.kind == "f":
        if settings.unit is None and (fractions := counts != np.rint(counts)).any():
            row = int(fractions.argmax())
            raise places.refusal(row, f"the time {counts[row]} is not in whole picoseconds. Give [sifting.tags] unit.")
        check_digits(slab.values[picks["time"]], unit_ps, places)
    if events is not None and (unknown := ~np.isin(events, range(Event.MISSED + 1))).any():
        row = int(unknown.argmax())
        raise places.refusal(row, f"{events[row]} is not one of Swabian's event types, which are 0 to 4")
    return Raw(places, counts, unit_ps, values.get("channel"), events, progress=slab.progress)


def _picks(table: Table, settings: TagFormat, time_name: str) -> dict[str, Pick]:
    offered = list(_offered(table))
    if settings.files and settings.time is None and settings.unit and len(offered) == 1:
        time_name = offered[0][0]
    picks = {"time": _named(offered, time_name, "columns" if settings.columns else "time")}
    if settings.files:
        if any(name.rpartition("/")[2].casefold() == "channel" for name, _ in offered):
            raise InputError("it has a column of channels, so leave out [sifting.tags] files")
    elif not settings.columns:
        picks["channel"] = _named(offered, settings.channel or "channel", "channel")
    if settings.event_type:
        picks["event type"] = _named(offered, settings.event_type, "event_type")
    if len(set(picks.values())) < len(picks):
        raise InputError("[sifting.tags] names one of its columns twice")
    for name, pick in offered if settings.event_type is None else ():
        if _LIKE_EVENT_TYPES.fullmatch(name.rpartition("/")[2]) and pick not in picks.values():
            raise InputError(
                f"its column {shown(name)} may mark overflows, which are no clicks. Name the column of Swabian's event "
                "types as [sifting.tags] event_type, or set that to false."
            )
    if table.textual and _are_long(picks["time"]):
        picks["time"] = replace(picks["time"], role=_ROLE_OF_TEXT)
    (first, times), *others = picks.items()
    for what, pick in others:
        if len(pick) != len(times):
            raise InputError(f"it has {len(times):,} {first}s but {len(pick):,} {what}s")
    return picks


def _are_long(pick: Pick) -> bool:
    """Whether a text's first times are near the 1e15 above which the readers parse a count only slowly."""
    return any(len(str(cell)) >= 15 for cell in pick.column.first(1).flat)


def _offered(table: Table) -> Iterator[tuple[str, Pick]]:
    """Each list of numbers by its name. Those of a matrix are called "column 1", "column 2" and so on."""
    for column in table.columns:
        if len(column.shape) != 2 or min(column.shape) > WIDEST:
            yield column.name, Pick(_ROLE, column, 0 if column.shape else None)
            continue
        axis = column.longest_axis if column.row_axis is None else column.row_axis
        width = column.shape[1 - (axis or 0)]
        for place in range(width):
            name = column.name if width == 1 else f"{column.name}/column {place + 1}"
            yield name, Pick(_ROLE, column, axis, (1, place))


def _named(offered: list[tuple[str, Pick]], wanted: str, key: str) -> Pick:
    """The one with a name, in any case and in any group. A name with a unit in it is another name."""
    ending = f"/{wanted.strip('/ ').casefold()}"
    found = [(name, pick) for name, pick in offered if f"/{name.casefold()}".endswith(ending)]
    found = [(name, pick) for name, pick in found if name == wanted.strip("/")] or found
    if len(found) == 1:
        found[0][1].column.check()
        return found[0][1]
    for _, pick in offered if len(offered) == 1 else ():
        pick.column.check()
    names = [shown(name) for name, _ in found or offered]
    listed = ", ".join(names[:_MOST_NAMED]) + ", …" * (len(names) > _MOST_NAMED)
    if found:
        raise InputError(f"several columns are called {shown(wanted)}: {listed}. Give one as [sifting.tags] {key}.")
    raise InputError(
        f"it has no column {shown(wanted)}, but {listed or 'none at all'}. Give the name as [sifting.tags] {key}."
    )
