"""Containers, told apart by content. Each gives a Table, and knows nothing of what its columns mean."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from pathlib import Path
from threading import Event

from qkdpost.config.input import Input
from qkdpost.model.table import Table
from qkdpost.readers import numpy_files, parquet
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.assignments import are_assignments, assignments_table
from qkdpost.readers.delimited import TextTable
from qkdpost.readers.documents import document_table, is_record, load_document, spans_lines, whole_text
from qkdpost.readers.hdf5_state import SIGNATURE, load_hdf5, superblock
from qkdpost.readers.jsonl import JsonLines, is_json
from qkdpost.readers.matlab import mat5_columns
from qkdpost.readers.open_file import Lines, OpenFile, open_file
from qkdpost.readers.packed import ZIP, is_compressed, members, undamaged
from qkdpost.readers.plugins import plugin_table
from qkdpost.readers.workbooks import workbook_table
from qkdpost.support.errors import InputError
from qkdpost.support.text import encoding_of

_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
_OTHER_FORMATS = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first, or pack it with gzip, bzip2 or xz.",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first.",
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old format, or one with a password. Save it as .xlsx or CSV.",
    b"<?xml": "XML. Save it as JSON or CSV.",
    b"CDF\x01": "netCDF 3. Save it as netCDF-4.",
    b"CDF\x02": "netCDF 3. Save it as netCDF-4.",
    b"\x89HDF": "HDF5, but truncated or damaged in its first bytes. Copy it again, in binary mode.",
    b"MATLAB 7.3": "a MAT file, but truncated. Copy or save it again.",
}
_NEED_A_PATH = (SIGNATURE[:4], b"MATLAB 5.0", b"MATLAB 7.3", numpy_files.MAGIC, parquet.MAGIC)
_TAR = slice(257, 262)
_LINES_TO_TELL_BY = 1000


@contextmanager
def open_table(path: Path, settings: Input, follow: Event | None = None) -> Iterator[Table]:
    with open_file(path, follow) as source, ExitStack() as stack:
        table = _table_in(source, settings, stack)
        if follow is not None and not table.live:
            raise InputError("only HDF5, JSON Lines and text tables can be followed. Leave out --follow.")
        yield table


def _table_in(source: OpenFile, settings: Input, stack: ExitStack) -> Table:
    path, head = source.path, source.head
    if not head:
        raise InputError("it is empty")
    if source.packed or not source.is_file:
        if head.startswith(_NEED_A_PATH) or is_compressed(head) or head[_TAR] == b"ustar":
            if source.packed:
                raise InputError("only text is read while it is compressed. Unpack this file first.")
            raise InputError("only plain text can come through a pipe. Give the file's own path.")
        return (source.packed and plugin_table(path)) or _text(source, settings)
    if table := plugin_table(path):
        return table
    if head.startswith(ZIP):
        return _archive(path, settings)
    if head.startswith(numpy_files.MAGIC):
        return numpy_files.npy_table(path)
    if head.startswith(parquet.MAGIC):
        return parquet.parquet_table(source.name, stack.enter_context(path.open("rb")), path.stat().st_size)
    if superblock(path):
        load_hdf5()
        from qkdpost.readers.growing import Hdf5Table

        hdf5 = stack.enter_context(closing(Hdf5Table(path, settings, source.follow)))
        hdf5.container = "MAT 7.3" if head.startswith(b"MATLAB") else "HDF5"
        hdf5.open()
        return hdf5
    if head.startswith(b"MATLAB 5.0"):
        return ArrayTable(source.name, "MAT 5", mat5_columns(path))
    return _text(source, settings)


def _archive(path: Path, settings: Input) -> Table:
    with undamaged("zip archive"):
        archive = zipfile.ZipFile(path)
    with archive:
        names = [member.filename for member in members(archive)]
        if "xl/workbook.xml" in names:
            return workbook_table(path, archive, settings)
        if all(name.endswith(".npy") for name in names):
            return numpy_files.npz_table(path, archive)
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise InputError("this is a workbook in another format than .xlsx. Save it as .xlsx or CSV.")
    raise InputError("this is a zip archive of several files. Unpack it, and give the folder.")


def _text(source: OpenFile, settings: Input) -> Table:
    for magic, what in _OTHER_FORMATS.items():
        if source.head.startswith(magic):
            raise InputError(f"this is {what}")
    head = source.head.decode(encoding_of(source.head), "replace")
    if len(_CONTROL.findall(head[:512])) > 16:
        raise InputError("this is not HDF5, MAT, NumPy, Parquet, a workbook or text. A reader plugin can add formats.")
    if not source.live and _is_one_json_value(head, is_all=source.progress == 1):
        return document_table(source, whole_text(source.text()), settings)
    blocks, first = source.lines(), Lines(1, [])
    for block in blocks:
        first = Lines(1, first.texts + block.texts, block.unfinished and not first.texts)
        if len(first.texts) > _LINES_TO_TELL_BY or any(line.strip() and line[0] != "#" for line in block.texts):
            break
    if not source.live and (second := next(blocks, None)):  # the last line comes alone if it has no end
        first = Lines(1, first.texts + second.texts)

    def everything() -> str:
        return whole_text("\n".join([*block.texts, ""]) for block in chain([first], blocks))

    if is_json(first.texts):
        if not spans_lines(first.texts):
            return JsonLines(source, first, blocks, settings)
        if source.follow is not None:
            raise InputError("this JSON is spread over many lines. To follow it, write one record a line.")
        return document_table(source, everything(), settings)
    if not source.live and are_assignments(first.texts[:_LINES_TO_TELL_BY]):
        return assignments_table(source.name, everything(), settings)
    return TextTable(source, chain([first], blocks), settings)


def _is_one_json_value(head: str, is_all: bool) -> bool:
    """Whether a file that starts so is all one line of JSON, as json.dump writes, and no record of ours."""
    line, _, rest = head.strip().replace("\r", "\n").partition("\n")
    if rest or not is_json([line]):
        return False
    if not is_all:
        return True
    try:
        data = load_document(line)
    except InputError:
        return False
    return not is_record(data) if isinstance(data, dict) else bool(data) and isinstance(data[0], list)
