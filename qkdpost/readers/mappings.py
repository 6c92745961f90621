"""Data that is already in memory, as a table: a DataFrame, or a mapping of arrays."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, time
from decimal import Decimal
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from qkdpost.model.table import MOST_COLUMNS, Array, Axis, Column, Table, Where
from qkdpost.readers.arrays import ArrayTable
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import MAX_DEPTH
from qkdpost.support.validation import plain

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
        elif fields := getattr(getattr(value, "dtype", None), "names", None):
            yield from _columns(Rows({field: value[field] for field in fields}), path)
        else:
            column = column_of(path, value, in_rows)
            yield column
            if isinstance(data, Mapping) and not in_rows:
                yield from named_members(column, (_as_array(data[name]) for name in HEADINGS if name in data))


def column_of(path: Where, value: Any, in_rows: bool) -> Column:
    """Any kind of array. Blanks turn integers into floats, so the most that their own type holds is kept."""
    if (values := _as_array(value)) is None:
        return Column.unreadable(path, "holds lists of unequal length")
    own = _stored_type(value)
    if own.kind in "iuf" and own.itemsize < 8:
        values = values.astype(own if own.kind == "f" or values.dtype.kind in "iu" else float, copy=False)
    ceiling = int(np.iinfo(own).max) if own.kind in "iu" else None
    return Column.of(path, values, row_axis=0 if in_rows and values.ndim else None, axes=_axes(value), ceiling=ceiling)


def _stored_type(value: Any) -> np.dtype[Any]:
    """The type in which NumPy, pandas or Arrow holds an array's numbers, or all the items of a list."""
    kind: Any = getattr(value, "dtype", getattr(value, "type", object))
    with suppress(TypeError, LookupError, NotImplementedError):
        if kind is object or kind is np.dtype(object):
            kinds = {getattr(item, "dtype", object) for item in value if item is not None}
            kind = kinds.pop() if len(kinds) == 1 else object
        kind = kind.categories.dtype if hasattr(kind, "categories") else kind
        kind = getattr(kind, "pyarrow_dtype", kind)
        while hasattr(kind, "value_type"):
            kind = kind.value_type
        kind = np.dtype(kind.to_pandas_dtype() if hasattr(kind, "num_fields") else getattr(kind, "numpy_dtype", kind))
    return kind if isinstance(kind, np.dtype) else np.dtype(object)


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


def _as_array(value: Any) -> Array | None:
    """Numbers as a numeric array, and all else as plain objects, with None or NaN for a blank. None if it is ragged."""
    try:
        if hasattr(value, "__array__") and not np.ma.is_masked(value) and (array := np.asarray(value)).dtype != object:
            return array
        if hasattr(value, "isna"):  # pandas has several marks for a blank
            value = [None if blank else item for item, blank in zip(value, value.isna(), strict=True)]
        value = plain(np.asarray(value) if hasattr(value, "to_pylist") else value)
        if isinstance(value, list | tuple) and (rows := [row for row in value if isinstance(row, list | np.ndarray)]):
            if len(set(map(len, rows))) > 1:
                return None
            if set(map(type, value)) == {np.ndarray} and len({row.dtype for row in value}) == 1:
                return _as_array(np.stack(rows))
            padding = [None] * len(rows[0]) if len(value) * len(rows[0]) <= _MOST_PADDED else None
            value = [padding if row is None else plain(row) for row in value]
        cells = np.array(value, object)
    except (ValueError, TypeError, OverflowError):
        return None
    if not (kinds := set(map(type, cells.flat))) <= {int, float, str, type(None)}:
        cells = np.fromiter(map(_plain_cell, cells.flat), object).reshape(cells.shape)
        kinds = set(map(type, cells.flat))
    if kinds and kinds <= {int, float}:
        with suppress(OverflowError):
            return cells.astype(np.int64 if kinds == {int} else np.float64)
    return None if any(issubclass(kind, list | tuple) for kind in kinds) else cells


def _plain_cell(cell: Any) -> Any:
    if isinstance(cell, Decimal):
        return int(cell) if cell.is_finite() and abs(cell) < 2**64 and cell == int(cell) else float(cell)
    if isinstance(cell, time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    return cell.isoformat() if isinstance(cell, date) else plain(cell)
