"""Rows for several distances or settings, which are not summed unless the config says that they are one run."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from qkdpost.config.input import Input, is_called
from qkdpost.intake.layouts.cells import is_vector, vector
from qkdpost.intake.layouts.found import Found
from qkdpost.model.batch import Invalid
from qkdpost.model.stated import Steps, setting_of
from qkdpost.model.table import Column, NotedRows, Pick, Slab
from qkdpost.model.vocabulary import names_link_setting
from qkdpost.support.errors import InputError, shown

_WITH_UNIT = re.compile(r"\d ?(km|dB)\b")
_LEAST_ROWS = 4
"""Of a record in a long table."""


def tells_runs_apart(column: Column, settings: Input) -> bool:
    """Whether a column's values may be those of several runs, and the config does not say that they are one."""
    if settings.one_run or settings.ignores(column.name) or not is_vector(column):
        return False
    return names_link_setting(column.name) or bool(column.kind == "text" and _WITH_UNIT.search(str(column.first(1))))


def rows_of_one_run(found: Found, settings: Input, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
    """The slabs of some picks, less the rows that [input] select leaves out."""
    table, near = found.table, {*found.unused, *found.columns.get("record", ())}
    own = [vector("setting", c) for c in table.columns if is_vector(c)]
    own = [pick for pick in own if table.textual or (len(pick) == len(picks[0]) and not table.live)]
    wanted = {name: next((p for p in own if is_called(p.column.name, name)), None) for name in settings.select}
    for name in (name for name, pick in wanted.items() if pick is None):
        raise InputError(f"[input] select gives {shown(name)}, but no column of that name has a value for each row")
    steps = {pick: Steps() for pick in own if pick.column in near and tells_runs_apart(pick.column, settings)}
    own = [pick for pick in own if pick in steps or pick in wanted.values()]
    # A setting of 0 looks like an array's unwritten rows, so arrays are read apart, and only once they are finished.
    in_slabs, left_out = table.textual or not table.rereadable, NotedRows(table, "left out by [input] select")
    held: list[Slab | Invalid] = []  # the last slab waits for the verdict, so that a short file gives no result
    for slab in table.slabs([*picks, *own] if in_slabs else picks):
        if isinstance(slab, Slab) and own:
            slab.values |= {} if in_slabs else {p: p.read(slab.numbers[0], slab.numbers[-1] + 1) for p in own}
            for name, value in settings.select.items():
                cells = slab.values[wanted[name]].ravel().tolist()
                if not (kept := np.array([setting_of(cell) == setting_of(value) for cell in cells], bool)).all():
                    left_out.add(slab.numbers[kept.argmin()], f"{name} = {cells[kept.argmin()]}", int((~kept).sum()))
                    slab = slab.taken(kept)
            for pick, seen in steps.items():
                seen.see(slab.values[pick].ravel())
        held += [slab] if isinstance(slab, Invalid) or len(slab) else []
        while len(held) > bool(steps and not table.live):
            yield held.pop(0)
    left_out.report()
    for pick, seen in steps.items():
        seen.refuse_several(pick.column.name, _LEAST_ROWS if found.layout in ("long", "pairs", "events") else 1)
    yield from held
