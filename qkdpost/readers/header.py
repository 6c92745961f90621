"""Finding a text table's separator and header among titles and comments."""

import csv
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import accumulate, takewhile
from typing import NamedTuple

from qkdpost.model.table import MOST_COLUMNS, plain_name
from qkdpost.support.numerals import is_number

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces", "&": "ampersands"}
COMMENT_MARKS = ("#", "%", "//", "```")
HEAD_LINES = 200
"""The header must be among this many lines."""
LEAST_COUNTS = 8
"""A record has two counters for two intensities of two bases, or more."""

_UNIT = re.compile(r"[\[(].*[\])]|s|counts?|cts|:?-*:?|%|[km]?hz|k?cps|(1|counts|cts)?/s", re.IGNORECASE)
_CHANGES_MEANING = re.compile(r"%|hz|cps|/ ?s|s\^?-1|s⁻¹", re.IGNORECASE)
"""A column in such a unit holds no counts, so its name must keep it."""
_RULE = re.compile(r"[-=+|_:~*─━═┼\s]{3,}|\s*\\(hline|(top|mid|bottom)rule|begin|end|centering|caption|label)\b[^&]*")
_LIST = re.compile(r"\[\s*\d[\d\s.,;eE+-]*\]")
_ROW = re.compile(r'([^",;\t|]*+[,;\t|]){3}[^"]*')
_ALIGNED = re.compile(r"\s{2,}")
_INTENSITY = re.compile(r"\d[.,]\d+|\d([.,]\d+)?[eE]-\d+|0")
_LEAST_ROWS = 7
"""So many rows alike make a table, though they have one number each, or none."""
_MOST_LINES_A_ROW = 100
_MOST_TIERS = 3
"""A basis, a counter and an intensity."""
_MOST_CELLS = 3 * MOST_COLUMNS
"""Bounds the work of the search, whatever the lines hold."""


Line = tuple[int, str]
"""A line's number and its text."""
Row = tuple[int, list[str], int]
"""A line's place, its cells, and how many of those are numbers."""


class Header(NamedTuple):
    separator: str
    names: list[str]
    skip: int
    """How many lines come before the first row."""
    titles: int
    """How many lines come before the header."""
    certain: bool = False
    """Whether it has names that we know, and a row that fits it."""


def split(line: str, separator: str) -> list[str]:
    if separator == "&":  # LaTeX
        line = re.sub(r"\\\\.*|\\hline|\\(?=%)|\\,|\$", "", line)
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    line = line.strip().replace("\t", " ") if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def has_open_quote(line: str, separators: str) -> bool:
    """Whether a line ends inside a quoted cell, which then takes in even a further separator."""
    return '"' in line and any(split(f"{line}{mark}x", mark)[-1].endswith(f"{mark}x") for mark in separators)


def whole_lines(
    lines: Iterable[Line], held: list[Line], separators: str, are_rows: Callable[[str, str], bool]
) -> Iterator[Line]:
    """Lines, with those that a quoted cell spans as one. `held` keeps those of a cell that is still open.

    A stray quote must not swallow the rows after it, so `are_rows` is asked about its line and each later one.
    """
    for number, line in lines:
        if held and (len(held) == _MOST_LINES_A_ROW or are_rows(held[0][1], line)):
            yield from held
            held.clear()
        held.append((number, line))
        text = " ".join(part for _, part in held)
        if text.startswith(COMMENT_MARKS) or not has_open_quote(text, separators):
            yield held[0][0], text
            held.clear()


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(COMMENT_MARKS)


def is_rule(line: str) -> bool:
    """Whether a line is only drawn, as those between the rows of a printed table are."""
    return _RULE.fullmatch(line) is not None


def listed_in(cell: str) -> list[str]:
    """The numbers of a cell such as "[5, 2, 0]", as pandas writes a list."""
    return re.findall(r"[\d.eE+-]+", cell) if _LIST.fullmatch(cell.strip()) else []


