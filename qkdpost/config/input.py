"""[input]: how to read a file that is not in the native layout."""

import re
from itertools import product
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from qkdpost.config.fields import OUTCOMES, SINGLE, TIMES, in_each_basis
from qkdpost.config.protocol import BASES, MOST_INTENSITIES, Basis
from qkdpost.support.errors import shown
from qkdpost.support.text import plain_name
from qkdpost.support.validation import BLANK, Section, Whole, nearest

COUNTERS = ("detections", "correct", "errors", "error_rate", "sent", *(name for name in OUTCOMES if name not in SINGLE))
OF_COUNTS = (*COUNTERS, *SINGLE, "count")
"""The endings of our names for what is counted, as opposed to codes, numbers of records and times."""
PER_BASIS = tuple(f"{basis}.{counter}" for basis in BASES for counter in COUNTERS)
PER_RECORD = ("seq", "time", "leaked_bits", "source")
WINDOW = (*TIMES[1:], "duration")
"""What states a record's interval. A duration is read only if [input.names] gives it, since its unit must be known."""
OWN_LEAKAGE = in_each_basis("leaked_bits")
SINGLES = in_each_basis(*SINGLE)
WHOLE_RECORD = ("cross_total", "followed")
"""Numbers that a table may give for a record as a whole, and not for a basis."""
UNSIFTED = ("alice_basis", "bob_basis", "alice_bit", "bob_bit")
STATES = ("alice_state", "bob_state")
DIMENSIONS = ("intensity", *STATES)
"""What tells apart the counts of one record that has a count for each sent state and detector."""
PLACEHOLDER = re.compile(rf"\{{({'|'.join(DIMENSIONS)})\}}")
SPREAD = ("count", "sent", "cross_clicks")
"""The names that may have placeholders, and then stand for many columns."""
_AXES = ("record", "basis", *DIMENSIONS)
_OF_ROWS = ("record", "basis", "intensity", "error", "count", "sifted", *UNSIFTED, *STATES)
NAMES = (*PER_BASIS, *COUNTERS, *PER_RECORD, *WINDOW, *SINGLES, *WHOLE_RECORD, *_OF_ROWS)
"""Our names for what a file holds: the keys of [input.names]."""
SUMMARY_ADVICE = "Delete it, or set [input] skip_summaries = true."


def _code(value: Any) -> Any:
    if not isinstance(value, int | float | str) or value != value:
        raise ValueError(f"{shown(value)} is neither a number nor text")
    return int(value) if isinstance(value, bool) else value


Code = Annotated[int | float | str, BeforeValidator(_code)]


def _distinct(codes: list[Any]) -> None:
    if len({code.strip().casefold() if isinstance(code, str) else code for code in codes}) < len(codes):
        raise ValueError("the codes must differ")


class BasisCodes(Section):
    """What a file writes for each basis."""

    X: Code
    Z: Code

    @model_validator(mode="after")
    def _differ(self) -> Self:
        _distinct([self.X, self.Z])
        return self


class StateCodes(Section):
    """What a file writes for the two states of each basis: that of the bit 0, and that of 1. A sender with three
    states has only the first in its test basis."""

    X: Annotated[list[Code], Field(min_length=1, max_length=2)]
    Z: Annotated[list[Code], Field(min_length=1, max_length=2)]

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if len(self.X) == len(self.Z) == 1:
            raise ValueError("the key basis needs two states, for the bits 0 and 1")
        _distinct([*self.X, *self.Z])
        return self


OtherClick = Literal["cross", "double", "no_click", "sent"]
_Codes = Annotated[
    list[Code],
    BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v], json_schema_input_type=list[Code] | Code),
    Field(max_length=16),
]


