"""JSON Lines: records as qkdpost spells them, or rows of any other layout."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from qkdpost.config import BASES
from qkdpost.config.input import Input
from qkdpost.model.batch import Integers, Invalid
from qkdpost.model.rows import shape_of
from qkdpost.model.stamp import STAMP_KEY, check_format, refuse_results
from qkdpost.model.table import (
    MOST_COLUMNS,
    AlikeRows,
    Array,
    Column,
    DocumentTable,
    Join,
    Made,
    NotedRows,
    Pick,
    Slab,
    Where,
)
from qkdpost.model.vocabulary import by_label
from qkdpost.readers.alike_lines import alike_lines
from qkdpost.readers.header import LEAST_COUNTS
from qkdpost.readers.mappings import columns_of
from qkdpost.readers.open_file import Lines, OpenFile
from qkdpost.support.errors import InputError, shown
from qkdpost.support.strict_json import load_json
from qkdpost.support.text import plain_name

_OPENING = re.compile(r'\s*(\[\s*)?\{\s*(["\'}]|$)|\s*\[\s*(\]?\s*$|\[\s*")')
_SAMPLE_LINES = 1000
_SAMPLE_CELLS = 2**18


def holds_json(line: str) -> bool:
    """Whether a line is neither blank, nor a comment, nor a fence from Markdown."""
    return bool(line := line.lstrip()) and not line.startswith(("#", "//", "```"))


def is_json(lines: Sequence[str]) -> bool:
    """Whether these lines open JSON. The very first may be the end of one that was cut."""
    content = [line for line in lines[:_SAMPLE_LINES] if holds_json(line)]
    return any(_OPENING.match(line) for line in content[:5])


class JsonLines(DocumentTable):
    container = "JSON Lines"

    def __init__(self, source: OpenFile, first: Lines, blocks: Iterator[Lines], settings: Input) -> None:
        self.name, self.live, self._source = source.name, source.live, source
        self._blocks, self.decimal = chain([first], blocks), settings.decimal
        objects: list[dict[str, Any]] = []
        for line in first.texts[:_SAMPLE_LINES]:
            with suppress(InputError):
                objects += _objects(load_json(line.encode()))
        refuse_results(objects[0] if objects else {})
        if objects and isinstance(stamp := objects[0].get(STAMP_KEY), dict):
            check_format(stamp.get("format"))
            self.stamped = True
        rows = [dict(_flattened(item)) for item in objects[:_SAMPLE_LINES]]
        if not self.stamped and len(rows) > 1 and _opens_with_settings(first.texts[0], rows):
            self.attributes, rows = columns_of(objects[0]), rows[1:]
            self._blocks = chain([Lines(first.first + 1, first.texts[1:])], blocks)
        self._paths = dict.fromkeys(chain.from_iterable(rows))
        if len(self._paths) > MOST_COLUMNS:
            raise InputError(f"it has more than the limit of {MOST_COLUMNS:,} fields")
        rows = rows[: max(1, _SAMPLE_CELLS // max(1, len(self._paths)))]
        self.columns = [_column(path, [row.get(path) for row in rows]) for path in self._paths]

    def slabs(self, picks: Sequence[Pick]) -> Iterator[Slab | Invalid]:
        def parse(raw: bytes) -> list[dict[Where, Any]]:
            rows = [dict(_flattened(item)) for item in _objects(load_json(raw))]
            for row in rows:
                for path in row.keys() - self._paths.keys():
                    self.check_late_field("/".join(path))
                for pick in picks:
                    value, shape = row.get(pick.column.path), pick.column.shape[1:]
                    if value is not None and shape_of(value) != shape:
                        expected = f"a list of {shape[0]}" if shape else "one value"
                        raise InputError(f"{pick.column.name} should be {expected}, not {shown(value)}")
            return rows

        def at_once(rows: AlikeRows) -> Slab | None:
            (first,) = parse(rows.text)
            if (numbers := rows.read({pick.column.path for pick in picks})) is None:
                return None
            values = {}
            for pick in picks:
                path, shape = pick.column.path, pick.column.shape[1:]
                own = numbers[path] if path in numbers else _array([first.get(path)] * len(rows.numbers), shape)
                values[pick] = (own.astype(object) if own.dtype.kind == "f" else own).reshape(-1, *shape)
            return Slab(values, rows.numbers, rows.progress)

        def join(rows: list[dict[Where, Any]], numbers: Integers, progress: float | None) -> Iterator[Slab]:
            values = {p: _array([row.get(p.column.path) for row in rows], p.column.shape[1:]) for p in picks}
            yield Slab(values, numbers, progress)

        return self.parsed(parse, join, at_once)

    def parsed(
        self, parse: Callable[[bytes], list[Any]], join: Join[Made], at_once: Callable[[AlikeRows], Made | None]
    ) -> Iterator[Made | Invalid]:
        comments = NotedRows(self)
        for block in self._blocks:
            made = None
            with suppress(InputError):  # line by line, the refusal gets its place
                made = at_once(alike) if (alike := alike_lines(block, self._source.progress)) else None
            if made is not None:
                yield made
                continue
            items: list[Any] = []
            numbers: list[int] = []
            for number, line in enumerate(block.texts, block.first):
                if not holds_json(line := line.strip()):
                    if line.strip("`"):
                        comments.add(number, line)
                    continue
                try:
                    found = parse(line.encode())
                except InputError as error:
                    if items:
                        yield from join(items, np.array(numbers), self._source.progress)
                    items, numbers = [], []
                    if block.unfinished:
                        self._source.note_unfinished(block)
                    else:
                        yield Invalid(f"{self.origin('')} {number}: {error}")
                else:
                    items += found
                    numbers += [number] * len(found)
            if items:
                yield from join(items, np.array(numbers), self._source.progress)
        comments.report()


def _opens_with_settings(line: str, rows: Sequence[dict[Where, Any]]) -> bool:
    """Whether the first line describes the run: it has none of the rows' fields, and too few integers for a record."""
    if not rows[0] or any(rows[0].keys() & row.keys() for row in rows[1:]):
        return False
    values = [item for value in rows[0].values() for item in (value if isinstance(value, list) else [value])]
    with suppress(InputError):
        is_first = isinstance(data := load_json(line.encode()), dict) and dict(_flattened(data)) == rows[0]
        ours = any(plain_name(path[0]).upper() in BASES for row in rows[:2] for path in row)
        return is_first and not ours and sum(type(value) is int for value in values) < LEAST_COUNTS
    return False


def _objects(data: Any) -> list[dict[str, Any]]:
    items = data if isinstance(data, list) else [data]
    if not all(isinstance(item, dict) for item in items):
        raise InputError(f"a line must be a JSON object, not {shown(data)}")
    return items


def _flattened(item: dict[str, Any], above: Where = ()) -> Iterator[tuple[Where, Any]]:
    for key, value in item.items():
        value = by_label(value) or value
        if not isinstance(value, dict):
            yield (*above, key), value
        elif above or key != STAMP_KEY:
            yield from _flattened(value, (*above, key))


def _array(values: list[Any], shape: tuple[int, ...]) -> Array:
    blank = [None] * shape[0] if shape else None
    return np.array([blank if value is None else value for value in values], object).reshape(len(values), *shape)


def _column(path: Where, values: list[Any]) -> Column:
    shapes = [shape_of(value) for value in values if value is not None] or [()]
    shape = max(dict.fromkeys(shapes), key=shapes.count)
    if shape is None:
        return Column.unreadable(path, "holds long or nested lists")
    fitting = [value for value in values if value is None or shape_of(value) == shape]
    return Column.of(path, _array(fitting, shape), "JSON", row_axis=0)
