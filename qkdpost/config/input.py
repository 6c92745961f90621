"""[input]: how to read a file that is not in the native layout."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from qkdpost.config.protocol import BASES, MOST_INTENSITIES
from qkdpost.support.text import plain_name
from qkdpost.support.validation import Section, Whole, nearest, shown

COUNTERS = ("detections", "correct", "errors", "sent")
PER_BASIS = tuple(f"{basis}.{counter}" for basis in BASES for counter in COUNTERS)
PER_RECORD = ("seq", "time", "leaked_bits", "source")
UNSIFTED = ("alice_basis", "bob_basis", "alice_bit", "bob_bit")
NAMES = (*PER_BASIS, *COUNTERS, *PER_RECORD, "record", "basis", "intensity", "error", "count", *UNSIFTED)
"""Our names for what a file holds: the keys of [input.names]."""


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


class Input(Section):
    """What a lab's file does not say about itself."""

    path: str | None = None
    """The group or table, where the file has several."""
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
    decimal: Literal[".", ","] | None = None
    """The decimal mark of a text table in which no number shows it."""
    missing_rows: Literal["refuse", "zero"] = "refuse"
    """With "zero", a row that a long table leaves out counts nothing."""
    ignore: list[str] = Field(default_factory=list)
    """Columns or datasets to leave out, though their names are like ours."""
    names: dict[str, str | list[str]] = Field(default_factory=dict)
    """Our name = theirs: a dataset, a column, or a list with a column for each intensity."""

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
                    hint = (
                        f"Did you mean {match!r}?"
                        if match
                        else "Write our name on the left, and the file's on the right."
                    )
                    raise ValueError(f"unknown name {shown(ours)}. {hint}")
                if ours in names:
                    raise ValueError(f"{ours} is given twice")
                several = isinstance(theirs, list) and ours in PER_BASIS
                if not theirs or not all(isinstance(name, str) for name in (theirs if several else [theirs])):
                    wanted = "a name in quotes" + (", or a list of them" if ours in PER_BASIS else "")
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
        for prefix in ("X.", "Z.", ""):
            if {f"{prefix}detections", f"{prefix}correct"} <= self.names.keys():
                raise ValueError(f"names takes {prefix}detections or {prefix}correct, not both")
        return self
