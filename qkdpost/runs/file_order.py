"""Whether a run's files are given in the order of their raw bits, before the first result has to say so."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from qkdpost.config import Config
from qkdpost.intake.guards.numbering import first_after_gap
from qkdpost.intake.layouts.cells import Cells, vector
from qkdpost.intake.layouts.names import Scopes
from qkdpost.intake.tables import recognise_parts
from qkdpost.model.batch import Batch, Events, Item
from qkdpost.model.table import Array, Slab
from qkdpost.readers.folders import PACKED
from qkdpost.readers.opening import open_table
from qkdpost.runs.reading import read
from qkdpost.support.errors import InputError
from qkdpost.support.logs import quietly
from qkdpost.support.text import natural_key


def first_out_of_order(paths: Sequence[Path], config: Config) -> tuple[int, str] | None:
    """The place of the first file that another should precede, and what shows it.

    The files' first times decide. Without those, the shell's order (1, 10, 11, 2) is taken for a slip. So is a number
    that their names skip, unless the records have a seq, which shows gaps itself.
    """
    if len(paths) < 2 or not all(path.is_file() for path in paths):
        return None
    faults = [_misplaced(paths, config), _missing(paths, config)]
    return min(filter(None, faults), default=None)


def _misplaced(paths: Sequence[Path], config: Config) -> tuple[int, str] | None:
    times: list[float] = []
    for path in paths:
        if (time := _first_time(path, config)) is None:
            break
        times.append(time)
    places = list(range(len(paths)))
    if len(times) == len(paths) and len(set(times)) > 1:
        order, why = sorted(places, key=times.__getitem__), "starts earlier"
    elif _in_shell_order([str(path) for path in paths]):
        order, why = sorted(places, key=lambda place: natural_key(str(paths[place]))), "has a lower number"
    else:
        return None
    place = next((place for place in places if order[place] != place), None)
    return None if place is None else (place, f"{paths[place]} is given before {paths[order[place]]}, which {why}")


def _missing(paths: Sequence[Path], config: Config) -> tuple[int, str] | None:
    names = [str(path.with_suffix("") if path.suffix in PACKED else path) for path in paths]
    numbers = sorted(names, key=natural_key)
    if (gap := first_after_gap(numbers)) is None:
        return None
    place = names.index(numbers[gap])
    if isinstance(first := _first_item(paths[place], config), Batch) and first.seq is not None:
        return None
    return place, f"A file seems to be missing between {numbers[gap - 1]} and {paths[place]}"


def _in_shell_order(names: list[str]) -> bool:
    """Most locales sort as if there were no punctuation."""
    return names in (sorted(names), sorted(names, key=lambda name: "".join(filter(str.isalnum, name.casefold()))))


def _first_item(path: Path, config: Config) -> Item | None:
    with quietly(), suppress(InputError):  # reading it in its turn will say what is wrong
        return next(read(path, config), None)
    return None


def _first_time(path: Path, config: Config) -> float | None:
    item = _first_item(path, config)
    times = item.time if isinstance(item, Batch) else _event_times(path, config) if isinstance(item, Events) else None
    return None if times is None or np.isnan(times).all() else float(times[~np.isnan(times)][0])


def _event_times(path: Path, config: Config) -> Array | None:
    """The first times of a table of single detections, whose layout has no use for them."""
    with quietly(), suppress(InputError), open_table(path, config.input) as table:
        found = recognise_parts(table, config)[0]
        if columns := Scopes(table, config.input).columns_for(found.scope, "time"):
            pick = vector("time", columns[0])
            if isinstance(slab := next(table.slabs([pick]), None), Slab):
                return Cells(table, config.input).seconds(slab[:16], pick).ravel()
    return None
