"""How counts by state and detector are spread over a table.

Each count has an intensity, a sent state and a detector. Each of the three may be said by a column of codes, by the
name of the count's own column, as in "{intensity}_{alice_state}_{bob_state}", or by an axis of its array.
"""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from qkdpost.config import BASES
from qkdpost.config.input import DIMENSIONS, PLACEHOLDER, Code, DetectorCodes, Input
from qkdpost.model.table import Column, plain_name

_SEPARATORS = re.compile(r"[ _/]+")
_ANY = "[^/]+?"
_LONGEST_NAME = 200
_COLUMNS: dict[str, list[tuple[str, ...]]] = {
    "intensity": [("intensity",)],
    "alice_state": [("alice_state",), ("alice_basis", "alice_bit")],
    "bob_state": [("bob_state",), ("bob_basis", "bob_bit")],
}
"""The ways in which columns can say each dimension."""


class Part(NamedTuple):
    """One column of counts."""

    column: Column
    named: dict[str, str]
    """The codes in its name, by dimension."""
    axes: dict[str, int]
    """Its axes, by dimension."""


def columns_saying(dimension: str, present: Collection[str]) -> tuple[str, ...]:
    """Those of our names that say a dimension row by row, if the table has them."""
    return next((roles for roles in _COLUMNS[dimension] if all(role in present for role in roles)), ())


def _codes(settings: Input, dimension: str) -> list[Code]:
    if dimension == "intensity":
        return settings.intensity_codes or []
    if dimension == "alice_state":
        return [code for basis in BASES for code in getattr(settings.state_codes, basis, ())]
    others = (settings.detector_codes or DetectorCodes()).others
    return [*(code for basis in BASES for code in settings.detectors_of(basis)), *(code for code, _ in others)]


def _literal(text: str) -> str:
    return _SEPARATORS.pattern.join(map(re.escape, _SEPARATORS.split(text)))


def pattern_of(template: str, settings: Input, free: str | None = None) -> re.Pattern[str]:
    """What a name with placeholders matches. Any text will do for the dimension `free`, and for one without codes."""
    pieces = PLACEHOLDER.split(template)
    for place, piece in enumerate(pieces):
        if place % 2:
            codes = [] if piece == free else [re.escape(str(code).strip()) for code in _codes(settings, piece)]
            pieces[place] = f"(?P<{piece}>{'|'.join(codes) or _ANY})"
        else:
            pieces[place] = _literal(piece)
    return re.compile("".join(pieces), re.IGNORECASE)


def codes_in(name: str, pattern: re.Pattern[str]) -> dict[str, str] | None:
    match = pattern.fullmatch(name.strip()) if len(name) <= _LONGEST_NAME else None
    return match and match.groupdict()


def parts_of(role: str, columns: Iterable[tuple[str, Column]], settings: Input) -> list[Part]:
    """The parts of `count`, `sent` or `cross_clicks`, given the columns that stand for it with their names."""
    pattern = pattern_of(str(settings.names.get(role, role)), settings)
    return [Part(column, codes_in(name, pattern) or {}, _axes(role, column, settings)) for name, column in columns]


def _axes(role: str, column: Column, settings: Input) -> dict[str, int]:
    if any(axis.name for axis in column.axes):
        ours = {plain_name(str(settings.names.get(dimension, dimension))): dimension for dimension in DIMENSIONS}
        names = [ours.get(plain_name(axis.name), "") for axis in column.axes]
    else:  # the pulses and the cross clicks belong to no detector
        names = [name for name in settings.axes or () if role == "count" or name != "bob_state"]
        if len(names) == len(column.shape) + 1 and "record" in names:
            names.remove("record")  # MATLAB drops the last axis of an array with one record
    if len(names) != len(column.shape):
        return {}
    return {name: axis for axis, name in enumerate(names) if name in DIMENSIONS}
