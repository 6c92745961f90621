"""Stretches of JSON Lines that differ only in their numbers, through NumPy's compiled parser.

The first line is parsed in full, and is then the pattern for the others. They can hold nothing that it does not.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from qkdpost.model.table import AlikeRows, Array, Where
from qkdpost.readers.open_file import Lines
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import load_json

LEAST_LINES = 32
_LONGEST_LINE = 2**12
_STRING_OR_NUMBER = re.compile(r'"(?:[^"\\]|\\.)*+"|(-?[0-9][0-9.eE+-]*)')
_WHOLE = "(?:[1-9][0-9]{0,14}+|0)"
"""Up to 15 digits, which no count's limit is below."""
_FORMS = {int: _WHOLE, float: _WHOLE + r"\.[0-9]{1,30}+"}
_ANY_NUMBER = "-?+" + _WHOLE + r"(?:\.[0-9]{1,30}+)?+(?:[eE][+-]?[0-9]{1,2}+)?+"
_AS_CELLS = bytes.maketrans(b":", b","), bytes(set(range(256)) - set(b"0123456789.,:\n"))


def alike_lines(block: Lines, progress: float | None) -> "AlikeLines | None":
    """The block, if it is long enough and its first and last lines look alike."""
    if block.count < LEAST_LINES or not block.text.startswith("{") or block.text.find("\n") > _LONGEST_LINE:
        return None
    first, last = block.text[: block.text.find("\n")], block.text[block.text.rfind("\n") + 1 :]
    if len(last) <= _LONGEST_LINE and _split(first)[0] == _split(last)[0]:
        with suppress(InputError):
            return AlikeLines(block, first, progress)
    return None


def _split(line: str) -> tuple[list[str], list[int]]:
    """The texts around a line's numbers, and for each number how many commas and colons come before it."""
    texts, cells, end = [], [], 0
    for found in _STRING_OR_NUMBER.finditer(line):
        if found[1]:
            texts.append(line[end : found.start()])
            cells.append(line.count(",", 0, found.start()) + line.count(":", 0, found.start()))
            end = found.end()
    return [*texts, line[end:]], cells


def _numbers(value: Any, path: Where = ()) -> Iterator[tuple[Where, type]]:
    """Each number's path and type, in the order of the text."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _numbers(item, (*path, key))
    elif isinstance(value, list):
        if len(set(map(type, value))) > 1 or (value and isinstance(value[0], list | dict)):
            raise InputError("a list is nested or mixed")
        yield from (pair for item in value for pair in _numbers(item, path))
    elif type(value) in _FORMS:
        yield path, type(value)


class AlikeLines(AlikeRows):
    def __init__(self, block: Lines, first: str, progress: float | None) -> None:
        self.text, self.first = first.encode(), load_json(first.encode())
        self.numbers, self.progress = np.arange(block.first, block.first + block.count), progress
        self._block, self._slots = block, list(_numbers(self.first))
        self._texts, self._cells = _split(first)

    def read(self, paths: Collection[Where]) -> dict[Where, Array] | None:
        forms = [_FORMS[kind] if path in paths else _ANY_NUMBER for path, kind in self._slots]
        line = "".join(re.escape(text) + form for text, form in zip(self._texts, [*forms, ""], strict=True))
        if not re.fullmatch(f"(?:{line}\n)*+", text := self._block.text + "\n"):
            return None
        kinds = {path: kind for path, kind in self._slots if path in paths}
        cells = [cell for cell, (path, _) in zip(self._cells, self._slots, strict=True) if path in paths]
        if not cells:
            return {}
        widths = [sum(own == path for own, _ in self._slots) for path in kinds]
        fields = [(str(n), "i8" if kind is int else "f8", (widths[n],)) for n, kind in enumerate(kinds.values())]
        lines = text.encode().translate(*_AS_CELLS).decode().splitlines()
        table = np.loadtxt(lines, fields, comments=None, delimiter=",", usecols=cells)
        return {path: np.ascontiguousarray(table[str(place)]) for place, path in enumerate(kinds)}
