"""Excel workbooks. Each sheet is a group, and is read as a text table is."""

import csv
import io
import re
import warnings
import zipfile
from contextlib import closing, suppress
from datetime import date, time
from decimal import Decimal
from pathlib import Path
from typing import Any

from qkdpost.config.input import Input
from qkdpost.model.stated import as_floats
from qkdpost.model.table import MOST_COLUMNS, Column, Sheets, Table
from qkdpost.readers.delimited import TextTable
from qkdpost.readers.header import HEAD_LINES
from qkdpost.readers.notes import noted_values
from qkdpost.readers.open_file import OpenFile
from qkdpost.readers.packed import refuse_larger
from qkdpost.support.errors import InputError, refusing

MAX_WORKBOOK_BYTES = 2**26
MOST_CELLS = 2**22
"""Blank cells to the left of others count, and so do blank rows."""
MOST_SHEETS = 1000
_LONGEST_CELL = 200
_LARGEST_SETTING = 10
_PERCENT = re.compile(r'[^"\\]*%')
"""A format that shows a hundred times the number. A sign in quotes, or after a backslash, is only text."""
_ADVICE = "Save the sheet as CSV, which has no such limit."


def workbook_table(path: Path, archive: zipfile.ZipFile, settings: Input) -> Table:
    refuse_larger(archive, MAX_WORKBOOK_BYTES, _ADVICE)
    settings = settings.model_copy(update={"decimal": settings.decimal or "."})
    sheets: list[Table] = []
    noted: list[Column] = []
    for title, text in _sheet_texts(path):
        source = OpenFile(path, io.BytesIO(raw := text.encode("utf-8-sig", "replace")), len(raw), None)
        source.name = f"{path}, sheet {title}"
        noted += filter(_is_note, noted_values(text.split("\n", HEAD_LINES)[:HEAD_LINES], "\t"))
        with suppress(InputError):  # a sheet of notes or charts has no table
            sheets.append(TextTable(source, source.lines(), settings, sheet=title))
        if sum(len(sheet.columns) for sheet in sheets) > MOST_COLUMNS:
            raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} columns")
    book = Sheets(str(path), "an Excel workbook", sheets)
    titled = {column.path[1:] for column in book.attributes}
    book.attributes = [*book.attributes, *(column for column in noted if column.path not in titled)]
    return book


def _is_note(column: Column) -> bool:
    """Whether a named row is a figure or a list of settings, and not a row of counts."""
    return not column.shape or bool((as_floats(column.whole()) <= _LARGEST_SETTING).all())


def _sheet_texts(path: Path) -> list[tuple[str, str]]:
    """Each sheet's title, and its cells as they were last calculated, separated by tabs."""
    from openpyxl import load_workbook

    cells = characters = 0
    with (  # openpyxl has no one error for a damaged file
        refusing(lambda error: f"this workbook is damaged ({str(error)[:200]}). Copy or save it again.", Exception),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        if len(book.worksheets) > MOST_SHEETS:
            raise InputError(f"it has more than the limit of {MOST_SHEETS:,} sheets")
        texts = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers declare a wrong size
            lines, widest = [], 0
            for row in sheet.iter_rows():
                lines.append([_text(cell) for cell in row])
                characters += sum(map(len, lines[-1]))
                widest = max(widest, len(row), 1)
                if cells + widest * len(lines) > MOST_CELLS or characters > MAX_WORKBOOK_BYTES:
                    raise InputError(f"it has more than the limit of {MOST_CELLS:,} cells, or their text. {_ADVICE}")
            cells += widest * len(lines)
            texts.append((str(sheet.title), _tabbed(lines, widest)))
    return texts


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float) and value < 2 and _PERCENT.match(cell.number_format or ""):
        return f"{Decimal(f'{value:.15g}').scaleb(2):f}%"
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value)[:_LONGEST_CELL].split())


def _tabbed(rows: list[list[str]], width: int) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()
