"""A whole JSON document: an array of rows, or one object with the counts nested in it."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from qkdpost.config import BASES
from qkdpost.config.input import Input
from qkdpost.model.stamp import STAMP_KEY, refuse_results
from qkdpost.model.table import Table
from qkdpost.model.vocabulary import by_label, fields_of
from qkdpost.readers.jsonl import JsonLines, holds_json
from qkdpost.readers.mappings import Rows, table_of
from qkdpost.readers.open_file import Lines, OpenFile
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import load_json

MAX_DOCUMENT_CHARACTERS = 2**25
MOST_VALUES = 2**21
"""A document is read whole, and each value then takes up to 250 bytes."""
_ROWS_A_BLOCK = 1000
_PYTHON = re.compile(
    r'("(?:[^"\\]|\\.?)*+"?)|np\.\w{3,8}\(([\d.e+-]+)\)|\b(?:NaN|nan|None|True|False)\b|,(?=\s*+[]}])', re.DOTALL
)
_COMMENT = re.compile(r"^[ \t]*+(#|//|```).*", re.MULTILINE)
_WORDS = {",": "", "True": "true", "False": "false"}
_BETWEEN_OBJECTS = re.compile(r"(?<=\})(?=[ \t]*\n\s*\{)")


def spans_lines(lines: Sequence[str]) -> bool:
    """Whether JSON that opens with these lines is one value over many lines, and not a value on each."""
    first, second, *_ = [*(line.rstrip() for line in lines[:_ROWS_A_BLOCK] if holds_json(line)), "", ""]
    if not first.lstrip().startswith(("{", "[")) or _is_whole(first):
        return False
    return first.lstrip().startswith("[") or first.strip() == "{" or not (_is_whole(second) or not second)


def _is_whole(line: str) -> bool:
    return line.count("{") + line.count("[") == line.count("}") + line.count("]") > 0


def is_record(data: Any) -> bool:
    """Whether an object is one record as qkdpost spells it."""
    counts = data.get(BASES[0]) if isinstance(data, dict) else None
    listed = counts.get("detections") if isinstance(counts, dict) else None
    return isinstance(listed, list) and not any(isinstance(item, list) for item in listed)


def whole_text(pieces: Iterator[str]) -> str:
    parts, size = [], 0
    for piece in pieces:
        if (size := size + len(piece)) > MAX_DOCUMENT_CHARACTERS:
            raise InputError(
                f"it is read whole, and is over the limit of {MAX_DOCUMENT_CHARACTERS:,} characters for that. "
                "JSON Lines and CSV, with a record on each line, have no limit."
            )
        parts.append(piece)
    return "".join(parts)


def load_document(text: str) -> Any:
    """JSON, or a lab's own object as Python prints it or people type it: single quotes, NaN, a last comma."""
    try:
        return load_json(text.encode(errors="replace"))
    except InputError:
        with suppress(InputError):
            quoted = text if '"' in text else text.replace("'", '"')
            mended = _PYTHON.sub(lambda found: found[1] or found[2] or _WORDS.get(found[0], "null"), quoted)
            data = load_json(mended.encode(errors="replace"))
            if not any(map(is_record, data if isinstance(data, list) else [data])):
                return data
        raise


def document_table(source: OpenFile, text: str, settings: Input) -> Table:
    if sum(map(text.count, ",[{")) > MOST_VALUES:
        raise InputError(f"this JSON has over the limit of {MOST_VALUES:,} values. Write a record on each line.")
    text = _COMMENT.sub("", text)
    if len(objects := _BETWEEN_OBJECTS.split(text)) > 1:  # as jq prints them
        text = f"[{','.join(objects)}]"
    try:
        data = load_document(text)
    except InputError as error:
        if place := re.search(r" at character (\d+)$", str(error)):
            line = text.count("\n", 0, int(place[1]) - 1) + 1
            raise InputError(f"line {line}: {str(error).removesuffix(place[0])}") from None
        raise
    if isinstance(data, dict) and not (is_record(data) or STAMP_KEY in data):
        refuse_results(data)
        return nested_table(source.name, "JSON", data, settings.decimal)
    if isinstance(data, list) and data and _is_split_frame(frame := {"columns": data[0], "data": data[1:]}):
        return nested_table(source.name, "JSON", frame, settings.decimal)
    rows = data if isinstance(data, list) else [data]
    blocks = (
        Lines(first + 1, [json.dumps(row) for row in rows[first : first + _ROWS_A_BLOCK]])
        for first in range(0, len(rows), _ROWS_A_BLOCK)
    )
    table = JsonLines(source, next(blocks, Lines(1, [])), blocks, settings)
    table.container, table.row_name = "JSON", "item"
    return table


def nested_table(name: str, container: str, data: Any, decimal: str | None) -> Table:
    """Plain data as a table, in which each list of objects is a group with a row for each."""
    table = table_of(_as_columns(data), name, container)
    table.decimal = decimal
    return table


def _as_columns(value: Any) -> Any:
    if isinstance(value, dict):
        if _is_split_frame(value):
            return Rows(zip(value["columns"], map(list, zip(*value["data"], strict=True)), strict=True))
        if len(value) > 1 and list(value) == list(map(str, range(len(value)))):  # as pandas writes a list
            items = list(value.values())
            if all(isinstance(item, dict) for item in items) or not any(isinstance(item, dict) for item in items):
                return _as_columns(items)
        return {key: _as_columns(item) for key, item in value.items()}
    if not value or not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        return value
    if labelled := by_label(value):
        return {label: _as_columns(item) for label, item in labelled.items()}
    rows = [dict(fields_of(_as_columns(item) if "0" not in item else item)) for item in value]
    names = dict.fromkeys(chain.from_iterable(rows))
    if len(names) * len(rows) > 2 * MOST_VALUES:
        raise InputError(f"its objects have too many different names: {len(names):,} in {len(rows):,} objects")
    return Rows({name: [row.get(name) for row in rows] for name in names})


def _is_split_frame(value: dict[str, Any]) -> bool:
    """Whether it is a table as pandas' orient="split" writes one."""
    names, rows = value.get("columns"), value.get("data")
    if value.keys() - {"columns", "data", "index"} or not (isinstance(names, list) and isinstance(rows, list) and rows):
        return False
    distinct = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return distinct and all(isinstance(row, list) and len(row) == len(names) for row in rows)
