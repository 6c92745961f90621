"""NumPy's .npy and .npz. Pickles are never loaded."""

import math
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from qkdpost.model.table import Array, Column, Table
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.mappings import Rows, columns_of
from qkdpost.readers.packed import members, refuse_larger, undamaged
from qkdpost.support.errors import InputError

MAGIC = b"\x93NUMPY"
MAX_NPZ_BYTES = 2**28
"""An .npz is read whole, so this is the most that it may unpack to."""
_WIDEST_MATRIX = 200
_PICKLED = "holds Python objects, which only unpickling could read. Save plain arrays: np.savez(path, **arrays)."


def _holds_objects(file: Any, size: int) -> bool:
    """Read an array's header, and refuse one that declares more or less than the file holds."""
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = reader(file)
    except Exception as error:  # the header is a Python literal, and its parser has no one error
        raise InputError(f"this NumPy file is damaged: {str(error)[:200]}") from None
    if dtype.hasobject:
        return True
    if min(shape, default=0) < 0 or math.prod(filter(None, shape)) > 2**40:
        raise InputError(f"this NumPy file is damaged: it declares the shape {shape}")
    if (rest := size - file.tell() - math.prod(shape) * max(1, dtype.itemsize)) < 0:
        raise InputError("this NumPy file is truncated. Copy or save it again.")
    if rest:
        raise InputError(
            f"{rest:,} bytes follow its first array, as when np.save adds to an open file, and their records would be "
            "lost. Join the arrays with np.concatenate, or give each its own file."
        )
    file.seek(0)
    return False


def _checked(values: Array) -> Array:
    """NumPy makes a string of any numbers, and Python fails on those that are no characters."""
    for name in values.dtype.names or ():
        _checked(values[name])
    if values.dtype.kind == "U" and values.size and values.itemsize:
        codes = values[..., None].view(f"{values.dtype.byteorder}u4")
        if codes.max() > sys.maxunicode:
            raise InputError("this NumPy file is damaged: its text holds what is no character")
    return values


def npy_table(path: Path) -> Table:
    """A structured array's fields, or a matrix's columns by number."""
    with undamaged("NumPy file"), path.open("rb") as file:
        if _holds_objects(file, path.stat().st_size):
            raise InputError(f"it {_PICKLED}")
        values: Array = _checked(np.asarray(np.load(path, mmap_mode="r", allow_pickle=False)))
    data: dict[str, Array]
    if values.dtype.names:
        data = Rows({name: values[name] for name in values.dtype.names})
    elif values.ndim in (1, 2) and values.shape[-1] <= _WIDEST_MATRIX:
        data = Rows({f"column {place}": column for place, column in enumerate(np.atleast_2d(values).T, 1)})
    else:
        data = {"array": values}
    return ArrayTable(str(path), "a NumPy array", columns_of(data))


def npz_table(path: Path, archive: zipfile.ZipFile) -> Table:
    refuse_larger(archive, MAX_NPZ_BYTES, "Save it as HDF5, which is read in slabs.")
    arrays, pickled = {}, []
    for member in members(archive):
        name = member.filename.removesuffix(".npy")
        with undamaged("NumPy file"), archive.open(member) as file:
            if _holds_objects(file, member.file_size):
                pickled.append(Column.unreadable(tuple(name.split("/")), _PICKLED))
            else:
                arrays[name] = _checked(npy.read_array(file, allow_pickle=False))
    return ArrayTable(str(path), "NumPy arrays", [*columns_of(arrays), *pickled])
