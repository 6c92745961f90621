"""Data that is already in memory, as a table: a DataFrame, or a mapping of arrays."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from qkdpost.model.table import MOST_COLUMNS, Array, Axis, Column, Table, Where
from qkdpost.readers.arrays import ArrayTable
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import MAX_DEPTH

HEADINGS = ("columns", "column_names", "colnames", "cols", "header", "headers", "names", "fields", "labels")
"""What people call the list that names a matrix's columns."""
_LEAST_NAMED = 8
"""Two counters for two intensities of two bases. A narrower matrix is one counter's."""
_MOST_PADDED = 2**22
"""Blank rows among lists are filled with blanks, up to this many cells."""


def table_of(data: Any, name: str = "data", container: str | None = None) -> Table:
    """A pandas DataFrame, an xarray Dataset, or a flat or nested mapping of arrays, as a Table called `name`.

    A slash in a key, a tuple as a key and a nested mapping all make groups. Raises an InputError for any other data.
    """
    if not hasattr(data, "items"):
        raise InputError(f"a table is a DataFrame or a mapping of arrays, not a {type(data).__name__}")
    table = ArrayTable(name, container or ("a DataFrame" if _is_frame(data) else "a mapping"), columns_of(data))
    if isinstance(noted := getattr(data, "attrs", None), Mapping):
        table.attributes = columns_of(noted)
    return table


def columns_of(data: Any) -> list[Column]:
    columns = list(islice(_columns(data, ()), MOST_COLUMNS + 1))
    if len(columns) > MOST_COLUMNS:
        raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} columns")
    return columns


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "index")


class Rows(dict[Any, Any]):
    """Columns whose first axis is known to be that of the rows."""


def _columns(data: Any, above: Where) -> Iterator[Column]:
    items, in_rows = data.items(), isinstance(data, Rows) or _is_frame(data)
    if _is_frame(data):
        levels = [(name, data.index.get_level_values(n)) for n, name in enumerate(data.index.names)]
        items = [*((name or "index", v) for name, v in levels if name or v.dtype.kind not in "iu"), *items]
    for key, value in items:
        parts = [part for level in (key if isinstance(key, tuple) else (key,)) for part in str(level).split("/")]
        path = (*above, *([part for part in parts if part] or [str(key)]))
        if len(path) > MAX_DEPTH:
            yield Column.unreadable(path, f"is nested more than {MAX_DEPTH} deep")
        elif isinstance(value, Mapping) or _is_frame(value):
            yield from _columns(value, path)
        elif (values := as_array(value)) is None:
            yield Column.unreadable(path, "holds lists of unequal length")
        elif values.dtype.names:
            yield from _columns(Rows({field: values[field] for field in values.dtype.names}), path)
        else:
            column = Column.of(path, values, row_axis=0 if in_rows and values.ndim else None, axes=_axes(value))
            yield column
            if isinstance(data, Mapping) and not in_rows:
                yield from named_members(column, (as_array(data[name]) for name in HEADINGS if name in data))


def named_members(matrix: Column, headings: Iterable[Array | None]) -> Iterator[Column]:
    """A wide matrix's columns, under the first of some lists that has a name for each."""
    if len(matrix.shape) != 2 or not _LEAST_NAMED <= matrix.shape[1] <= MOST_COLUMNS:
        return
    for heading in headings:
        texts = [] if heading is None or heading.size != matrix.shape[1] else heading.ravel().tolist()
        names = [text.decode(errors="replace") if isinstance(text, bytes) else text for text in texts]
        if names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names):
            for place, name in enumerate(names):
                member, path = itemgetter(np.s_[:, place]), (*matrix.path, name)
                yield matrix.converted(
                    member, path=path, shape=matrix.shape[:1], axes=(), row_axis=0, store=matrix.path
                )
            return


def _axes(value: Any) -> tuple[Axis, ...]:
    """The dimensions of an xarray DataArray."""
    coordinates = getattr(value, "coords", {})
    return tuple(
        Axis(str(name), Column.of((str(name),), np.asarray(coordinates[name])) if name in coordinates else None)
        for name in getattr(value, "dims", ())
    )


def as_array(value: Any) -> Array | None:
    """Numbers as a numeric array, and all else as plain objects, with None or NaN for a blank. None if it is ragged."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.array(value.tolist(), object)
    if hasattr(value, "dtype") and (array := np.asarray(value)).dtype.kind != "O":
        return array
    try:
        if hasattr(value, "isna"):  # pandas has several marks for a blank
            value = [None if blank else item for item, blank in zip(value, value.isna(), strict=True)]
        elif isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple) and (rows := [row for row in value if isinstance(row, list | np.ndarray)]):
            if len(set(map(len, rows))) > 1:
                return None
            if len(rows) < len(value) <= _MOST_PADDED // max(1, len(rows[0])):
                value = [[None] * len(rows[0]) if row is None else row for row in value]
            with suppress(ValueError):
                if len({getattr(row, "dtype", None) for row in value} - {None}) == 1:
                    return np.stack(value)  # in their own type, whose maximum may be a clamped number
        cells = np.array(value, object)
    except (ValueError, TypeError):
        return None
    kinds = set(map(type, cells.ravel().tolist()))
    if any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds):
        return None
    if kinds and kinds <= {int, float}:
        with suppress(OverflowError):
            return cells.astype(np.int64 if kinds == {int} else np.float64)
    if any(hasattr(kind, "isoformat") for kind in kinds):
        texts = [cell.isoformat() if hasattr(cell, "isoformat") else cell for cell in cells.ravel()]
        return np.array(texts, object).reshape(cells.shape)
    return cells
