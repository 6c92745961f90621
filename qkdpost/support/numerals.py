"""Numbers as people write them. One that could mean two things is never guessed."""

import re
from collections.abc import Iterable
from decimal import Decimal

from qkdpost.support.errors import Cause, InputError, Kind, shown

_LONGEST = 64
_GROUPS = {mark: rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+" for mark, other in (".,", ",.")}
_FORMS = {
    mark: re.compile(rf"([+-]?(?:{groups}|\d+|(?=[{mark}]\d)))(?:[{mark}](\d*))?([eE][+-]?\d{{1,3}})?", re.ASCII)
    for mark, groups in _GROUPS.items()
}
_SPELLINGS = str.maketrans("\xa0\u202f\u2009−０１２３４５６７８９．，", "   -0123456789.,")


def _readings(text: str) -> dict[str, int | float]:
    """What a text means under each decimal mark that gives it a meaning."""
    text, readings = text.translate(_SPELLINGS).strip(), {}
    for mark, form in _FORMS.items() if len(text) <= _LONGEST else ():
        if match := form.fullmatch(text):
            digits = re.sub(r"[^\d-]", "", match[1])
            exact = Decimal(f"{digits}.{match[2] or 0}{match[3] or ''}")
            readings[mark] = (
                int(exact) if exact == exact.to_integral_value() and exact.adjusted() < 30 else float(exact)
            )
    return readings


def is_number(text: str) -> bool:
    return bool(_readings(text))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cells show, if they agree."""
    numbers = (cell.strip().removesuffix("%") for cell in cells if not cell.isdigit())
    shown_marks = {mark for cell in numbers if len(found := _readings(cell)) == 1 for mark in found}
    return shown_marks.pop() if len(shown_marks) == 1 else None


def parse_number(text: str, decimal: str | None) -> int | float:
    """The number in a text. Raises ValueError if there is none, and InputError if it takes `decimal` to tell."""
    readings = _readings(text)
    if not readings:
        raise ValueError(f"{shown(text.strip())} is not a number")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if decimal is None:
        low, high = sorted(readings.values())
        complaint = (
            f'{shown(text.strip())} may mean {low} or {high}. Give the decimal mark as [input] decimal = "." or ",".'
        )
        raise InputError(Cause(complaint, Kind.AMBIGUOUS_MARK, "," if "," in text else "."))
    return readings[decimal]


def numbers_in(text: str) -> list[str]:
    """The numbers of a text such as "0.5", "0,5; 0,1" or "[0.5, 0.1]", still as text. Any other text has none."""
    text = text.strip().strip("[](){}").strip()
    if is_number(text.removesuffix("%")):
        return [text]
    for separator in (r"\s*;\s*", r",\s+", r"\s+", ","):
        if all(is_number(part.removesuffix("%")) for part in re.split(separator, text)):
            return re.split(separator, text)
    return []
