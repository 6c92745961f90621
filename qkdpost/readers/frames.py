"""The frames and series that pandas saves in HDF5, in its fixed and table formats."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np

from qkdpost.model.table import MOST_COLUMNS, Array, Column, Where, index_of
from qkdpost.readers.datasets import Stored, child, raw_attribute, text_attribute
from qkdpost.readers.pickles import load_plain
from qkdpost.support.errors import InputError
from qkdpost.support.times import in_seconds


def frame_columns(group: Any, path: Where) -> list[Column]:
    kind = text_attribute(group, "pandas_type")
    columns = _table(group, path) if kind.endswith("_table") else _fixed(group, path, kind == "series")
    return [replace(column, row_axis=0) for column in columns]


def _pickled(node: Any, name: str, *, lenient: bool = False) -> Any:
    """An attribute, which PyTables pickles unless it is text or a number."""
    value = raw_attribute(node, name)
    if isinstance(value, bytes) and re.fullmatch(rb"N\.|[(\x80].*\.|[cIFLV].*\n.*\.", value, re.DOTALL):
        return load_plain(bytes(value), lenient=lenient)
    return value


def _name(label: Any) -> str:
    """The heading of a column. One with several levels has them joined."""
    parts = label[:8] if isinstance(label, tuple) else (label,)
    if not all(isinstance(part, str | bytes | int | float | np.generic) for part in parts):
        raise InputError("has a column name that is not plain text")
    return " ".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts).strip()


def _typed(column: Column, kind: str) -> Column:
    """Times are stored as integers."""
    if not (match := re.match(r"(datetime|timedelta)64(?:\[(s|ms|us|ns))?", kind)) or column.kind != "int64":
        return column
    return column.converted(lambda values: in_seconds(values.astype(f"m8[{match[2] or 'ns'}]")), kind="time")


def _decoded(codes: Column, categories: Column) -> Column:
    """A column of codes as the values that they stand for."""
    known = cache(categories.whole)

    def convert(values: Array) -> Array:
        if values.dtype.kind not in "iu" or known().ndim != 1 or values.max(initial=-1) >= len(known()):
            raise InputError(f"{codes.name} has codes that its categories do not explain")
        if values.min(initial=0) >= 0:
            return np.asarray(known()[values])
        return np.asarray(np.append(known().astype(object), [None])[np.maximum(values, -1)])

    return codes.converted(convert, kind=categories.kind)


def _members(block: Column, names: list[str], path: Where) -> Iterator[Column]:
    """The columns of a block, which has one for each name."""
    if len(names) > MOST_COLUMNS or (not block.problem and (block.shape[1:] or (1,)) != (len(names),)):
        raise InputError("has column names that do not match its values")
    for place, name in enumerate(names):
        member = itemgetter(np.s_[:, place] if len(block.shape) == 2 else ...)
        yield block.converted(member, path=(*path, name), shape=block.shape[:1])


def _table(group: Any, path: Where) -> Iterator[Column]:
    table = child(group, "table")
    stored = Stored(table, (*path, "table"))
    for field in table.dtype.names:
        block = _typed(stored.field(field), text_attribute(table, f"{field}_{'kind' if field == 'index' else 'dtype'}"))
        if field == "index":
            details = (_pickled(group, "info", lenient=True) or {}).get("index", {})
            names = [_name(details.get("index_name") or "index")]
        else:
            names = [_name(label) for label in _pickled(table, f"{field}_kind")[: MOST_COLUMNS + 1]]
        if text_attribute(table, f"{field}_meta") == "category":
            categories = Stored(child(group, f"meta/{field}/meta/table"), (*path, field))
            block = _decoded(block, categories.field("values"))
        yield from _members(block, names, path)


def _fixed(group: Any, path: Where, series: bool) -> Iterator[Column]:
    index = _levels(group, "index" if series else "axis1", path)
    yield from index
    rows = index[0].shape[0]
    if series:
        values = _values(group, "values", path, (rows, 1))
        yield from _members(values, [_name(_pickled(group, "name") or "values")], path)
        return
    for block in range(int(raw_attribute(group, "nblocks"))):
        levels = [level.whole()[: MOST_COLUMNS + 1].tolist() for level in _levels(group, f"block{block}_items", path)]
        names = [_name(label) for label in zip(*levels, strict=True)]
        yield from _members(_values(group, f"block{block}_values", path, (rows, len(names))), names, path)


def _levels(group: Any, key: str, path: Where) -> list[Column]:
    """An index as a column for each of its levels."""

    def level(name: str, default: str) -> Column:
        label = _pickled(child(group, name), "name")
        return replace(_values(group, name, path), path=(*path, default if label is None else _name(label)))

    if text_attribute(group, f"{key}_variety") != "multi":
        return [level(key, "index")]
    levels = []
    for number in range(int(raw_attribute(group, f"{key}_nlevels"))):
        values = level(f"{key}_level{number}", f"level_{number}")
        levels.append(replace(_decoded(_values(group, f"{key}_label{number}", path), values), path=values.path))
    return levels


def _values(group: Any, name: str, path: Where, shape: tuple[int, ...] | None = None) -> Column:
    """One array of the fixed format. Given its shape, one that is pickled is left so until it is read."""
    dataset, where = child(group, name), (*path, name)
    stored = Stored(dataset, where)
    if raw_attribute(dataset, "shape") is not None:  # pandas' stand-in for an empty array
        return Column.of(where, np.zeros((0, *(shape or ())[1:])))
    if text_attribute(dataset, "PSEUDOATOM") != "object":
        return _typed(stored.column(), text_attribute(dataset, "value_type") or text_attribute(dataset, "kind"))

    @cache
    def load() -> Array:
        try:
            return np.ndarray.reshape(load_plain(stored.read(None, 0, 0)[0].tobytes()), shape or -1)
        except InputError as error:
            raise InputError(f"{'/'.join(where)} {error}") from None
        except (ValueError, TypeError, AttributeError, IndexError):
            raise InputError(f"{'/'.join(where)} holds a pickle that is not an array of the frame's size") from None

    return Column(where, shape or load().shape, "text", lambda *stretch: load()[index_of(*stretch)])
