"""Text with nothing but whole numbers, such as one channel's times."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qkdpost.model.table import Array
from qkdpost.readers.open_file import naming, open_file
from qkdpost.support.errors import InputError, shown
from qkdpost.tags.raw import Places

_WHOLE = re.compile(r"\s*\+?\d{1,20}\s*", re.ASCII)


def number_lines(
    path: Path, width: int, advice: str = "", *, skip: int = 0
) -> Iterator[tuple[Places, Array, float | None]]:
    """Rows of so many numbers with semicolons between them, after `skip` lines, and the progress through the file."""
    with naming(path), open_file(path) as source:
        for block in source.lines():
            lines = {
                number: text for number, text in enumerate(block.texts, block.first) if number > skip and text.strip()
            }
            if not lines:
                continue
            try:
                with warnings.catch_warnings(action="error"):  # before 2.3, NumPy cuts 2.5 down to 2 and only warns
                    rows = np.loadtxt(list(lines.values()), np.uint64, comments=None, delimiter=";", ndmin=2)
                rows = rows.reshape(len(lines), width)
            except (ValueError, OverflowError, Warning):
                number = next((n for n, text in lines.items() if not _fits(text, width)), block.first)
                wanted = "one whole number" if width == 1 else f"{width} whole numbers with semicolons between them"
                raise InputError(
                    f"line {number}: {shown(lines.get(number))} is not {wanted}. {advice}".strip()
                ) from None
            yield Places(f"{path}, line", list(lines)), rows, source.progress


def _fits(line: str, width: int) -> bool:
    cells = line.split(";")
    return len(cells) == width and all(_WHOLE.fullmatch(cell) and int(cell) < 2**64 for cell in cells)
