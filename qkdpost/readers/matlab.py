"""MATLAB's variables, in the shapes that MATLAB shows: MAT 7.3, which is HDF5, and the older MAT 5."""

import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.model.table import MOST_COLUMNS, Array, Column, Where
from qkdpost.support.errors import InputError

MAX_MAT5_BYTES = 2**28
"""MAT 5 is read whole, so this is the most that it may unpack to."""
MOST_CELLS = 2**18
OBJECT = "is a MATLAB object, which only MATLAB can read. Save plain arrays: see table2struct and cellstr."
_SHORT_TEXT = 2**12
_COMPRESSED = 15


def _text(codes: Array) -> Array:
    """A char matrix as a string for each row. A row of X and Z alone is a basis for each detection."""
    if codes.ndim != 2 or not codes.size or codes.dtype.kind not in "iu":
        return np.array([""])
    if len(codes) == 1 and np.isin(codes, list(b"XZxz")).all():
        codes = codes.T
    return np.ascontiguousarray(codes.astype(np.uint16), np.uint32).view(f"U{codes.shape[1]}")[:, 0]


def _long_text(codes: Column) -> Column:
    """A large char matrix, read a slab at a time."""
    axis = int(codes.shape[0] == 1)

    def read(along: int | None, start: int, stop: int) -> Array:
        rows = np.moveaxis(codes.read(None if along is None else axis, start, stop), axis, 0)
        return _text(rows) if len(rows) > 1 else _text(rows.repeat(2, axis=0))[: len(rows)]

    written = codes.written
    return Column(codes.path, (codes.shape[axis],), "text", read, written=written and (lambda _: written(axis)))


def _stacked(path: Where, cells: Sequence[Array]) -> Column:
    """The elements of a cell or struct array, a row for each."""
    rows = [np.squeeze(cell) for cell in cells]
    if len({(row.shape, row.dtype.kind == "U") for row in rows}) != 1 or rows[0].dtype.kind not in "biufU":
        return Column.unreadable(path, "has elements that are not all numbers, or all text, of one size")
    return Column.of(path, np.stack(rows), row_axis=0)


def hdf5_variable(dataset: Any, path: Where) -> Column:
    """A dataset of MAT 7.3, where every array is stored transposed."""
    import h5py

    from qkdpost.readers.datasets import HDF5_ERRORS, Stored, raw_attribute, text_attribute

    def plain(node: Any) -> Column:
        stored, kind = Stored(node, path).column(), text_attribute(node, "MATLAB_class")
        if raw_attribute(node, "MATLAB_object_decode") is not None:
            return Column.unreadable(path, OBJECT)
        if raw_attribute(node, "MATLAB_empty") is not None:
            return Column.of(path, np.array([""]) if kind == "char" else np.zeros(0))
        if kind == "char" and math.prod(stored.shape) <= _SHORT_TEXT:
            return Column.of(path, _text(stored.whole().T))
        last, written = len(stored.shape) - 1, stored.written
        turned = replace(
            stored,
            shape=stored.shape[::-1],
            read=lambda axis, start, stop: stored.read(None if axis is None else last - axis, start, stop).T,
            written=written and (lambda axis: written(last - axis)),
            row_axis=None,
            as_written=True,
        )
        return _long_text(turned) if kind == "char" else turned

    if not h5py.check_ref_dtype(dataset.dtype):
        return plain(dataset)
    if dataset.size > MOST_CELLS or dataset.size != max(dataset.shape, default=1):
        return Column.unreadable(path, f"is a cell or struct array that is not a vector of up to {MOST_CELLS:,}")
    references = Stored(dataset, path).read(None, 0, 0).ravel()

    def element(reference: Any) -> Array:
        try:
            column = plain(dataset.file[reference])
        except (*HDF5_ERRORS, AttributeError):
            raise InputError(f"{'/'.join(path)} has elements that are not plain arrays") from None
        if math.prod(column.shape) > 64:
            raise InputError(f"{'/'.join(path)} has elements too long to be the counts of one record")
        return column.whole()

    first = _stacked(path, [element(references[0])])
    everything = cache(lambda: _stacked(path, [element(reference) for reference in references]))
    return replace(first, shape=(len(references), *first.shape[1:]), read=lambda *stretch: everything().read(*stretch))


def mat5_columns(path: Path) -> list[Column]:
    from scipy.io import loadmat, whosmat

    _refuse_enormous(path)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            variables = loadmat(file, mat_dtype=True, chars_as_strings=False)
            names = Counter(name for name, _, _ in whosmat(file))
    except Exception as error:  # SciPy has no one error for a damaged file
        raise InputError(f"this MAT file is damaged: {str(error) or 'it declares more than it holds'}") from None
    columns: list[Column] = []
    for name, value in variables.items():
        if names[name] > 1 and name != "None":  # SciPy gives that name to each object
            raise InputError(f"it holds {name} {names[name]} times, and all but one would be lost. Save them apart.")
        if not name.startswith("__"):
            columns += _variable((name,), [value], several=False)
        if len(columns) > MOST_COLUMNS:
            raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} variables")
    return columns


def _refuse_enormous(path: Path) -> None:
    """Add up what the variables unpack to, before any is unpacked."""
    total, size = 0, path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(raw := file.read(tag.size)) == tag.size:
            kind, length = tag.unpack(raw)
            end = file.tell() + length
            if end > size:
                raise InputError("this MAT file is truncated. Copy or save it again.")
            try:
                inner = zlib.decompressobj().decompress(file.read(1024), tag.size) if kind == _COMPRESSED else raw
                total += tag.unpack(inner)[1]
            except (zlib.error, struct.error):
                raise InputError("this MAT file is damaged: a variable cannot be unpacked") from None
            if total > MAX_MAT5_BYTES:
                raise InputError(f"it unpacks to over {MAX_MAT5_BYTES:,} bytes, the limit for MAT 5. Save with -v7.3.")
            file.seek(end)


def _variable(path: Where, values: list[Any], several: bool) -> Iterator[Column]:
    """A variable, or with `several` the same field of each element of a struct array."""
    if not values or len(path) > 16 or not all(type(value) is np.ndarray for value in values):
        yield Column.unreadable(path, OBJECT if values else "is empty")
    elif fields := values[0].dtype.names:
        elements = [element for value in values if value.dtype.names == fields for element in value.ravel()]
        for field in fields:
            yield from _variable((*path, field), [element[field] for element in elements], len(elements) > 1)
    elif values[0].dtype.kind == "O" and not several:
        if values[0].size != max(values[0].shape):
            yield Column.unreadable(path, "is a cell array that is not a vector")
        else:
            yield from _variable(path, list(values[0].ravel()), several=True)
    else:
        arrays = [_text(np.ascontiguousarray(v, "U1").view(np.uint32)) if v.dtype.kind == "U" else v for v in values]
        yield _stacked(path, arrays) if several else Column.of(path, arrays[0], as_written=True)
