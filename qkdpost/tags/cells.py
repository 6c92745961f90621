"""A table's cells as numbers, without losing a digit."""

from contextlib import suppress
from decimal import Decimal, InvalidOperation

import numpy as np

from qkdpost.model.table import Array
from qkdpost.support.errors import InputError, shown
from qkdpost.support.numerals import parse_number
from qkdpost.tags.raw import Places

LOST_DIGITS = "Save times as whole numbers in the tagger's own unit."
_LAST_CELLS, _LEAST_CELLS = 100, 20


def numbers(cells: Array, what: str, places: Places, decimal: str | None) -> Array:
    """Integers if all cells are whole numbers as written, and otherwise finite floats."""
    if cells.ndim != 1 or cells.dtype.kind not in "iufOSU":
        raise places.refusal(0, f"the {what} is not one number, but of the type {cells.dtype.name}")
    if cells.dtype.kind in "OSU":
        cells = _parsed(_texts(cells), what, places, decimal)
    if cells.dtype.kind == "f" and not (finite := np.isfinite(cells)).all():
        raise places.refusal(int(finite.argmin()), f"the {what} is missing or infinite")
    return cells


def check_digits(cells: Array, unit_ps: float, places: Places) -> None:
    """Refuse times that were rounded when they were printed, such as 1.23457E+11, or seconds with six decimals.

    A writer may leave out a number's last zeros, so only the finest digit among many numbers shows the rounding.
    """
    if cells.dtype.kind not in "OSU":
        return
    texts = _texts(cells[-_LAST_CELLS:])
    with suppress(InvalidOperation):
        exponents = [int(Decimal(text.replace(",", ".")).as_tuple().exponent) for text in texts]
        finest = min(exponents)
        coarse = len(texts) >= _LEAST_CELLS and unit_ps >= 1e6 and finest < 0 and 10.0**finest * unit_ps > 1.001
        if coarse or sum(exponent > 0 for exponent in exponents) > 1 or finest > 0:
            row = len(cells) - len(texts) + exponents.index(max(exponents))
            cause = f"the time {shown(texts[row - len(cells)])} has too few digits for picoseconds. {LOST_DIGITS}"
            raise places.refusal(row, cause)


def _texts(cells: Array) -> list[str]:
    return [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells.tolist()]


def _parsed(texts: list[str], what: str, places: Places, decimal: str | None) -> Array:
    values: list[int] | list[int | float]
    try:
        values = list(map(int, texts))
    except ValueError:
        if decimal == ".":
            with suppress(ValueError):
                return np.array(list(map(float, texts)))
        values = [_number(text, row, what, places, decimal) for row, text in enumerate(texts)]
        # Digits in groups are exact. A number with an exponent has probably been a float, and is checked as one.
        if any(isinstance(value, float) or "e" in text.lower() for value, text in zip(values, texts, strict=True)):
            return np.array(values, float)
    for kind in (np.int64, np.uint64):
        with suppress(OverflowError):
            return np.array(values, kind)
    row = max(range(len(values)), key=lambda row: abs(values[row]))
    raise places.refusal(row, f"the {what} {shown(texts[row])} does not fit in 64 bits")


def _number(text: str, row: int, what: str, places: Places, decimal: str | None) -> int | float:
    try:
        return parse_number(text, decimal)
    except InputError:
        raise places.refusal(row, f"the {what} {shown(text)} may have decimals or thousands. {LOST_DIGITS}") from None
    except ValueError:
        cause = f"{shown(text.strip())} is not a number" if text.strip() else "is blank"
        raise places.refusal(row, f"the {what} {cause}") from None
