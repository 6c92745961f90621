"""The layouts, and what is known of a table once one fits."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import product

from qkdpost.config import BASES
from qkdpost.config.fields import OPTIONAL, in_each_basis
from qkdpost.config.input import COUNTERS, DIMENSIONS, PER_RECORD, SINGLES, STATES, UNSIFTED, WHOLE_RECORD, WINDOW
from qkdpost.intake.guards.long_tables import LongTableDoubts
from qkdpost.intake.guards.stated_settings import StatedSettings
from qkdpost.intake.layouts.spread import Part
from qkdpost.model.table import Column, Table, Where
from qkdpost.support.errors import shown

_OPTIONAL_COUNTERS = [label for label in COUNTERS if label in OPTIONAL]
_EXTRAS = ("intensity", *PER_RECORD, *WINDOW, *SINGLES, *WHOLE_RECORD)
_LONG_EXTRAS = (*_OPTIONAL_COUNTERS, "record", *_EXTRAS[1:])
KEYS = ("record", "seq", "time")
"""The first of these that a table has tells its records apart."""
_OF_EVENTS = ("sifted", "time", "cross_clicks", "followed")
_SIFTING = ("alice_basis", "bob_basis", *_OF_EVENTS)
_COUNTER_PAIRS = (("detections", "errors"), ("correct", "errors"), ("detections", "error_rate"))
_PAIRS_OF = [[tuple(f"{basis}.{label}" for label in pair) for pair in _COUNTER_PAIRS] for basis in BASES]
LAYOUTS: list[tuple[str, tuple[str, ...], tuple[str, ...]]] = [
    *(
        ("native", (*x, *z), (*in_each_basis(*_OPTIONAL_COUNTERS), "cross_clicks", *_EXTRAS))
        for x, z in product(*_PAIRS_OF)
    ),
    *(("labelled", pair, (*_OPTIONAL_COUNTERS, "basis", *_EXTRAS)) for pair in _COUNTER_PAIRS),
    *(("long", ("basis", "intensity", *pair), _LONG_EXTRAS) for pair in _COUNTER_PAIRS[:2]),
    ("long", ("basis", "intensity", "error", "count"), ("sent", "cross_clicks", "record", *_EXTRAS[1:])),
    ("pairs", ("count",), (*DIMENSIONS, *UNSIFTED, "sent", "cross_clicks", "record", *_EXTRAS[1:])),
    ("events", ("basis", "intensity", "error"), _SIFTING),
    ("events", (*UNSIFTED, "intensity"), _OF_EVENTS),
    ("long", ("basis", "intensity", *_COUNTER_PAIRS[2]), _LONG_EXTRAS),
    ("events", ("basis", "intensity", "alice_bit", "bob_bit"), _SIFTING),
    ("events", ("basis", "intensity", "correct"), _SIFTING),
    ("events", ("alice_basis", "bob_basis", "intensity", "error"), _OF_EVENTS),
    ("events", (*STATES, "intensity"), _OF_EVENTS),
    ("events", ("alice_basis", "alice_bit", "bob_state", "intensity"), _OF_EVENTS),
    ("events", ("alice_state", "bob_basis", "bob_bit", "intensity"), _OF_EVENTS),
]
"""Each with the names that it needs and those that it may have. The first that fits is taken."""


@dataclass
class Found:
    """A layout, and the columns of each of its names."""

    layout: str
    scope: Where
    columns: dict[str, list[Column]]
    unused: list[Column] = field(default_factory=list)
    """The columns and attributes near them that the layout does not read."""
    parts: dict[str, list[Part]] = field(default_factory=dict)
    """For counts by state and detector, what the name and the axes of each of their columns say."""
    doubts: LongTableDoubts = field(default_factory=LongTableDoubts)
    """What a long table's rows show, and its records no longer do."""
    table: Table = field(init=False)
    """The table that holds those columns: a sheet of the file's, say, or the file's once it is reshaped."""
    stated: StatedSettings = field(init=False)
    """Gives the rows, with the settings that they state checked. `recognise` sets it."""

    @property
    def leakage(self) -> list[Column]:
        return [column for role, own in self.columns.items() if role.endswith("leaked_bits") for column in own]

    @property
    def roles(self) -> set[str]:
        """Our names that it has a use for: those of its columns, and of their dimensions."""
        axes = ("record", "basis", "intensity") if self.layout == "labelled" else ()
        return {*self.columns, *axes, *(name for part in self.parts.get("count", ())[:1] for name in part.axes)}

    def name_of(self, column: Column) -> str:
        """A column's name as [input] would give it: from the group of the counts, or else from the root."""
        inside = column.path[: len(self.scope)] == self.scope
        return "/".join(column.path[len(self.scope) :]) if inside else f"/{column.name}"


def listed(names: Collection[str], most: int = 8) -> str:
    return ", ".join(shown(name) for name in list(names)[:most]) + (", …" if len(names) > most else "")
