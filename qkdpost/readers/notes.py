"""Named values that belong to no row: in titles, comments, attributes and a folder's settings. The guards read them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qkdpost.model.table import Column, Where
from qkdpost.model.vocabulary import bears_on_length, fields_of, names_leakage
from qkdpost.readers.header import names_in
from qkdpost.support.errors import InputError
from qkdpost.support.numerals import numbers_in
from qkdpost.support.strict_json import load_json

_LONGEST_TITLE = 2000
LONGEST_NOTE = 2**16
_NAME = re.compile(r"([^\W\d](?:[\w ()]|(?<=[^\W\d])/){0,50}?)\.? *[=:]")
_NAME_THEN_FRACTION = re.compile(r"(?<![\w.])([^\W\d][\w.]{0,40}) +(\d\.\d+)(?![\w.])")
_WORDS_THEN_COUNT = re.compile(r"(?<!\w)((?:[^\W\d]{1,30} ){1,4}) *(\d[\d,]{2,20})(?![\w.:-])")
_LIST_NAME = re.compile(r".* (?=(intensities|probabilities)\b)", re.IGNORECASE)


def noted_values(titles: Sequence[str], separator: str) -> Iterator[Column]:
    """The named numbers in some lines: "# mu = 0.5, nu = 0.1", "# mu 0.5", or a name and numbers in cells."""
    for line in titles:
        line = line[:_LONGEST_TITLE]
        _, *parts = _NAME.split(line.replace('"', ""))
        pairs = [(name, _numbers(text)) for name, text in zip(parts[::2], parts[1::2], strict=True)]
        if not pairs and (cells := [cell for cell in names_in(line, separator) if cell]):
            pairs = [(cells[0], cells[1:] if all(map(numbers_in, cells[1:])) else [])]
        if not any(numbers for _, numbers in pairs):
            pairs = [(name, [text]) for name, text in _NAME_THEN_FRACTION.findall(line) if bears_on_length(name)]
        if not any(numbers for _, numbers in pairs):
            pairs = [(name, [text]) for name, text in _WORDS_THEN_COUNT.findall(line) if names_leakage(name)]
        for name, numbers in pairs:
            if numbers:
                name = _LIST_NAME.sub("", name.replace("/", " ")).strip()
                yield Column.of((name,), np.array(numbers, object).squeeze(), "attribute")


def _numbers(text: str) -> list[str]:
    text = text.strip(" \t,;")
    return numbers_in(text.replace("/", "; ") if text.count("/") == text.count(".") - 1 else text)


def noted_in_text(text: str, above: Where) -> list[Column]:
    """What a text of settings, in JSON or in lines, says that bears on the length."""
    fields: list[tuple[str, Any]] = []
    with suppress(InputError):
        data = load_json(text[:LONGEST_NOTE].encode(errors="replace"))
        fields = list(fields_of(data)) if isinstance(data, dict) else []
    if not fields and re.search("[=:]", text):
        fields = [(c.name, c.whole().tolist()) for c in noted_values(text[:LONGEST_NOTE].splitlines(), ",")]
    return [
        Column.of((*above, *name.split("/")), np.array(value, object), "attribute")
        for name, value in fields
        if bears_on_length(name) and _are_plain(value if isinstance(value, list) else [value])
    ]


def _are_plain(values: list[Any]) -> bool:
    return bool(values) and all(type(v) in (int, float) or (type(v) is str and numbers_in(v[:100])) for v in values)
