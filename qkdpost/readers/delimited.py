"""CSV, TSV and other text tables."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from qkdpost.config.fields import OUTCOMES
from qkdpost.config.input import NAMES, STATES, SUMMARY_ADVICE, UNSIFTED, WINDOW, Input
from qkdpost.config.protocol import MOST_INTENSITIES
from qkdpost.model.batch import Invalid
from qkdpost.model.stated import as_floats
from qkdpost.model.table import Array, Column, Pick, Slab, Table, plain_name
from qkdpost.readers.arrays import are_events
from qkdpost.readers.clean_rows import Cell, CleanRows
from qkdpost.readers.header import (
    HEAD_LINES,
    SEPARATORS,
    Header,
    find_header,
    is_comment,
    is_rule,
    listed_in,
    names_in,
    split,
)
from qkdpost.readers.notes import noted_values
from qkdpost.readers.open_file import Lines, OpenFile
from qkdpost.support.errors import Cause, InputError, Kind, reworded
from qkdpost.support.numerals import decimal_mark, is_number

_SAMPLE_CELLS = 2**15
_MOST_LINES_A_CELL = 20
_WIDE, _FEW_ROWS, _MANY, _CUT = 8, 3, 100, 5
"""In a table of 8 columns, a count that was above 100 in at least 3 rows does not fall to a fifth by chance."""
LEAST_CLEAN_LINES = 32
_CODES = ("basis", "intensity", "error", "sifted", *UNSIFTED, *STATES)
_COUNTS = ("detections", "correct", "errors", "sent", "count", "leaked_bits", "seq", "record", *OUTCOMES)
SECTION = "section"
"""The column that holds each row's title, where a file has the same header under several titles."""
_PROSE = re.compile(r"[^\W\d]{2,}:?( [^\d\s,;|]+){2,}\s*")
_SUMMARY = re.compile(r"\W*((grand |sub)?totals?|sum|summe|gesamt|somme|mean|average|mittelwert|max|min)\W*", re.I)