def names_in(line: str, separator: str) -> list[str]:
    """A line's cells as a header. NumPy and MATLAB write theirs as a comment."""
    cells = [cell.strip() for cell in split(re.sub(r"^ *(#+|%+|//) *", "", line), separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_header(lines: Sequence[str], wanted: Collection[str], separators: Collection[str]) -> Header | None:
    """The line that holds most of the `wanted` plain names, or else that looks most like a header."""
    held: list[Line] = []
    whole = whole_lines(enumerate(lines[:HEAD_LINES]), held, ",;\t|", lambda _, later: bool(_ROW.fullmatch(later)))
    starts, lines = zip(*list(whole), *held, (len(lines[:HEAD_LINES]), ""), strict=True)
    best = bare = None
    in_latex = sum(line.count("&") > 1 and not is_comment(line) for line in lines) > 2
    for rank, separator in enumerate(separators):
        if separator == ("&" if not in_latex else " "):
            continue
        rows = _split_rows(lines, separator)
        data = [row for row in rows if not is_comment(lines[row[0]]) or (row[2] >= LEAST_COUNTS and separator != " ")]
        for index, names, numbers in rows:
            known = len({plain_name(name) for name in names} & set(wanted))
            words = sum(map(bool, map(plain_name, names))) - numbers
            later = [row for row in data if row[0] > index]
            below, coded = later[:3], separator != " " and _heads_codes(names, later)
            fits = sum(len(cells) - len(names) in (0, 1) and (n > 0 or known > 1 or coded) for _, cells, n in below)
            known *= bool(fits or not below or separator != " ")  # "errors in Z" is one name, and not three
            if separator == " " and not fits and len(aligned := _ALIGNED.split(lines[index].strip("#% \t"))) > 2:
                names, known = aligned, 0  # with spaces inside the names
                fits = sum(len(cells) - len(names) in (0, 1) and n > 1 for _, cells, n in below)
                words = len(names) - numbers
            if separator == " " and best and best[1].titles == index and best[0][1] and known <= max(best[0][0], 1):
                continue  # "Time (UTC),Loss (dB)" above "3 Jan 2027,48" splits at its spaces only by chance
            if known > 1 or (fits and words > max(numbers, 1) and fits >= len(below) - 1):
                if numbers and known <= 1 and _is_like(names, below or [row for row in data if row[0] < index][-1:]):
                    continue
                score = (known if known > 1 else 0, fits > 0, -rank if known > 1 else 0, words, -index)
                if best is None or score > best[0]:
                    best = score, Header(separator, names, index + 1, index, known > 1 and fits > 0), below, rows
        if (found := _headless(data, separator)) and (bare is None or found[0] > bare[0]):
            bare = found
    if best:
        _, header, below, rows = best
        plain = _distinct(header.names) and (header.certain or all(header.names[1:]))
        header = (None if plain else _tiered(header, rows)) or _completed(header, below, lines)
    elif bare:
        header = bare[1]
    else:
        return None
    names = [name or f"column {place}" for place, name in enumerate(header.names, 1)]
    return header._replace(names=names, skip=starts[header.skip], titles=starts[header.titles])


def _split_rows(lines: Sequence[str], separator: str) -> list[Row]:
    rows, cells_left = [], _MOST_CELLS
    for index, line in enumerate(lines):
        cells = [] if is_rule(line) else names_in(line, separator)
        if (cells_left := cells_left - len(cells)) < 0 or len(cells) > MOST_COLUMNS:
            break
        if cells:
            rows.append((index, cells, sum(map(_is_value, cells))))
    return rows


def _is_value(cell: str) -> bool:
    return cell.isdigit() or is_number(cell.removesuffix("%")) or bool(listed_in(cell))


def _is_like(names: list[str], below: Sequence[Row]) -> bool:
    """Whether a line ends in a count, and has its numbers just where the rows below have theirs."""
    pattern = list(map(_is_value, names))
    return bool(below) and names[-1].isdigit() and all(list(map(_is_value, row[1])) == pattern for row in below)


def _heads_codes(names: list[str], later: Sequence[Row]) -> bool:
    """Whether the rows below a line hold a few codes again and again, such as H, V, D and A, and none of its words."""
    rows = [cells for _, cells, _ in later[: 2 * _LEAST_ROWS]]
    if len(rows) < _LEAST_ROWS or any(len(cells) != len(names) for cells in rows):
        return False
    codes = {cell for cells in rows for cell in cells}
    return len(set(names) - codes) > 1 and len(codes) < len(rows) * len(names) / 2


def _headless(data: Sequence[Row], separator: str) -> tuple[int, Header] | None:
    """A table without names, with the numbers in its first row: rows of numbers, or names and a number in each."""
    for place, (index, cells, numbers) in enumerate(data):
        below = data[place + 1 :]
        widths = [len(row[1]) for row in below[:_LEAST_ROWS]]
        pairs = numbers == 1 and len(cells) > 1 and widths == [len(cells)] * _LEAST_ROWS
        if (numbers > 1 or pairs) and len(cells) == len(data[-1][1]):
            if numbers > 1 and _lists_intensities(cells, below):
                return numbers + 1, Header(separator, cells, index + 1, index)
            return numbers, Header(separator, [""] * len(cells), index, index)
    return None


def _completed(header: Header, below: Sequence[Row], lines: Sequence[str]) -> Header:
    """Allow for a row of units, and for a column of labels or of R's row numbers that has no heading."""
    if below and not below[0][2] and all(_UNIT.fullmatch(cell) for cell in below[0][1]):
        units = [unit.strip("[]()") if _CHANGES_MEANING.search(unit) else "" for unit in below[0][1]]
        units += [""] * len(header.names)
        names = [f"{name} [{unit}]" if unit else name for name, unit in zip(header.names, units, strict=False)]
        return header._replace(names=names, skip=below[0][0] + 1)
    below = list(takewhile(lambda row: row[2], below))  # up to the next table's title
    widths = {len(split(lines[index], header.separator)) for index in (header.titles, *(row[0] for row in below))}
    if below and header.separator != " " and widths == {len(header.names) + 1} == {len(row[1]) for row in below}:
        return header._replace(names=[*header.names, ""])
    numbered = [(len(cells), cells[0]) for _, cells, _ in below]
    labelled = all(size == len(header.names) + 1 and first[:1].isalpha() for size, first in numbered)
    if len(below) > 1 and (labelled or numbered == [(len(header.names) + 1, str(n + 1)) for n in range(len(below))]):
        return header._replace(names=["", *header.names])
    return header


def _distinct(names: Sequence[str]) -> bool:
    return len(set(filter(None, names))) == len(list(filter(None, names)))


def _tiered(header: Header, rows: Sequence[Row]) -> Header | None:
    """A header of several rows, such as a basis above each three intensities, as names with slashes."""
    place = next(place for place, row in enumerate(rows) if row[0] == header.titles)
    last, index = place, None
    while last + 1 < len(rows) and (below := rows[last + 1])[0] == rows[last][0] + 1:
        named = len(below[1])
        if not below[2] and 2 * named <= len(rows[last][1]) and sum(map(bool, rows[last][1][:named])) <= 1:
            index = below  # pandas names the index in a row of its own, and may name each tier above that
        if index or last - place == _MOST_TIERS - 1 or not _is_tier(below, below[0]):
            break
        last += 1
    for first in range(last, max(last - _MOST_TIERS, -1), -1):
        tiers = [cells for _, cells, _ in rows[first : last + 1]]
        if not _is_tier(rows[first], rows[last][0] - (last - first)) or (first == last and _distinct(tiers[0])):
            break
        width = max(map(len, tiers))
        *upper, lowest = (cells + [""] * (width - len(cells)) for cells in tiers)
        # A merged cell is blank after its first.
        filled: list[Iterable[str]] = [accumulate(cells, lambda before, cell: cell or before) for cells in upper]
        names = ["/".join(filter(None, parts)) for parts in zip(*filled, lowest, strict=True)]
        names = [*index[1], *names[len(index[1]) :]] if index else names
        if _distinct(names):
            return Header(header.separator, names, (index or rows[last])[0] + 1, rows[first][0])
    return None


def _is_tier(row: Row, index: int) -> bool:
    """Whether a row is on a given line, and holds several names or intensities, and no counts."""
    cells = [cell for cell in row[1] if cell]
    return row[0] == index and len(cells) > 1 and all(_INTENSITY.fullmatch(c) or not is_number(c) for c in cells)


def _lists_intensities(cells: list[str], below: Sequence[Row]) -> bool:
    """Whether a row of fractions heads the columns of rows that each begin with a name."""
    fractions = [cell for cell in cells[1:] if _INTENSITY.fullmatch(cell)]
    return len(fractions) == len(cells) - 1 and not any(is_number(row[0]) for row in (cells, *(r[1] for r in below)))
