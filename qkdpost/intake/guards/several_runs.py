"""Rows for several distances or settings, which are not summed unless the config says that they are one run."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qkdpost.config.input import Input, is_called
from qkdpost.intake.layouts.cells import cell, vector
from qkdpost.intake.layouts.found import Found
from qkdpost.model.batch import Invalid
from qkdpost.model.stated import Steps, setting_of
from qkdpost.model.table import Column, NotedRows, Pick, Slab
from qkdpost.model.vocabulary import names_link_setting
from qkdpost.support.errors import InputError, shown

_WITH_UNIT = re.compile(r"\d ?(km|dB)\b")


def tells_runs_apart(column: Column, settings: Input) -> bool:
    """Whether [input] select names a column, or its values may be those of several runs."""
    if column.problem or sum(size > 1 for size in column.shape) > 1:
        return False
    has_unit = column.kind == "text" and _WITH_UNIT.search(str(column.first(1)))
    is_watched = (has_unit or names_link_setting(column.name)) and not (
        settings.one_run or settings.ignores(column.name)
    )
    return bool(is_watched) or any(is_called(column.name, name) for name in settings.select)


def rows_of_one_run(found: Found, settings: Input, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
    """The slabs of some picks, less the rows that [input] select leaves out."""
    table, near = found.table, {*found.unused, *found.columns.get("record", ())}
    own = [vector("setting", c) for c in table.columns if c in near and tells_runs_apart(c, settings)]
    # A setting of 0 looks like an array's unwritten rows, so arrays are read apart, and only once they are finished.
    in_slabs = table.textual or not table.rereadable
    steps = {pick: Steps() for pick in own if table.textual or (len(pick) == len(picks[0]) and not table.live)}
    wanted = {
        pick: setting_of(v) for n, v in settings.select.items() for pick in steps if is_called(pick.column.name, n)
    }
    for name in settings.select:
        if not any(is_called(pick.column.name, name) for pick in wanted):
            raise InputError(f"[input] select gives {shown(name)}, but no column of that name has a value for each row")
    left_out = NotedRows(table, "left out by [input] select")
    for slab in table.slabs([*picks, *steps] if in_slabs else picks):
        if isinstance(slab, Invalid) or not steps:
            yield slab
            continue
        cells = {
            p: (slab.values[p] if in_slabs else p.read(slab.numbers[0], slab.numbers[-1] + 1)).ravel() for p in steps
        }
        changes = np.any([column[1:] != column[:-1] for column in cells.values()], axis=0)
        kept = np.ones(len(slab), bool)
        for start, stop in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(slab)]):
            values = {pick: setting_of(cell(column[start])) for pick, column in cells.items()}
            if other := next((pick for pick in wanted if values[pick] != wanted[pick]), None):
                left_out.add(slab.numbers[start], f"{other.column.name} = {cell(cells[other][start])}", stop - start)
                kept[start:stop] = False
            for pick in steps if not other else ():
                steps[pick].see(values[pick], stop - start)
        if kept.any():
            yield slab if kept.all() else slab.taken(kept)
    left_out.report()
    for pick, seen in steps.items():
        seen.refuse_several(pick.column.name, 4 if found.layout in ("long", "pairs", "events") else 1)
