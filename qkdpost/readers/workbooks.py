"""Excel workbooks. Each sheet is a group, and is read as a text table is."""

import csv
import io
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from qkdpost.config.input import OF_COUNTS, Input
from qkdpost.model.batch import Invalid
from qkdpost.model.stated import as_floats
from qkdpost.model.table import MOST_COLUMNS, NO_RESULT, RECALCULATE, Array, Column, Pick, Sheets, Slab, Table, stepwise
from qkdpost.readers.delimited import TextTable
from qkdpost.readers.header import HEAD_LINES
from qkdpost.readers.notes import noted_values
from qkdpost.readers.open_file import OpenFile
from qkdpost.readers.worksheets import STAND_IN, Worksheet, worksheets
from qkdpost.support.errors import InputError

_LARGEST_SETTING = 10


def workbook_table(path: Path, archive: zipfile.ZipFile, settings: Input) -> Table:
    settings = settings.model_copy(update={"decimal": (decimal := settings.decimal or ".")})
    sheets: list[Table] = []
    noted: list[Column] = []
    for sheet in worksheets(path, archive, decimal):
        csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(sheet.rows)
        source = OpenFile(path, io.BytesIO(raw := text.getvalue().encode("utf-8-sig", "replace")), len(raw), None)
        source.name = f"{path}, sheet {sheet.title}"
        noted += filter(_is_note, noted_values(text.getvalue().split("\n", HEAD_LINES)[:HEAD_LINES], "\t"))
        with suppress(InputError):  # a sheet of notes or charts has no table
            sheets.append(_SheetTable(source, sheet, settings))
        if sum(len(sheet.columns) for sheet in sheets) > MOST_COLUMNS:
            raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} columns")
    book = Sheets(str(path), "an Excel workbook", sheets)
    titled = {column.path[1:] for column in book.attributes}
    book.attributes = list(map(_marked, (*book.attributes, *(c for c in noted if c.path not in titled))))
    return book


def _is_note(column: Column) -> bool:
    """Whether a named row is a figure or a list of settings, and not a row of counts."""
    return not column.shape or bool((as_floats(column.whole()) <= _LARGEST_SETTING).all())


def _marked(column: Column) -> Column:
    return column.converted(lambda cells: _with(NO_RESULT, cells, cells == STAND_IN))


def _with(text: str, cells: Array, places: Array) -> Array:
    return np.where(places, text, cells.astype(object)) if np.any(places) else cells


class _SheetTable(TextTable):
    def __init__(self, source: OpenFile, sheet: Worksheet, settings: Input) -> None:
        super().__init__(source, source.lines(), settings, sheet=sheet.title)
        self.columns, self._merged = list(map(_marked, self.columns)), sheet.merged
        self._only_formulas = [n for n, row in enumerate(sheet.rows, 1) if {*row} == {"", STAND_IN}]

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        if self._merged and self.row_name == "column":
            raise InputError("it has a column for each record, and cells that are merged across rows. Unmerge them.")
        return stepwise(super().slabs(picks), self._mended)

    def _mended(self, slab: Slab) -> Iterator[Slab]:
        rows, values = slab.number_array(), {}
        unused = np.isin(rows, self._only_formulas)  # formulas may be filled down beyond the last record
        for pick, cells in slab.values.items():
            if cells.ndim == 1 and pick.role.endswith(OF_COUNTS):  # a merged count counts once
                cells = _with("", cells, np.isin(rows, self._merged.get(self.columns.index(pick.column), [])))
            if pick.role == "record" and (places := np.flatnonzero(cells == STAND_IN)).size:
                raise InputError(f"row {rows[places[0]]}: {pick.column.name}: {RECALCULATE}")
            values[pick] = _with(NO_RESULT, cells, cells == STAND_IN)
            unused &= (cells == "").reshape(len(rows), -1).all(axis=1)
        if not unused.all():
            yield replace(slab, values=values).taken(~unused)
