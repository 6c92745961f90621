"""Containers, told apart by content. Each gives a Table, and knows nothing of what its columns mean."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Event

from qkdpost.config.input import Input
from qkdpost.model.table import Table
from qkdpost.readers import numpy_files, parquet
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.folders import PARQUET, data_files, partition_keys
from qkdpost.readers.hdf5_state import SIGNATURE, load_hdf5, superblock
from qkdpost.readers.matlab import mat5_columns
from qkdpost.readers.open_file import OpenFile, open_file
from qkdpost.readers.packed import ZIP, is_compressed, members, undamaged
from qkdpost.readers.plugins import plugin_table
from qkdpost.readers.texts import text_table
from qkdpost.support.errors import InputError

_NEED_A_PATH = (SIGNATURE[:4], b"MATLAB 5.0", b"MATLAB 7.3", numpy_files.MAGIC, PARQUET + b"\x15", parquet.FEATHER)
_TAR = slice(257, 262)


@contextmanager
def open_table(path: Path, settings: Input, follow: Event | None = None) -> Iterator[Table]:
    if follow is None and os.path.isdir(path) and partition_keys((files := data_files(path))[0]):
        yield parquet.parquet_table(str(path), files)
        return
    with open_file(path, follow) as source, ExitStack() as handle:
        table = _table_in(source, settings, handle)
        if follow is not None and not table.live:
            raise InputError("only HDF5, JSON Lines and text tables can be followed. Leave out --follow.")
        yield table


def _table_in(source: OpenFile, settings: Input, handle: ExitStack) -> Table:
    path, head = source.path, source.head
    if not head:
        raise InputError("it is empty")
    if source.packed or not source.is_file:
        if head.startswith(_NEED_A_PATH) or is_compressed(head) or head[_TAR] == b"ustar":
            if source.packed:
                raise InputError("only text is read while it is compressed. Unpack this file first.")
            raise InputError("only plain text can come through a pipe. Give the file's own path.")
        return (source.packed and plugin_table(path)) or text_table(source, settings)
    if table := plugin_table(path):
        return table
    if head.startswith(ZIP):
        return _archive(path, settings)
    if head.startswith(numpy_files.MAGIC):
        return numpy_files.npy_table(path)
    if head.startswith((PARQUET + b"\x15", parquet.FEATHER)):
        return parquet.parquet_table(source.name, [path], "Parquet" if head.startswith(PARQUET) else "Feather")
    if superblock(path):
        load_hdf5()
        from qkdpost.readers.growing import Hdf5Table

        return Hdf5Table(path, "MAT 7.3" if head.startswith(b"MATLAB") else "HDF5", settings, source.follow, handle)
    if head.startswith(b"MATLAB 5.0"):
        return ArrayTable(source.name, "MAT 5", mat5_columns(path))
    return text_table(source, settings)


def _archive(path: Path, settings: Input) -> Table:
    with undamaged("zip archive"):
        archive = zipfile.ZipFile(path)
    with archive:
        names = [member.filename for member in members(archive)]
        if "xl/workbook.xml" in names:
            from qkdpost.readers.workbooks import workbook_table

            return workbook_table(path, archive, settings)
        if all(name.endswith(".npy") for name in names):
            return numpy_files.npz_table(path, archive)
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError("this is a workbook in another format than .xlsx. Save it as .xlsx or CSV.")
    raise InputError("this is a zip archive of several files. Unpack it, and give the folder.")
