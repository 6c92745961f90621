"""CSV, TSV and other text tables."""

import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, dropwhile, islice
from statistics import median

import numpy as np

from qkdpost.config.fields import OUTCOMES
from qkdpost.config.input import NAMES, STATES, SUMMARY_ADVICE, UNSIFTED, WINDOW, Input
from qkdpost.config.protocol import MOST_INTENSITIES
from qkdpost.model.batch import Invalid
from qkdpost.model.stated import as_floats
from qkdpost.model.table import Array, Column, NotedRows, Pick, Slab, Table, plain_name
from qkdpost.readers.arrays import are_events
from qkdpost.readers.clean_rows import Cell, CleanRows
from qkdpost.readers.documents import whole_text
from qkdpost.readers.header import (
    HEAD_LINES,
    LEAST_COUNTS,
    SEPARATORS,
    Header,
    Line,
    find_header,
    has_open_quote,
    is_comment,
    is_rule,
    listed_in,
    names_in,
    split,
    whole_lines,
)
from qkdpost.readers.notes import noted_values
from qkdpost.readers.open_file import Lines, OpenFile
from qkdpost.support.errors import Cause, InputError, Kind, reworded
from qkdpost.support.numerals import decimal_mark, is_number

_SAMPLE_CELLS = 2**15
_RECENT_ROWS, _LIKE_ROWS, _CUT = 200, 15, 5
"""A count may have lost a digit if it is under a fifth of the usual one, or if a recent one was ten times as large."""
LEAST_CLEAN_LINES = 32
_CODES = ("basis", "intensity", "error", "sifted", *UNSIFTED, *STATES)
_AMOUNTS = ("detections", "correct", "errors", "sent", "count", "leaked_bits", *OUTCOMES)
SECTION = "section"
"""The column that holds each row's title, where a file has the same header under several titles."""
_NO_ROW = "a comment, a note or a summary"
_PROSE = re.compile(r"[^\W\d]{2,}:?( [^\d\s,;|]+){2,}\s*")
_SUMMARY = re.compile(
    r"\W*((grand |sub)?totals?|sum|summe|gesamt|somme|max|min|(?P<average>mean|average|mittelwert))\W*", re.I
)


