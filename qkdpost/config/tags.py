"""[sifting.tags]: how to read a file of time tags."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from qkdpost.support.errors import shown
from qkdpost.support.validation import Number, Section, Whole, plain

UNITS_PS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6, "ms": 1e9, "s": 1e12}
Channel = Annotated[int, Field(ge=-(2**15), lt=2**15), Whole]
Bit = Annotated[int, Field(ge=0, le=63), Whole]


def _unit(value: Any) -> Any:
    value = plain(value)
    if not (value in UNITS_PS if isinstance(value, str) else type(value) in (int, float) and 1e-3 <= value <= 1e12):
        names = ", ".join(f'"{name}"' for name in UNITS_PS)
        raise ValueError(f"{shown(value)} is not one of {names}, nor the picoseconds in one count, such as 78.125")
    return value


class BitField(Section):
    """Where a binary record has one whole number."""

    offset: Annotated[int, Field(ge=0), Whole] = 0
    """The bytes before its word."""
    size: Annotated[int, Field(ge=1, le=8), Whole]
    """The bytes in its word."""
    bits: tuple[Bit, Bit] | None = None
    """Its lowest and highest bit in the word, where 0 is the least significant. By default, the whole word."""
    signed: StrictBool = False
    """Whether it is in two's complement."""

    @model_validator(mode="after")
    def _within_the_word(self) -> Self:
        if self.bits and not self.bits[0] <= self.bits[1] < 8 * self.size:
            raise ValueError(f"bits is [lowest, highest], from 0 to {8 * self.size - 1} in a word of {self.size} bytes")
        return self


class Binary(Section):
    """A file of records that all have one size."""

    record_bytes: Annotated[int, Field(ge=1, le=256), Whole]
    """The size of a record."""
    header_bytes: Annotated[int, Field(ge=0), Whole] = 0
    """What to pass over at the start of each file."""
    byte_order: Literal["little", "big"] = "little"
    """That of every word."""
    time: BitField
    """In counts of [sifting.tags] unit."""
    channel: BitField | None = None
    """It may be left out where each channel has its own files."""
    lost: BitField | None = None
    """A flag that is not 0 in a record before which the tagger has lost tags. That record is no click."""

    @model_validator(mode="after")
    def _within_the_record(self) -> Self:
        for name in ("time", "channel", "lost"):
            if (field := getattr(self, name)) and field.offset + field.size > self.record_bytes:
                raise ValueError(f"{name} ends at byte {field.offset + field.size}, past record_bytes")
        return self


class TagFormat(Section):
    """What a file of tags does not say about itself."""

    format: Literal["swabian", "id900"] | None = None
    """A tagger's file that its content does not show: Swabian's Dump, or the timestamps of an ID900 or ID1000."""
    binary: Binary | None = None
    """In place of format: the layout of any other binary file."""
    time: str | None = None
    """The column of times, if it is not called time."""
    channel: str | None = None
    """The column of channels, if it is not called channel."""
    event_type: str | Literal[False] | None = None
    """A column of Swabian's event types, which mark overflows. With false, a column that is named like one is not."""
    unit: Annotated[str | float, BeforeValidator(_unit)] | None = None
    """"fs", "ps", "ns", "us", "ms", "s", or the picoseconds in one count. Only whole picoseconds in a column called
    time, and a tagger's own file, need none."""
    files: dict[str, Channel] = Field(default_factory=dict, max_length=64)
    """Where each channel has its own files: a pattern for their names = the channel, as in { "*_C1.bin" = 1 }."""
    columns: dict[str, Channel] = Field(default_factory=dict, max_length=64)
    """Where each channel has its own array of times: its name = the channel."""
    reference_period_ps: Annotated[Number, Field(ge=1, le=1e13)] | None = None
    """For id900 files with a reference index: the time between two reference events."""
    counter_bits: Annotated[int, Field(ge=8, le=63), Whole] | None = None
    """The width at which the time wraps around."""
    unsorted_ns: Annotated[Number, Field(ge=0, le=1e9)] = 1000.0
    """How much earlier a tag may be than one that is written before it."""
    duplicates: Literal["refuse", "drop"] = "refuse"
    """What to do with a tag that has the time and the channel of another."""

    @property
    def unit_ps(self) -> float | None:
        return UNITS_PS[self.unit] if isinstance(self.unit, str) else self.unit

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        of_tables = ("time", "channel", "event_type", "columns")
        excluded = {
            "format": ("binary", "unit", "counter_bits", *of_tables),
            "binary": of_tables,
            "files": ("columns", "channel", "event_type", "counter_bits"),
            "columns": ("time", "channel", "event_type", "counter_bits"),
        }
        for key, others in excluded.items():
            for other in others:
                if getattr(self, key) and getattr(self, other):
                    raise ValueError(f"{other} cannot go with {key}")
        if self.unit is None and (self.binary or self.columns or self.time not in (None, "time")):
            raise ValueError(
                'unit is missing, and is never guessed. Give "ps", "ns", "s" or the picoseconds in a count'
            )
        if self.reference_period_ps and self.format != "id900":
            raise ValueError('reference_period_ps goes with format = "id900"')
        if self.files and (self.format == "swabian" or (self.binary and self.binary.channel)):
            raise ValueError("files cannot go with records that have a channel of their own")
        if not self.files and (self.format == "id900" or (self.binary and not self.binary.channel)):
            raise ValueError('these records have no channel, so give each file\'s, as in files = { "*_C1.bin" = 1 }')
        if len(set(self.columns.values())) < len(self.columns):
            raise ValueError("columns gives one channel twice")
        return self
