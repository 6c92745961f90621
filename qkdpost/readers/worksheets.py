"""The cells of an Excel workbook, as text."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import pairwise, product
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser
from openpyxl.xml.functions import fromstring

from qkdpost.readers.header import HEAD_LINES
from qkdpost.readers.packed import refuse_larger
from qkdpost.support.errors import InputError, refusing

MAX_WORKBOOK_BYTES = 2**26
MOST_CELLS = 2**22
"""Blank cells to the left of others count, and so do blank rows."""
MOST_SHEETS = 1000
STAND_IN = "−１"
"""For a formula without a result. It is a number, so that its row is not taken for a title or a note, but no count."""
_LONGEST_CELL = 200
_PERCENT = re.compile(r'[^"\\]*%')
"""A format that shows a hundred times the number. A sign in quotes, or after a backslash, is only text."""
_NOTHING = re.compile(r"(0([.,]0)?%?|00:00:00|False)?")
"""No value, or 0 under any format."""
_ADVICE = "Save the sheet as CSV, which has no such limit."


def worksheets(path: Path, archive: zipfile.ZipFile, decimal: str) -> list["Worksheet"]:
    """The sheets, with their numbers under the `decimal` mark that their text is read by."""
    refuse_larger(archive, MAX_WORKBOOK_BYTES, _ADVICE)
    with (  # openpyxl has no one error for a damaged file
        refusing(lambda error: f"this workbook is damaged ({str(error)[:200]}). Copy or save it again.", Exception),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, keep_links=False)) as book,
    ):
        if len(book.worksheets) > MOST_SHEETS:
            raise InputError(f"it has more than the limit of {MOST_SHEETS:,} sheets")
        said = {key: value for part in fromstring(archive.read("xl/workbook.xml")) for key, value in part.items()}
        uncalculated = said.get("fullCalcOnLoad") in ("1", "true") or said.get("calcOnSave") in ("0", "false")
        sheets: list[Worksheet] = []
        for sheet in book.worksheets:
            sheets.append(Worksheet(sheet, decimal, sheets[-1].spent if sheets else (0, 0)))
            sheets[-1].finish(uncalculated, by_excel=said.get("appName") == "xl")
    return sheets


class Worksheet(WorkSheetParser):  # type: ignore[misc]
    """openpyxl's public reader gives a formula or its result but not both, and no merged cells. Its parser sees all."""

    def __init__(self, sheet: Any, decimal: str, spent: tuple[int, int]) -> None:
        book, self.title, self._sheet, self._decimal = sheet.parent, str(sheet.title), sheet, decimal
        formats = book._date_formats, book._timedelta_formats
        super().__init__(sheet._get_source(), sheet._shared_strings, True, book.epoch, *formats)
        self.spent = spent
        """The cells and the characters of the workbook so far."""
        self.merged: dict[int, list[int]] = {}
        """By a column's place, the numbers of the rows that repeat a merged cell above them."""
        self._cells: dict[tuple[int, int], str] = {}
        self._formulas: dict[tuple[int, int], bool] = {}
        """For each, whether the file says that its result is text."""

    def parse_cell(self, element: Any) -> None:
        cell = ReadOnlyCell(self._sheet, **super().parse_cell(element))
        self._cells[cell.row, cell.column] = text = _text(cell, self._decimal)
        self._spend(0, len(text))
        if (formula := element.find(FORMULA_TAG)) is not None:
            area = formula.get("t") != "shared" and formula.get("ref")  # only an array's first cell holds its formula
            places = self._area(area) if area else [(cell.row, cell.column)]
            self._formulas |= dict.fromkeys(places, element.get("t") == "str")

    def finish(self, uncalculated: bool, by_excel: bool) -> None:
        """Set `rows`. A writer that cannot calculate stores nothing or 0, and marks the workbook as `uncalculated`."""
        with self.source:
            for _ in self.parse():
                pass
        cells = self._cells
        zeros = {place for place in self._formulas if _NOTHING.fullmatch(cells.get(place, ""))}
        # LibreOffice keeps such zeros and drops the mark, so a sheet with no other result is not trusted either.
        uncalculated = uncalculated or (not by_excel and len(zeros) == len(self._formulas))
        for place in zeros:
            if uncalculated or not (cells.get(place) or self._formulas[place]):
                cells[place] = STAND_IN
        of_data = {row for (row, _), text in cells.items() if text.isdigit() or text in (STAND_IN, "True", "False")}
        for area in self.merged_cells.mergeCell if self.merged_cells else ():
            (top, left), *others = self._area(area.ref)
            for row, column in others if top in of_data else ():  # a header's merged cells stay blank
                if column == left and row in of_data and not cells.get((row, left)):
                    cells[row, left] = cells.get((top, left), "")
                    self._spend(0, len(cells[row, left]))
                    self.merged.setdefault(left - 1, []).append(row)
        height, width = (max((place[axis] for place in cells), default=0) for axis in (0, 1))
        self._spend(height * width, 0)
        self.rows = [[cells.pop((row + 1, column + 1), "") for column in range(width)] for row in range(height)]
        # Above a row with the names of its index, pandas names the header's last tier. That is no column's name.
        for number, (tier, names) in enumerate(pairwise(self.rows[:HEAD_LINES]), 1):
            last = sum(map(bool, names)) - 1
            if last > 0 and of_data.isdisjoint((number, number + 1)) and not any(tier[:last] + names[last + 1 :]):
                tier[last] = "" if any(tier[last + 1 :]) else tier[last]

    def _area(self, name: str) -> Iterator[tuple[int, int]]:
        left, top, right, bottom = range_boundaries(name)
        self._spend((bottom - top + 1) * (right - left + 1), 0)
        return product(range(top, bottom + 1), range(left, right + 1))

    def _spend(self, cells: int, characters: int) -> None:
        self.spent = self.spent[0] + cells, self.spent[1] + characters
        if max(self.spent[0], len(self._cells)) > MOST_CELLS or self.spent[1] > MAX_WORKBOOK_BYTES:
            raise InputError(f"it has more than the limit of {MOST_CELLS:,} cells, or their text. {_ADVICE}")


def _text(cell: Any, decimal: str) -> str:
    value = cell.value.total_seconds() if isinstance(cell.value, timedelta) else cell.value
    if type(value) in (int, float):
        is_percent = value < 2 and _PERCENT.match(cell.number_format or "")
        return (f"{Decimal(f'{value:.15g}').scaleb(2):f}%" if is_percent else str(value)).replace(".", decimal)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value)[:_LONGEST_CELL].split())