class DetectorCodes(Section):
    """What a file writes for each outcome at the receiver."""

    X: Annotated[list[Code], Field(min_length=2, max_length=2)] | None = None
    """The detectors for the bits 0 and 1, each clicking alone. The default is the codes of the states."""
    Z: Annotated[list[Code], Field(min_length=2, max_length=2)] | None = None
    """The same for Z."""
    cross: _Codes = Field(default_factory=list)
    """Clicks in both arms of a passive receiver. List every such code: they are added up."""
    double: _Codes = Field(default_factory=list)
    """Both detectors of one arm, and no other. A passive receiver's are dropped, and any other's are refused."""
    no_click: _Codes = Field(default_factory=list)
    """Pulses on which nothing clicked. With the other counts, they add up to the pulses sent."""
    sent: _Codes = Field(default_factory=list)
    """All the pulses sent, where they stand among the detectors."""

    @property
    def others(self) -> list[tuple[Code, OtherClick]]:
        """Each code that is not one detector's, with its kind."""
        return [(code, kind) for kind in get_args(OtherClick) for code in getattr(self, kind)]


def _check_placeholders(ours: str, theirs: str) -> None:
    given = PLACEHOLDER.findall(theirs)
    if len(set(given)) < len(given) or len(given) < len(re.findall(r"\{\w*\}", theirs)):
        known = ", ".join(f"{{{name}}}" for name in DIMENSIONS)
        raise ValueError(f"{ours} may have the placeholders {known}, each once, but is {shown(theirs)}")


def is_called(name: str, given: str) -> bool:
    """Whether a name that a config gives stands for a path with slashes, from any of its groups on."""
    parts = name.split("/")
    return any(plain_name("".join(parts[depth:])) == plain_name(given) for depth in range(len(parts)))


