"""Everything in an HDF5 file, as columns."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qkdpost.config.input import Input
from qkdpost.model import stamp
from qkdpost.model.stamp import RESULTS, check_format
from qkdpost.model.table import MOST_COLUMNS, Column, Where, plain_name
from qkdpost.model.vocabulary import bears_on_length
from qkdpost.readers.datasets import HDF5_ERRORS, attribute, child, dataset_columns, text_attribute
from qkdpost.readers.frames import frame_columns
from qkdpost.readers.hdf5_state import Unavailable, open_hdf5
from qkdpost.readers.mappings import HEADINGS, named_members
from qkdpost.readers.matlab import hdf5_variable
from qkdpost.readers.notes import noted_in_text
from qkdpost.support.errors import InputError, refusing
from qkdpost.support.numerals import numbers_in

MAX_DEPTH = 32
_LEAST_COUNTS = 4


def is_stamped(file: Any) -> bool:
    """Whether qkdpost wrote the file. Raises if it is no input for this version."""
    if not (kind := text_attribute(file, stamp.KIND)):
        return False
    if kind == "results":
        raise InputError(RESULTS)
    check_format(attribute(file, stamp.FORMAT), stamp.CONVERTED_FORMAT)
    return True


def carried_config(path: Path) -> Any:
    """The config in a file that qkdpost wrote, as plain data; otherwise None."""
    try:
        file, _ = open_hdf5(path)
    except Unavailable:  # reading it will say why
        return None
    with file:
        if not is_stamped(file):
            return None
        with refusing(lambda _: "the config that it carries is damaged", ValueError, RecursionError):
            return json.loads(text_attribute(file, stamp.CONFIG))


def hdf5_columns(file: Any, settings: Input) -> list[Column]:
    """Groups off the way to [input] path are not entered, unless a name from the root may lead there."""
    rooted = any(name.startswith("/") for name in settings.their_names)
    way = [] if rooted else [part for part in (settings.path or "").split("/") if part]
    visited = list(islice(_walk(file, (), (), way), MOST_COLUMNS + 2))
    if len(visited) > MOST_COLUMNS + 1:  # the root is one of them
        raise InputError(
            f"it has more than the limit of {MOST_COLUMNS:,} groups, datasets and columns. "
            "Choose a group with [input] path."
        )
    return [column for column in visited if column is not None]


def _walk(group: Any, path: Where, above: tuple[Any, ...], way: list[str]) -> Iterator[Column | None]:
    """The columns under a group, and None for each group, so that links cannot make the walk endless."""
    yield None
    with refusing(lambda error: f"the group /{'/'.join(path)} is damaged: {error}", *HDF5_ERRORS):
        names = [name for name in group if name not in ("#refs#", "#subsystem#")]
    yield from (not names and _counts_in_attributes(group, path)) or _attributes(group, path, names)
    step = way[0] if way and way[0] in names else None
    for name in names:
        where = (*path, name if isinstance(name, str) else name.decode(errors="replace"))
        try:
            node = child(group, name)
            if isinstance(node, h5py.Dataset):
                matlab = text_attribute(node, "MATLAB_class") or text_attribute(group, "MATLAB_class")
                for column in [hdf5_variable(node, where)] if matlab else dataset_columns(node, where):
                    yield column
                    yield from named_members(column, (np.asarray(attribute(node, name)) for name in HEADINGS))
                yield from _attributes(node, where, list(node.dtype.names or ()))
            elif step not in (None, name):
                continue
            elif not isinstance(node, h5py.Group) or node in above or where[-1].startswith("_i_"):
                yield None  # a named type, a loop, or an index of PyTables
            elif text_attribute(node, "pandas_type"):
                yield from frame_columns(node, where)
                yield from _attributes(node, where, [])
            elif len(where) >= MAX_DEPTH:
                yield Column.unreadable(where, f"is nested more than {MAX_DEPTH} deep")
            else:
                yield from _walk(node, where, (*above, group), way[1:] if step else [])
        except InputError as error:
            yield Column.unreadable(where, str(error).removeprefix(f"{'/'.join(where)} "))
        except (*HDF5_ERRORS, AttributeError, IndexError) as error:
            yield Column.unreadable(where, f"cannot be read: {error}")


def _counts_in_attributes(group: Any, path: Where) -> list[Column]:
    """All attributes of a group that holds nothing else, if they may be counts."""
    with suppress(*HDF5_ERRORS):
        values = {name: np.asarray(attribute(group, name)) for name in group.attrs}
        if sum(array.size for array in values.values() if array.dtype.kind in "iu") >= _LEAST_COUNTS:
            own = {name: array for name, array in values.items() if array.dtype.kind in "iuf"}
            numbers = [Column.of((*path, name), array, "attribute") for name, array in own.items()]
            return [*numbers, *_attributes(group, path, list(own))]
    return []


def _attributes(node: Any, path: Where, members: list[Any]) -> Iterator[Column]:
    """The attributes that belong to the records: their source, its settings, and any that may be their leakage."""
    with suppress(*HDF5_ERRORS):
        for name in node.attrs:
            is_source = plain_name(name) == "source" and isinstance(node, h5py.Group)
            if name not in members and (is_source or bears_on_length(name)):
                values = np.asarray(attribute(node, name))
                if values.dtype.kind == "U" and values.size == 1 and not is_source:
                    values = np.array(numbers_in(str(values.item())) or None)
                if values.dtype.kind in "iufU":
                    yield Column.of((*path, name), values, "attribute")
            elif name not in (*members, stamp.CONFIG) and not (name.isupper() or text_attribute(node, "pandas_type")):
                yield from noted_in_text(text_attribute(node, name), (*path, name))
