"""Pieces of Markdown."""

import re
from collections.abc import Iterable, Sequence


def prose(text: str) -> str:
    """Plain text on one line. Outside backticks, nothing in it is taken for markup."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"[<*]", r"\\\g<0>", part) for part in parts[::2]]
    return "`".join(parts)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])


def fenced(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def link(name: str) -> str:
    """A link to the heading that holds only this name."""
    return f"[`{name}`](#{re.sub(r'[^a-z0-9_ -]', '', name.lower()).replace(' ', '-')})"
