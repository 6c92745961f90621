"""Containers, told apart by content. Each gives a Table, and knows nothing of what its columns mean."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from threading import Event

from qkdpost.config.input import Input
from qkdpost.model.table import Table
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.delimited import TextTable
from qkdpost.readers.hdf5_state import SIGNATURE, load_hdf5, superblock
from qkdpost.readers.jsonl import JsonLines, is_json
from qkdpost.readers.matlab import mat5_columns
from qkdpost.readers.plugins import plugin_table
from qkdpost.readers.source import Lines, Source, open_source
from qkdpost.support.errors import InputError
from qkdpost.support.text import encoding_of

_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip. Unpack it first.",
    b"PK\x03\x04": "a zip archive, as .xlsx and .npz are. Save the counts as CSV or HDF5.",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV.",
    b"CDF\x01": "netCDF 3. Save it as netCDF-4.",
    b"CDF\x02": "netCDF 3. Save it as netCDF-4.",
    b"\x93NUMPY": "a NumPy array without names. Save the counts as HDF5.",
    b"PAR1": "Parquet. Save the table with to_hdf or to_csv.",
    b"\x89HDF": "HDF5, but truncated or damaged in its first bytes. Copy it again, in binary mode.",
    b"MATLAB 7.3": "a MAT file, but truncated. Copy or save it again.",
}


@contextmanager
def open_table(path: Path, settings: Input, follow: Event | None = None) -> Iterator[Table]:
    with open_source(path, follow) as source:
        if not source.head:
            raise InputError("it is empty")
        is_mat5 = source.head.startswith(b"MATLAB 5.0")
        if not source.is_file:
            if source.head.startswith((SIGNATURE[:4], b"MATLAB 5.0", b"MATLAB 7.3")):
                raise InputError("HDF5 and MAT files cannot come through a pipe. Give the file's own path.")
            yield _text(source, settings)
        elif table := plugin_table(path):
            yield _finished(table, follow)
        elif superblock(path):
            load_hdf5()
            from qkdpost.readers.growing import Hdf5Table

            with closing(Hdf5Table(path, settings, follow)) as hdf5:
                hdf5.container = "MAT 7.3" if source.head.startswith(b"MATLAB") else "HDF5"
                yield hdf5
        elif is_mat5:
            yield _finished(ArrayTable(source.name, "MAT 5", mat5_columns(path)), follow)
        else:
            yield _text(source, settings)


def _finished(table: Table, follow: Event | None) -> Table:
    if follow is not None:
        raise InputError("only HDF5, JSON Lines and text tables can be followed. Leave out --follow.")
    return table


def _text(source: Source, settings: Input) -> Table:
    for magic, what in _OTHER_FORMATS.items():
        if source.head.startswith(magic):
            raise InputError(f"this is {what}")
    if len(_CONTROL.findall(source.head[:512].decode(encoding_of(source.head), "replace"))) > 16:
        raise InputError("this is not HDF5, MAT, JSON Lines or a text table. A reader plugin can add its format.")
    blocks, first = source.lines(), Lines(1, [])
    for block in blocks:
        first = Lines(1, first.texts + block.texts, block.unfinished and not first.texts)
        if len(first.texts) > 1000 or any(line.strip() and not line.startswith("#") for line in block.texts):
            break
    if is_json(first.texts):
        return JsonLines(source, first, blocks, settings)
    return TextTable(source, chain([first], blocks), settings)