class TextTable(Table):
    textual = True
    rereadable = False

    def __init__(self, source: OpenFile, blocks: Iterator[Lines], settings: Input, sheet: str | None = None) -> None:
        """The `sheet` of a workbook is a group, and comes with tabs between its cells."""
        self.name, self.live, self._source = source.name, source.live, source
        group, separators, self.row_name = ((), SEPARATORS, None) if sheet is None else ((sheet,), "\t", "row")
        self._header, head, self._blocks = _opening(blocks, settings, source.live, separators)
        self._plain_names = [plain_name(name) for name in self._header.names]
        self._open_cell: list[tuple[int, str]] = []
        self._comments: list[str] = []
        self._skip_summaries = settings.skip_summaries
        self._labels = {plain_name(name) for name in settings.row_labels}
        self.container = f"a text table, separated by {SEPARATORS[self._header.separator]}"
        noted = noted_values(head[: self._header.titles], self._header.separator)
        self.attributes = [replace(column, path=(*group, *column.path)) for column in noted]
        self._section = first_section = _first_section(head, self._header)
        self._header_line = head[self._header.titles]
        names = [*self._header.names, *([SECTION] if self._section else [])]
        width = len(names)
        first_lines = Lines(0, head[self._header.skip :][: max(2, _SAMPLE_CELLS // width)])
        sample = [cells for _, cells in self._rows(first_lines) if isinstance(cells, list)]
        self._open_cell, self._section, self._comments = [], first_section, []
        self.decimal = settings.decimal or decimal_mark(set(chain.from_iterable(sample)))
        cells = np.array(sample, object).reshape(-1, width)
        self.columns = [
            Column.of((*group, name), _spread(cells[:, n], _list_length(cells[:, n])), row_axis=0)
            for n, name in enumerate(names)
        ]

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        places = {pick: self.columns.index(pick.column) for pick in picks}

        def slab() -> Iterator[Slab]:
            comments, self._comments = self._comments, []
            for column in noted_values(comments, self._header.separator):
                self.check_later_columns([column], 0)
            if rows:
                cells = np.fromiter(chain.from_iterable(rows), object).reshape(len(rows), -1)
                values = {pick: _spread(cells[:, n], *pick.column.shape[1:]) for pick, n in places.items()}
                yield Slab(values, np.array(numbers), self._source.progress)

        clean = self._clean_rows(picks, places)
        for block in self._blocks:
            if block.unfinished:
                self._source.note_unfinished(block)
                continue
            skip = max(0, self._header.skip + 1 - block.first)
            block = Lines(block.first + skip, block.texts[skip:]) if skip else block
            is_long = block.count >= LEAST_CLEAN_LINES and not self._open_cell
            if clean and is_long and (columns := clean.read(block.text, block.count)) is not None:
                lines = range(block.first, block.first + block.count)
                yield Slab({pick: columns[place] for pick, place in places.items()}, lines, self._source.progress)
                continue
            rows: list[list[str]] = []
            numbers: list[int] = []
            for number, cells in self._rows(block):
                if number == self._source.unended and isinstance(cells, list) and self._seems_cut(cells):
                    cells = "the file ends in this line's last number, which seems cut short. If not, end the line."
                if isinstance(cells, list):
                    rows.append(cells)
                    numbers.append(number)
                else:
                    yield from slab()
                    yield Invalid(reworded(f"{self.origin('')} {number}: {cells}", cells))
                    rows, numbers = [], []
            yield from slab()
        if self._open_cell:
            number = self._open_cell[0][0]
            yield Invalid(f"{self.origin('')} {number}: a quote is never closed", len(self._open_cell))

    def _clean_rows(self, picks: Sequence[Pick], places: dict[Pick, int]) -> CleanRows | None:
        """The compiled path, unless this table is of a kind that has no clean stretches."""
        separator, sample = self._header.separator, [column.whole() for column in self.columns]
        if self._labels or self._section or separator == "&" or len(sample) < 2 or any(c.ndim > 1 for c in sample):
            return None
        kinds: dict[int, Cell] = {}
        for pick, place in places.items():
            kind = _kind_of(pick.role, are_events(picks), picks, self.decimal)
            kinds[place] = kind if kinds.get(place, kind) == kind else "text"
        return CleanRows(separator, sample, kinds, self._starts_a_row)

    def _starts_a_row(self, cell: str) -> bool:
        """Whether `_checked` passes any row of the right length that starts with this cell."""
        is_name = len(cell) > 1 and plain_name(cell) in self._plain_names
        return cell.lstrip(" ")[:1].isalnum() and not (is_name or _SUMMARY.fullmatch(cell) or _PROSE.fullmatch(cell))

    def _seems_cut(self, cells: list[str]) -> bool:
        """Whether a wide row's last count has lost digits: it alone is far below those in the first rows."""
        if len(cells) < _WIDE or len(earlier := self.columns[-1].whole()[:-1]) < _FEW_ROWS or earlier.ndim > 1:
            return False
        least, before = (as_floats(column.whole()[:-1]).min() for column in (self.columns[-1], self.columns[-2]))
        neighbour, last = as_floats(cells[-2:])
        return bool(least >= _MANY and last < least / _CUT and not neighbour < before / _CUT)

    def _rows(self, block: Lines) -> Iterator[tuple[int, list[str] | str]]:
        """Each row's line number, with its cells or else what is wrong with it."""
        if not self._section:
            yield from self._split(block)
            return
        for number, line in enumerate(block.texts, block.first):
            if line != self._header_line and (title := _title_in(line, self._header.separator)):
                self._section = title
                self._comments.append(line)
                continue
            for first, row in self._split(Lines(number, [line])):
                yield first, [*row, self._section] if isinstance(row, list) else row

    def _split(self, block: Lines) -> Iterator[tuple[int, list[str] | str]]:
        separator, width = self._header.separator, len(self._header.names)
        for number, line in enumerate(block.texts, block.first):
            if self._open_cell or ('"' in line and not is_comment(line)):
                yield from self._quoted(number, line)
                continue
            cells = split(line, separator)
            if len(cells) == width and cells[0][:1].isdigit():  # the usual row, which needs no closer look
                yield number, cells
            elif (row := self._checked(line, cells)) is not None:
                yield number, row

    def _quoted(self, number: int, line: str) -> Iterator[tuple[int, list[str] | str]]:
        """A quoted cell may span lines, but a stray quote must not swallow the rows after it."""
        separator, width, lines = self._header.separator, len(self._header.names), self._open_cell
        if lines and (len(lines) == _MOST_LINES_A_CELL or ('"' not in line and len(split(line, separator)) == width)):
            yield from ((earlier, "a quote is never closed") for earlier, _ in lines)
            lines.clear()
        lines.append((number, line))
        number, text = lines[0][0], " ".join(part for _, part in lines)
        try:
            cells = split(text, separator, strict=True)
        except csv.Error as error:
            if "end of data" in str(error):
                return
            cells = split(text, separator) if len(lines) == 1 else [text]
        lines.clear()
        if (row := self._checked(text, cells)) is not None:
            yield number, row

    def _checked(self, line: str, cells: list[str]) -> list[str] | str | None:
        """A row's cells, what is wrong with it, or None for a blank line, a comment or the header again."""
        width = len(self._header.names)
        first, *others = [cell for cell in cells if cell.strip()] or [""]
        if not first or (is_rule(line) and (not others or "--" in line or "==" in line)):
            return None
        if is_comment(line) and not re.match(r"\W*#(N/A|[A-Z/0]+[!?]|\d+[,;\t])", line):
            self._comments.append(line)
            return None
        if len(first) > 1 and (word := plain_name(first)) in self._plain_names:
            again = [plain_name(name) for name in names_in(line, self._header.separator) if name]
            if again == self._plain_names[-len(again) :] and len(again) >= width - 1:
                return None
            if len(set(again) & set(self._plain_names)) > max(1, width // 2):
                raise InputError(f"a second header, starting with {word!r}, has other columns. Save each table apart.")
        if _SUMMARY.fullmatch(first) and not self._is_label(cells.index(first), cells):
            if self._skip_summaries:
                return None
            complaint = f"this row is a summary ({first.strip()}), which would count the others again."
            return Cause(f"{complaint} {SUMMARY_ADVICE}", Kind.SUMMARY)
        if width > 2 and not others and len(cells) >= width and not cells[0].strip() and not is_number(first):
            return None  # a note beside an empty row
        if width > 2 and not others and _PROSE.fullmatch(first) and first == cells[0]:
            return None
        beyond = [cell.strip() for cell in islice(cells, width, None)]
        is_note = bool(beyond) and not beyond[0] and not any(map(is_number, beyond))  # beside the table, past a gap
        if len(cells) < width or (any(beyond) and not is_note):
            return f"{len(cells)} cell{'s' * (len(cells) != 1)}, but the table has {width} columns"
        return cells[:width]

    def _is_label(self, place: int, cells: list[str]) -> bool:
        """Whether a cell names its row, which is then read only if [input.names] asks for it."""
        return place < len(self._plain_names) == len(cells) and self._plain_names[place] in self._labels


def _kind_of(role: str, events: bool, picks: Sequence[Pick], decimal: str | None) -> Cell:
    if role in _CODES or (events and role in ("correct", "cross_clicks", "followed")):
        return "code"
    if role.endswith(_COUNTS):
        return "count"
    # A long table may tell its records apart by the time, and quotes it as it was written.
    is_long = not events and any(pick.role in _CODES for pick in picks)
    if role not in ("time", *WINDOW):
        return "text"
    return "seconds" if decimal == "." and not is_long else "count"


def _title_in(line: str, separator: str) -> str | None:
    """The text of a line that is no row, since it has only a few words in its first cell."""
    cells = [line.strip("#: \t")] if separator == " " else [cell for cell in names_in(line, separator) if cell]
    short = len(cells) == 1 and len(cells[0].split()) <= 3 and not is_rule(line) and re.search(r"[^\W\d]", cells[0])
    return cells[0] if short and not re.search(r"\d\s+\d|\d[,;|]\d+[,;|]", cells[0]) else None


def _first_section(head: list[str], header: Header) -> str | None:
    """The first table's title, if the header comes again under another."""
    lines, separator = head[:HEAD_LINES], header.separator
    if SECTION in header.names or not 0 < header.titles < header.skip:
        return None
    places = [place for place, line in enumerate(lines) if place >= header.titles and line == lines[header.titles]]
    titles = [_title_in(lines[place - 1], separator) for place in places]
    return titles[0] if all(titles) and len(set(titles)) > 1 else None


def _list_length(cells: Array) -> int:
    """How many numbers each cell of a column lists, or 0 if it has no lists."""
    return length if 1 < (length := len(listed_in(cells[0])) if len(cells) else 0) <= MOST_INTENSITIES else 0


def _spread(cells: Array, length: int = 0) -> Array:
    """Cells that hold lists, as rows. Any other cell stands in each place of its row, to be judged there."""
    if not length:
        return cells
    rows = [items if len(items := listed_in(cell)) == length else [_no_list(cell)] * length for cell in cells.tolist()]
    return np.array(rows, object).reshape(len(cells), length)


def _no_list(cell: str) -> str:
    return f"[{cell}]" if is_number(cell) else cell


def _opening(
    blocks: Iterator[Lines], settings: Input, live: bool, separators: Collection[str]
) -> tuple[Header, list[str], Iterator[Lines]]:
    """The header, the first lines, and all the blocks again."""
    wanted = {plain_name(name) for name in (*NAMES, *settings.their_names, *settings.row_labels)} - {""}
    seen: list[Lines] = []
    head: list[str] = []
    for block in blocks:
        seen.append(block)
        head += block.texts
        if len(head) >= HEAD_LINES or sum(map(len, head)) > 2**21:
            break
        if live and (header := find_header(head, wanted, separators)) and header.certain:
            break
    if len(head) < HEAD_LINES and not any(line.strip() for line in head):
        raise InputError("it is empty")
    if (header := find_header(head, wanted, separators)) is None:
        if sum(bool(line.strip()) for line in head) == 1:
            raise InputError("it has only one line, and so no table of numbers. It may be a header without rows.")
        raise InputError(f"its first {HEAD_LINES} lines show no table of numbers, no named values and no JSON")
    return header, head, chain(seen, blocks)
