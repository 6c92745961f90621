"""Telling the kinds of text apart: a JSON document, JSON Lines, named values or a table."""

import re
from itertools import chain

from qkdpost.config.input import Input
from qkdpost.model.table import Table
from qkdpost.readers.assignments import are_assignments, assignments_table
from qkdpost.readers.delimited import TextTable
from qkdpost.readers.documents import document_table, is_record, load_document, spans_lines, whole_text
from qkdpost.readers.jsonl import JsonLines, is_json
from qkdpost.readers.open_file import Lines, OpenFile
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
_LINES_TO_TELL_BY = 1000


def text_table(source: OpenFile, settings: Input) -> Table:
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
        text = everything()
        if source.unended and text[-2:-1].isdigit():
            source.note_unended()
        return assignments_table(source.name, text, settings)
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
