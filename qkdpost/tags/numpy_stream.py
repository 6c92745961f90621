"""The arrays of an .npy or .npz file as columns that are read a stretch at a time, so that any size will do."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import lru_cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from qkdpost.model.table import Array, Column, Table, Where
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.numpy_files import MAGIC
from qkdpost.readers.packed import ZIP, members, undamaged
from qkdpost.support.errors import InputError

WIDEST = 16
"""The most columns in a matrix of tags."""
_WIDEST_RECORD = 1024
Opener = Callable[[], IO[bytes]]


def numpy_table(path: Path, head: bytes, stack: ExitStack) -> Table | None:
    """None for a file of any other kind. `stack` closes what is opened."""
    if head.startswith(MAGIC):
        columns = _columns((), lambda: stack.enter_context(path.open("rb")), path.stat().st_size)
        return ArrayTable(str(path), "a NumPy array", list(columns))
    if not head.startswith(ZIP):
        return None
    with undamaged("zip archive"):
        archive = stack.enter_context(zipfile.ZipFile(path))
    if not all(member.filename.endswith(".npy") for member in members(archive)):
        return None

    def opened(member: zipfile.ZipInfo) -> IO[bytes]:
        return stack.enter_context(archive.open(member))

    found = [
        column
        for member in members(archive)
        for column in _columns((member.filename.removesuffix(".npy"),), partial(opened, member), member.file_size)
    ]
    return ArrayTable(str(path), "NumPy arrays", found)


def _columns(path: Where, opener: Opener, size: int) -> Iterator[Column]:
    """A vector, a structured array's fields or a matrix's columns, in whichever direction it is long."""
    with undamaged("NumPy file"):
        file = opener()
        try:
            with warnings.catch_warnings(action="ignore"):
                reader = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
                shape, fortran, kind = reader(file)
        except Exception as error:  # the header is a Python literal, and its parser has no one error
            raise InputError(f"this NumPy file is damaged: {str(error)[:200]}") from None
        start = file.tell()
    name = path or ("array",)
    if kind.hasobject:
        yield Column.unreadable(name, "holds Python objects, which only unpickling could read. Save plain arrays.")
        return
    if min(shape, default=0) < 0 or math.prod(shape) * kind.itemsize != size - start:
        raise InputError("this NumPy file is cut short, or has more after its array. Copy or save it again.")
    stored = [length for length in (shape[::-1] if fortran else shape) if length != 1] or [1]
    is_matrix = len(stored) == 2 and min(stored) <= WIDEST and not kind.names
    if not 0 < kind.itemsize <= _WIDEST_RECORD or not (len(stored) == 1 or is_matrix):
        yield Column.unreadable(name, f"has the shape {shape}, and is no list of tags")
    elif len(shape) == 2 and shape[0] <= 1 < shape[1] == 2 and not kind.names:  # one tag or none, as a row
        for place in range(2):
            rows = _reader(opener, start, np.dtype((kind, (2,))))
            yield _column((*path, f"column {place + 1}"), shape[0], rows, (slice(None), place))
    elif is_matrix and (stored[0] < stored[1] or (stored[0] == stored[1] and fortran)):  # one column after another
        for place in range(stored[0]):
            rows = _reader(opener, start + place * stored[1] * kind.itemsize, kind)
            yield _column((*path, f"column {place + 1}"), stored[1], rows, ...)
    elif is_matrix:
        rows = _reader(opener, start, np.dtype((kind, (stored[1],))))
        for place in range(stored[1]):
            yield _column((*path, f"column {place + 1}"), stored[0], rows, (slice(None), place))
    else:
        rows = _reader(opener, start, kind)
        for field in kind.names or [None]:
            yield _column((*path, field) if field else name, stored[0], rows, field or ...)


def _column(path: Where, length: int, rows: Callable[[int, int], Array], part: object) -> Column:
    def read(axis: int | None, start: int, stop: int) -> Array:
        return np.asarray(rows(start, stop)[part])  # type: ignore[call-overload]

    return Column(path, (length,), "", read, row_axis=0)


def _reader(opener: Opener, offset: int, row: np.dtype) -> Callable[[int, int], Array]:
    """Each has a file position of its own, since going back in a zip archive means unpacking it from the start."""
    opened = lru_cache(opener)

    @lru_cache(maxsize=1)  # the columns of one array ask for the same rows in turn
    def rows(start: int, stop: int) -> Array:
        with undamaged("NumPy file"):
            file = opened()
            file.seek(offset + start * row.itemsize)
            return np.frombuffer(file.read((stop - start) * row.itemsize), row, stop - start)

    return rows
