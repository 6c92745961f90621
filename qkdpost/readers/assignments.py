"""Lines such as `n_Z_mu = 1811743`, as they are typed into a notebook or printed into a log.

A line without a value is a heading, and makes a group. A name that comes again begins the next record.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from qkdpost.config.input import Input
from qkdpost.model.table import Table
from qkdpost.model.vocabulary import bears_on_length
from qkdpost.readers.documents import MOST_VALUES, nested_table
from qkdpost.readers.header import is_comment
from qkdpost.readers.notes import noted_values
from qkdpost.support.errors import InputError, shown
from qkdpost.support.numerals import decimal_mark, is_number, numbers_in
from qkdpost.support.strict_json import MAX_DEPTH

_LONGEST_LINE = 2**16
_LONGEST_SENTENCE = 500
_LEAST_NUMBERS = 4
"""A file of counts has at least eight. A line with this many bare numbers is the row of a table."""
_LONGEST_HEADING = 3
"""In words, for a comment to serve as one."""
_SIGN = re.compile(r"(:=|<-|[-=]>|→|=|(?<!\d):|(?<!\d:\d\d)(?<!\b\d\d):(?!\d\d(?::|\.\d|\s|Z|$))|:(?!\d\d(?!\d)))")
_REMARK = re.compile(r"\s(#|//|%\s*[^\W\d]).*")
_WRAPPING = re.compile(
    r"(np\.|numpy\.)?array(?=\()|\bc(?=\()|(?<=\d)_(?=\d{3})|(?<=\d) (counts?|cts|clicks|bits)\b"
    r"|(?<=\d) ?(±|\+/?-) ?\d[\d.]*|(?<=\d) {1,20}\([^\W\d][^()=:]{0,80}\) *$"
)
"""What stands around a number and is no part of it: a constructor, a unit, an uncertainty or a remark."""
_COUNTED = re.compile(r" *(\d[\d,]*) +([^\W\d][^\d,;:=]{0,40})(?:[,;]|$|(?<= )(?=\d))")
_IN_BRACKETS = re.compile(r" \((\d[^()]*)\)")
_LABEL = re.compile(r"(.*:| *[^\W\d]+(?: [^\W\d]+)*(?= ))(.*)")
_INNER_OBJECT = re.compile(r"([^=:{}]{1,100})[=:] *\{([^{}:=]*+[:=][^{}]*+)\}[,; ]*")
_MEMBER = re.compile(r"(?:^|,)([^,:=]{1,100})[:=] *(\[[^\[\]]*\]|[^,]*)")
_VALUE_THEN_NAME = re.compile(r"\s*(\S.*?)[\s,;|]+([^\W\d][^,;|]*)")

Value = str | list[Any]


class _Line(NamedTuple):
    number: int
    indent: int
    heading: str
    """For the lines below, or if it has pairs, for those alone."""
    pairs: list[tuple[str, Value]]
    is_comment: bool = False


class _Heading(NamedTuple):
    name: str
    indent: int
    indents: bool
    """Whether the lines under it are indented. If not, it lasts until the next heading."""


def _value(text: str) -> Value:
    """A number or a word as text, or a list of them. A list of lists is a matrix."""
    text = " ".join(text.split()).rstrip(",;").strip().strip("'\"")
    if not text.startswith(("[", "(", "{")):
        return numbers if len(numbers := numbers_in(text)) > 1 else text
    inner = text.strip("()").strip().removeprefix("[").removesuffix("]").strip("{}")
    rows = re.findall(r"\[([^\[\]]*)\]", inner) or inner.split(";")
    cells = [[cell.strip("'\"") for cell in re.split(r"[,\s]+", row.strip()) if cell] for row in rows]
    if "[" not in inner and all(len(row) == 1 for row in cells):
        return [row[0] for row in cells]
    return cells if "[" in inner or len(cells) > 1 else cells[0]


def _parsed(number: int, line: str) -> _Line:
    indent = len(line[: len(line) - len(line.lstrip())].expandtabs())
    if is_comment(line):
        return _Line(number, indent, line.strip("#%/-=: \t"), [], is_comment=True)
    line = _REMARK.sub("", line[:_LONGEST_LINE])
    if line.lstrip().startswith("=="):  # "== Z basis =="
        line = line.strip("= \t")
    if inner := _INNER_OBJECT.fullmatch(line):  # "nZ = {'signal': 5, 'decoy': 1}"
        members = [(_tidy(name), _value(text)) for name, text in _MEMBER.findall(inner[2])]
        return _Line(number, indent, _tidy(inner[1]), members)
    label, counts = found.groups() if len(line) <= _LONGEST_SENTENCE and (found := _LABEL.match(line)) else ("", "")
    counts = _IN_BRACKETS.sub(r", \1", counts)
    if len(counted := _COUNTED.findall(counts)) > 1 and not _COUNTED.sub("", counts):  # "Z signal: 5 bits, 1 errors"
        return _Line(number, indent, _tidy(label.rstrip(":")), [(_tidy(name), value) for value, name in counted])
    name, *rest = _SIGN.split(_WRAPPING.sub("", line))
    heading, pairs = "", []
    for place, (sign, text) in enumerate(zip(rest[::2], rest[1::2], strict=True), 1):
        if 2 * place == len(rest):
            if _tidy(text):
                pairs.append((_tidy(name), _value(text)))
                name = ""
        elif (both := _VALUE_THEN_NAME.fullmatch(" ".join(text.split()))) and (sign != ":" or not both[1][0].isalpha()):
            pairs.append((_tidy(name), _value(both[1])))
            name = both[2]
        else:
            heading, name = _tidy(name), text
    if not pairs:
        return _Line(number, indent, _tidy(name), [])
    if len(pairs) > 1 and not heading and all(" " not in later for later, _ in pairs[1:]):
        heading, _, first = pairs[0][0].rpartition(" ")  # "Z signal  n=5 m=1"
        pairs[0] = first, pairs[0][1]
    return _Line(number, indent, "" if re.search(r"\d[-:]\d", heading) else heading, pairs)  # a log's time is none


def _tidy(name: str) -> str:
    return " ".join(name.strip(" \t-*•=,;/[]{}'\"").split())


def _lines(texts: Sequence[str]) -> Iterator[_Line]:
    """The lines that hold anything, with a list that runs over several as one."""
    held: list[str] = []
    first = depth = 0
    for number, text in enumerate(texts, 1):
        if held and is_comment(text):
            continue
        first = first if held else number
        held.append(text if is_comment(text) else _REMARK.sub("", text))
        depth += 0 if is_comment(text) else held[-1].count("[") - held[-1].count("]")
        if depth > 0 and number < len(texts):
            continue
        line, held, depth = " ".join(held), [], 0
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {first}: longer than the limit of {_LONGEST_LINE:,} characters for a named value")
        if (parsed := _parsed(first, line)).pairs or parsed.heading:
            yield parsed


def _bare_numbers(text: str) -> int:
    return sum(map(is_number, re.split(r"[\s,;|\"]+", text)))


def are_assignments(texts: Sequence[str]) -> bool:
    """Whether a text's first lines are named values, and not a table, with or without such lines above it."""
    if not any(_SIGN.search(text) for text in texts if not is_comment(text)):
        return False
    numbers = rows_after = headings = 0
    names: set[str] = set()
    try:
        for line in _lines(texts):
            if line.is_comment:
                continue
            if _bare_numbers(f"{line.heading} {line.pairs[0][0] if line.pairs else ''}") >= _LEAST_NUMBERS:
                return False
            found = sum(is_number(text.removesuffix("%")) for _, value in line.pairs for text in _texts(value))
            numbers += found
            names.update(f"{line.heading}/{name}" for name, _ in line.pairs)
            headings += not line.pairs
            rows_after = 0 if found else rows_after + (not line.pairs and _bare_numbers(line.heading) > 0)
    except InputError:
        return False
    # One name alone, as in "mu=0.5,253463,3180" again and again, labels the rows of a table.
    return numbers >= _LEAST_NUMBERS and rows_after <= 1 and max(len(names), headings) > 1


