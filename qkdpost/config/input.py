"""[input]: how to read a file that is not in the native layout."""

from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from qkdpost.config.fields import OUTCOMES, SINGLE, TIMES, in_each_basis
from qkdpost.config.protocol import BASES, MOST_INTENSITIES
from qkdpost.support.errors import shown
from qkdpost.support.text import plain_name
from qkdpost.support.validation import BLANK, Section, Whole, nearest

COUNTERS = ("detections", "correct", "errors", "error_rate", "sent", *(name for name in OUTCOMES if name not in SINGLE))
PER_BASIS = tuple(f"{basis}.{counter}" for basis in BASES for counter in COUNTERS)
PER_RECORD = ("seq", "time", "leaked_bits", "source")
WINDOW = (*TIMES[1:], "duration")
"""What states a record's interval. A duration is read only if [input.names] gives it, since its unit must be known."""
OWN_LEAKAGE = in_each_basis("leaked_bits")
SINGLES = in_each_basis(*SINGLE)
UNSIFTED = ("alice_basis", "bob_basis", "alice_bit", "bob_bit")
STATES = ("alice_state", "bob_state")
_OF_ROWS = ("record", "basis", "intensity", "error", "count", "sifted", *UNSIFTED, *STATES)
NAMES = (*PER_BASIS, *COUNTERS, *PER_RECORD, *WINDOW, *SINGLES, *_OF_ROWS)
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
    """What a file writes for the two states of each basis: that of the bit 0, and that of 1."""

    X: Annotated[list[Code], Field(min_length=2, max_length=2)]
    Z: Annotated[list[Code], Field(min_length=2, max_length=2)]

    @model_validator(mode="after")
    def _differ(self) -> Self:
        _distinct([*self.X, *self.Z])
        return self


class Input(Section):
    """What a lab's file does not say about itself."""

    path: str | None = None
    """The group or table, where the file has several. With a *, all that match are one run, in natural order."""
    row_labels: list[str] = Field(default_factory=list, max_length=4)
    """Columns that say what each row holds. The other columns' cells are then named "label/column"."""
    axes: Annotated[list[str], Field(min_length=2, max_length=3)] | None = None
    """The names of the dimensions of arrays that have none: "record", "basis" and "intensity" in some order."""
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
    """Needed for events that give Alice's and Bob's states, such as H, V, D and A."""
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

    def ignores(self, name: str) -> bool:
        """Whether `ignore` lists a name, or a path with slashes from any of its groups on."""
        parts = name.split("/") if self.ignore else []
        tails = {plain_name("".join(parts[depth:])) for depth in range(len(parts))}
        return any(plain_name(ignored) in tails for ignored in self.ignore)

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
                takes_list = ours in (*PER_BASIS, *SINGLES, "leaked_bits")
                several = isinstance(theirs, list) and takes_list
                if not theirs or not all(isinstance(name, str) for name in (theirs if several else [theirs])):
                    wanted = "a name in quotes" + (", or a list of them" if takes_list else "")
                    raise ValueError(f"{ours} takes {wanted}, not {shown(theirs)}")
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
        if self.cumulative and any(ours.endswith("error_rate") for ours in self.names):
            raise ValueError("running totals must be whole counts, so cumulative = true takes no error_rate")
        if self.axes and (len(set(self.axes)) < len(self.axes) or set(self.axes) - {"record", "basis", "intensity"}):
            raise ValueError('axes takes "record", "basis" and "intensity", each at most once')
        for prefix, (one, other) in product(
            (*in_each_basis(""), ""), (("detections", "correct"), ("errors", "error_rate"))
        ):
            if {prefix + one, prefix + other} <= self.names.keys():
                raise ValueError(f"names takes {prefix}{one} or {prefix}{other}, not both")
        return self