class TextTable(Table):
    textual = True
    rereadable = False

    def __init__(self, source: OpenFile, blocks: Iterator[Lines], settings: Input, sheet: str | None = None) -> None:
        """The `sheet` of a workbook is a group, and comes with tabs between its cells."""
        self.name, self.live, self._source = source.name, source.live, source
        group, separators, self.row_name = ((), SEPARATORS, None) if sheet is None else ((sheet,), "\t", "row")
        wanted = {plain_name(name) for name in (*NAMES, *settings.their_names, *settings.row_labels)} - {""}
        header, head, blocks = _opening(blocks, wanted, source.live, separators)
        self.container, titles = f"a text table, separated by {SEPARATORS[header.separator]}", head[: header.titles]
        first_column = {plain_name(line.partition(header.separator)[0]) for line in head[:HEAD_LINES]}
        if settings.records_in_columns or (len(first_column & wanted) >= LEAST_COUNTS and not settings.row_labels):
            self.row_name, (titles, columns) = "column", _transposed(source, blocks, header.separator)
            header, head, blocks = _opening(iter([columns]), wanted, False, header.separator)
        self._header, self._blocks, self._header_line = header, blocks, head[header.titles]
        self._plain_names = [plain_name(name) for name in header.names]
        self._skip_summaries = settings.skip_summaries
        self._labels = {plain_name(name) for name in settings.row_labels}
        self.attributes = [replace(c, path=(*group, *c.path)) for c in noted_values(titles, header.separator)]
        self._first_section = _first_section(head, header)
        names = [*header.names, *([SECTION] if self._first_section else [])]
        lines = head[header.skip :][: max(2, _SAMPLE_CELLS // len(names))]
        full = [row for line in lines[:HEAD_LINES] if len(row := split(line, header.separator)) >= len(header.names)]
        self._usual_row = full[len(full) // 2 :][:1]
        plain = [row[:3] for row in full if not is_comment(header.separator.join(row))]
        self._first_cells = {(place, _form_of(cell)) for row in plain for place, cell in enumerate(row)}
        self._rewind()
        sample = [cells for _, cells in self._rows(Lines(0, lines)) if isinstance(cells, list)]
        self._rewind()
        for number, line in enumerate(head[: header.titles], 1):
            if sum(map(is_number, split(line, header.separator))) > max(2, len(names) / 2):  # a row above the header
                self._left_out.add(number, line)
        self.decimal = settings.decimal or decimal_mark(set(chain.from_iterable(sample)))
        cells = np.array(sample, object).reshape(-1, len(names))
        self.columns = [
            Column.of((*group, name), _spread(cells[:, n], _list_length(cells[:, n])), row_axis=0)
            for n, name in enumerate(names)
        ]

    def _rewind(self) -> None:
        self._section, self._comments, self._open_cell = self._first_section, list[str](), list[Line]()
        self._recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS)
        self._left_out, self._kept = NotedRows(self), NotedRows(self, "read as data, and not as a comment or summary")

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

        clean, unsplit = self._clean_rows(picks, places), ""
        for block in self._blocks:
            if block.unfinished:
                self._source.note_unfinished(block)
                continue
            skip = max(0, self._header.skip + 1 - block.first)
            block = Lines(block.first + skip, block.texts[skip:]) if skip else block
            lines = range(block.first, block.first + block.count)
            is_plain = block.count >= LEAST_CLEAN_LINES and not self._open_cell and self._source.unended != lines[-1]
            columns = clean.read(block.text, block.count) if clean and is_plain else None
            if unsplit and (columns is None or block.count < _RECENT_ROWS):  # only then can its last rows matter
                self._recent.extend(split(line, self._header.separator) for line in unsplit.split("\n")[-_RECENT_ROWS:])
            unsplit = "" if columns is None else block.text
            if columns is not None:
                yield Slab({pick: columns[place] for pick, place in places.items()}, lines, self._source.progress)
                continue
            rows: list[list[str]] = []
            numbers: list[int] = []
            for number, cells in self._rows(block):
                if number == self._source.unended and isinstance(cells, list) and self._seems_cut(cells, places):
                    cells = "the file ends in this last number, which seems cut short. If it is whole, end the line."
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
        self._left_out.report()
        self._kept.report()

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

    def _seems_cut(self, cells: list[str], places: dict[Pick, int]) -> bool:
        """Whether the last cell of a line without an end has lost digits, going by the last rows of its kind."""
        end, roles = len(self._plain_names) - 1, {place: pick.role for pick, place in places.items()}
        counts = [n for n, role in roles.items() if role.endswith((*_AMOUNTS, "error_rate"))]
        if end not in counts or cells[end].endswith("]") or are_events(list(places)):
            return False
        labels = [n for n, name in enumerate(self._plain_names) if roles.get(n) in _CODES or name in self._labels]
        like = [row for row in list(self._recent)[:-1] if all(row[n] == cells[n] for n in labels)]
        if not like:
            self._source.note_unended()
        if not like or not cells[end].strip() or roles[end].endswith("error_rate"):
            return len(cells[end].strip()) < min((len(row[end].strip()) for row in like), default=0)
        values = np.nan_to_num(as_floats([*like, cells], self.decimal, small=False))
        # A share of the row's other counts stays the same in a short interval, and as a link fades.
        *usual, share = values[:, end] / (1 + values[:, counts].sum(axis=1) - values[:, end])
        usual = [own for own in usual if own][-_LIKE_ROWS:] or [0]
        return bool(share and (_CUT * share < median(usual) or 10 * share <= max(usual)))

    def _rows(self, block: Lines) -> Iterator[tuple[int, list[str] | str]]:
        """Each row's line number, with its cells or else what is wrong with it."""
        separator, width = self._header.separator, len(self._header.names)

        def are_rows(first: str, later: str) -> bool:
            is_full = [len(split(line.replace('"', ""), separator)) >= width for line in (first, later)]
            return is_full[1] and (is_full[0] or '"' not in later)

        lines: Iterator[Line] = enumerate(block.texts, block.first)
        if self._open_cell or '"' in block.text:
            lines = whole_lines(lines, self._open_cell, separator, are_rows)
        for number, line in lines:
            if self._section and line != self._header_line and (title := _title_in(line, separator)):
                self._section = title
                self._comments.append(line)
                continue
            cells = split(line, separator)
            is_usual = len(cells) == width and cells[0][:1].isdigit() and '"' not in line
            if isinstance(row := cells if is_usual else self._checked(number, line, cells), list):
                self._recent.append(row := [*row, self._section] if self._section else row)
            if row is _NO_ROW:
                self._left_out.add(number, line)
            elif row is not None:
                yield number, row

    def _checked(self, number: int, line: str, cells: list[str]) -> list[str] | str | None:
        """A row's cells, what is wrong with it, `_NO_ROW`, or None for a blank line, a rule or the header again."""
        width, earlier = len(self._header.names), [*islice(reversed(self._recent), 2)] or self._usual_row or [[]]
        first, *others = [cell for cell in cells if cell.strip()] or [""]
        if not first or (is_rule(line) and (not others or "--" in line or "==" in line)):
            return None
        place, above, summary = cells.index(first), earlier[0], _SUMMARY.fullmatch(first)
        # A note or a name may begin in any way, but does not stand in a column of numbers.
        may_be_text = place < len(above) and not is_number(above[place])
        if is_comment(line) and not re.match(r"\W*#(N/A|[A-Z/0]+[!?])", line):
            alike = sum(is_number(own) == is_number(its) for own, its in zip(cells[1:], above[1:], strict=False))
            is_row = may_be_text and not summary and not any(cells[width:]) and 4 * alike > 3 * (width - 1)
            # A row that has been commented out begins as the others do, once its mark is gone.
            if not is_row or (place, _form_of(first)) in self._first_cells:
                self._comments.append(line)
                return _NO_ROW
            self._kept.add(number, first)
        if has_open_quote(line, self._header.separator):
            return "a quote is never closed"
        if len(first) > 1 and (word := plain_name(first)) in self._plain_names:
            again = [plain_name(name) for name in names_in(line, self._header.separator) if name]
            if again == self._plain_names[-len(again) :] and len(again) >= width - 1:
                return None
            if len(set(again) & set(self._plain_names)) > max(1, width // 2):
                raise InputError(f"a second header, starting with {word!r}, has other columns. Save each table apart.")
        if summary and not (place < width == len(cells) and self._plain_names[place] in self._labels):
            # An average would pass for a record, so it is never taken for one.
            if may_be_text and not summary["average"] and any(_scatters_about(cells, row) for row in earlier):
                self._kept.add(number, first)
            elif self._skip_summaries:
                return _NO_ROW
            else:
                complaint = f"this row is a summary ({first.strip()}), which would count the others again."
                return Cause(f"{complaint} {SUMMARY_ADVICE} If it is a record, reword that cell.", Kind.SUMMARY)
        is_beside = len(cells) >= width and not cells[0].strip() and not is_number(first)  # a note beside an empty row
        if width > 2 and not others and (is_beside or (_PROSE.fullmatch(first) and first == cells[0])):
            return _NO_ROW
        beyond = [cell.strip() for cell in islice(cells, width, None)]
        is_note = bool(beyond) and not beyond[0] and not any(map(is_number, beyond))  # beside the table, past a gap
        if len(cells) < width or (any(beyond) and not is_note):
            return f"{len(cells)} cell{'s' * (len(cells) != 1)}, but the table has {width} columns"
        return cells[:width]


def _form_of(cell: str) -> str:
    """A cell less any mark of a comment, and with 0 for each number."""
    return re.sub(r"\d[\d.,]*", "0", cell.strip("#%/ \t"))


def _scatters_about(cells: list[str], row: list[str]) -> bool:
    """Whether counts are like an earlier row's. A sum or a maximum has none lower, and a minimum none higher."""
    own, other = as_floats([*zip(cells, row, strict=False)], ".", small=False).T
    ratios = ((own + 1) / (np.abs(other) + 1))[(own % 1 == 0) & (other % 1 == 0) & (other >= 0)]
    return len(ratios) >= LEAST_COUNTS and ratios.min() < 1 < ratios.max() and 2 / 3 < median(ratios) < 3 / 2


def _kind_of(role: str, events: bool, picks: Sequence[Pick], decimal: str | None) -> Cell:
    if role in _CODES or (events and role in ("correct", "cross_clicks", "followed")):
        return "code"
    if role.endswith((*_AMOUNTS, "seq", "record")):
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
    blocks: Iterator[Lines], wanted: Collection[str], live: bool, separators: Collection[str]
) -> tuple[Header, list[str], Iterator[Lines]]:
    """The header, the first lines, and all the blocks again."""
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


def _transposed(source: OpenFile, blocks: Iterator[Lines], separator: str) -> tuple[list[str], Lines]:
    """The titles and comments of a table with a column for each record, and those columns as lines."""
    if source.follow is not None:
        raise InputError("a table with a column for each record cannot be followed. Leave out --follow.")
    lines = whole_text(f"{block.text}\n" for block in blocks).split("\n")
    rows = {
        n: split(line, separator)
        for n, line in enumerate(lines, 1)
        if names_in(line, separator) and not is_comment(line)
    }
    width = max(map(len, rows.values()), default=0)
    rows = dict(dropwhile(lambda row: len(row[1]) < width, rows.items()))
    for number, cells in rows.items():
        if len(cells) < width:
            raise InputError(f"line {number}: {len(cells)} cells, but the table has {width} columns")
    source.unended = width if source.unended in rows else None
    columns = [
        separator.join(f'"{cell}"' if separator in cell else cell for cell in own)
        for own in zip(*rows.values(), strict=True)
    ]
    return [line for number, line in enumerate(lines, 1) if number not in rows], Lines(1, columns)