def _texts(value: Value) -> list[str]:
    return [value] if isinstance(value, str) else [text for item in value for text in _texts(item)]


def _records(lines: Sequence[_Line]) -> list[dict[str, Value]]:
    records: list[dict[str, Value]] = [{}]
    starts = [1]
    headings: list[_Heading] = []
    for line, following in pairwise([*lines, lines[-1]]):
        headings = [h for h in headings if line.indent >= h.indent + h.indents and (line.pairs or h.indents)]
        if not line.pairs:
            opened = _Heading(line.heading[:100], line.indent, following.indent > line.indent)
            headings = [*headings[-MAX_DEPTH:], opened]
        for name, value in line.pairs:
            path = "/".join(filter(None, [*(heading.name for heading in headings), line.heading[:100], name]))
            if path in records[-1]:
                records.append({})
                starts.append(line.number)
            records[-1][path] = value
    for (before, record), start in zip(pairwise(records), starts[1:], strict=True):
        if all(before.get(name) == value for name, value in record.items()):
            raise InputError(
                f"line {start}: from {shown(next(iter(record)))} on it repeats the values above, which would count "
                "twice. Delete the repeat."
            )
    return records


def assignments_table(name: str, text: str, settings: Input) -> Table:
    if sum(map(text.count, "\n=:,")) > MOST_VALUES // 4:
        raise InputError(f"it has over the limit of {MOST_VALUES // 4:,} lines and named values. Save it as CSV.")
    lines = list(_lines(text.split("\n")))
    records = _records_under_best_headings(lines)
    decimal = settings.decimal or decimal_mark({t for line in lines for _, v in line.pairs for t in _texts(v)})
    table = nested_table(name, "named values", records[0] if len(records) == 1 else records, decimal)
    noted = noted_values([line.heading for line in lines if not line.pairs], " ")
    table.attributes = [*table.attributes, *(column for column in noted if bears_on_length(column.name))]
    return table


def _records_under_best_headings(lines: list[_Line]) -> list[dict[str, Value]]:
    """Comments such as "# Z basis" are headings where nothing else tells the same names apart."""
    records = _records([line for line in lines if not line.is_comment])
    if len(records) > 1:
        short = [line for line in lines if not line.is_comment or len(line.heading.split()) <= _LONGEST_HEADING]
        if len(headed := _records(short)) == 1:
            return headed
    return records
