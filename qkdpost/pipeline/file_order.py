"""Whether a run's files are given in the order of their raw bits, before the first result has to say so."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from qkdpost.config import Config
from qkdpost.model.batch import Batch
from qkdpost.pipeline.reading import read
from qkdpost.support.errors import InputError
from qkdpost.support.logs import quietly
from qkdpost.support.text import natural_key


def first_out_of_order(paths: Sequence[Path], config: Config) -> tuple[int, str] | None:
    """The place of the first file that a later one should precede, and what shows it.

    The files' first times decide. Without those, the shell's order (1, 10, 11, 2) is taken for a slip.
    """
    if len(paths) < 2 or not all(path.is_file() for path in paths):
        return None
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


def _in_shell_order(names: list[str]) -> bool:
    """Most locales sort as if there were no punctuation."""
    return names in (sorted(names), sorted(names, key=lambda name: "".join(filter(str.isalnum, name.casefold()))))


def _first_time(path: Path, config: Config) -> float | None:
    with quietly(), suppress(InputError):  # reading it in its turn will say what is wrong
        for item in read(path, config):
            if isinstance(item, Batch) and item.time is not None and not np.isnan(item.time).all():
                return float(item.time[~np.isnan(item.time)][0])
            break
    return None