class Input(Section):
    """What a lab's file does not say about itself."""

    path: str | None = None
    """The group or table, where the file has several. With a *, all that match are one run, in natural order."""
    row_labels: list[str] = Field(default_factory=list, max_length=4)
    """Columns that say what each row holds. The other columns' cells are then named "label/column"."""
    axes: Annotated[list[str], Field(min_length=2, max_length=4)] | None = None
    """The names of the dimensions of arrays that have none: "record", "basis" and "intensity" in some order. For
    counts by state and detector, "alice_state" and "bob_state" take the place of "basis"."""
    cumulative: StrictBool | None = None
    """Whether counts are running totals from zero. While it is unset, counts that look so are refused."""
    counter_bits: Annotated[int, Field(ge=8, le=64), Whole] | None = None
    """The width at which running totals wrap."""
    first_seq: Annotated[int, Field(ge=0, le=2**62), Whole] | None = None
    """The seq with which the acquisition begins. A run that starts above it has no exact sifted_offset."""
    transpose: StrictBool | None = None
    """Whether a square array has a row for each intensity, and not for each record."""
    basis_codes: BasisCodes | None = None
    """Needed when bases are not written as X and Z."""
    intensity_codes: Annotated[list[Code], Field(min_length=2, max_length=MOST_INTENSITIES)] | None = None
    """What the file writes for each intensity, in the order of [protocol]."""
    state_codes: StateCodes | None = None
    """Needed for events and counts that give Alice's and Bob's states, such as H, V, D and A."""
    detector_codes: DetectorCodes | None = None
    """Needed when detectors are not called like the states, and for cross clicks, double clicks and no click."""
    error_rate_unit: Literal["fraction", "percent"] | None = None
    """How to read an error_rate where neither its cell nor its name has a %. The default is a fraction."""
    expected_counts: StrictBool = False
    """Whether the counts are a model's, which may be fractional, repeat, and lack shot noise. Results then say so."""
    leakage_is_complete: StrictBool = False
    """Whether each block's leaked_bits cover all its bits, even where some of its records or rows give none."""
    first_totals_are_new: StrictBool = False
    """Whether a file's first running totals are uncounted so far, although they are far more than one interval's."""
    skip_summaries: StrictBool = False
    """Whether to pass over a row that sums or averages the others, which is otherwise invalid."""
    select: dict[str, Code] = Field(default_factory=dict)
    """Column = value, such as a distance: only a file's rows that have it are read."""
    one_run: StrictBool = False
    """Whether a file's rows for several distances, losses or settings are one run. Otherwise they are refused."""
    records_in_columns: StrictBool = False
    """Whether a text table or a sheet has a column for each record, and the names in its first column."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a text table in which no number shows it."""
    missing_rows: Literal["refuse", "zero"] = "refuse"
    """With "zero", a row that a long table leaves out counts nothing."""
    ignore: list[str] = Field(default_factory=list)
    """Columns or datasets to leave out, though their names are like ours."""
    names: dict[str, str | list[str]] = Field(default_factory=dict)
    """Our name = theirs: a dataset or a column, or a list with one for each intensity or each part of leaked_bits."""

    @property
    def their_names(self) -> list[str]:
        """Every name of the file's that `names` gives."""
        return [name for given in self.names.values() for name in ([given] if isinstance(given, str) else given)]

    def detectors_of(self, basis: Basis) -> list[Code]:
        """The codes of a basis's detectors, as far as any are given."""
        return getattr(self.detector_codes, basis, None) or getattr(self.state_codes, basis, [])

    @property
    def read_names(self) -> list[str]:
        """Every name under which a layout may read a column."""
        return [*NAMES, *self.their_names, *self.row_labels]

    def ignores(self, name: str) -> bool:
        """Whether `ignore` lists a name, or a path with slashes from any of its groups on."""
        return any(is_called(name, ignored) for ignored in self.ignore)

    @field_validator("names", mode="before")
    @classmethod
    def _our_names(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        names: dict[str, Any] = {}
        for key, value in given.items():
            # Without quotes, TOML reads X.errors as a table X.
            inner = {f"{key}.{part}": v for part, v in value.items()} if isinstance(value, dict) else {key: value}
            for ours, theirs in inner.items():
                if ours not in NAMES:
                    match = nearest(str(ours), NAMES)
                    usual = "Write our name on the left, and the file's on the right."
                    hint = f"Did you mean {match!r}?" if match else usual
                    raise ValueError(f"unknown name {shown(ours)}. {hint}")
                if ours in names:
                    raise ValueError(f"{ours} is given twice")
                if theirs == BLANK:
                    raise ValueError(f'{ours} is still a blank ("{BLANK}"). Fill it in')
                takes_list = ours in (*PER_BASIS, *SINGLES, *WHOLE_RECORD, "cross_clicks", "leaked_bits")
                several = isinstance(theirs, list) and takes_list
                if not theirs or not all(isinstance(name, str) for name in (theirs if several else [theirs])):
                    wanted = "a name in quotes" + (", or a list of them" if takes_list else "")
                    raise ValueError(f"{ours} takes {wanted}, not {shown(theirs)}")
                if ours in SPREAD and isinstance(theirs, str):
                    _check_placeholders(ours, theirs)
                names[ours] = theirs
        return names

    @field_validator("intensity_codes")
    @classmethod
    def _codes_differ(cls, codes: list[Any] | None) -> list[Any] | None:
        _distinct(codes or [])
        return codes

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.counter_bits and not self.cumulative:
            raise ValueError("counter_bits is the width of running totals, so it needs cumulative = true")
        if self.cumulative and self.select:
            raise ValueError("running totals include the rows that select leaves out, so split the file instead")
        if self.cumulative and any(ours.endswith("error_rate") for ours in self.names):
            raise ValueError("running totals must be whole counts, so cumulative = true takes no error_rate")
        if self.axes and (len(set(self.axes)) < len(self.axes) or set(self.axes) - set(_AXES)):
            raise ValueError(
                'axes takes "record", "basis" and "intensity", each at most once, or "alice_state" and "bob_state" in '
                'place of "basis"'
            )
        if self.detector_codes:
            others = [code for code, _ in self.detector_codes.others]
            _distinct([*(code for basis in BASES for code in self.detectors_of(basis)), *others])
        for prefix, (one, other) in product(
            (*in_each_basis(""), ""), (("detections", "correct"), ("errors", "error_rate"))
        ):
            if {prefix + one, prefix + other} <= self.names.keys():
                raise ValueError(f"names takes {prefix}{one} or {prefix}{other}, not both")
        return self
