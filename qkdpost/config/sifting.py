"""[sifting]: how time tags become sifted bits."""

from typing import Annotated, Literal

from pydantic import Field

from qkdpost.config.tags import TagFormat
from qkdpost.support.validation import Number, Section, Whole

Channel = Annotated[int, Field(ge=-(2**15), lt=2**15), Whole]


class Channels(Section):
    """The tagger's channels for each basis: that of the bit 0, and that of 1."""

    X: tuple[Channel, Channel]
    Z: tuple[Channel, Channel]


class Delays(Section):
    """By how many picoseconds each of those channels is late."""

    X: tuple[Number, Number]
    Z: tuple[Number, Number]


class Sync(Section):
    """A channel with a tag at pulse 0, and at every so many pulses after it."""

    channel: Channel
    every: Annotated[int, Field(ge=1), Whole]


class Sifting(Section):
    """The sender's clock, and the receiver's gates and channels."""

    period_ps: Annotated[Number, Field(gt=0)]
    """The sender's nominal period."""
    gate_ps: Annotated[Number, Field(gt=0)]
    """The gate's full width."""
    hold_off_ns: Annotated[Number, Field(ge=0)]
    """A pulse is dropped if any detector clicked this shortly before its gate opened."""
    dead_time: Literal["charged", "shared", "ignored"] = "charged"
    """Whether the hold-off is paid for, is enforced by the hardware for all detectors together, or is left unpaid."""
    channels: Channels
    delays_ps: Delays | None = None
    """Without them, they are measured."""
    preamble_pulses: Annotated[int, Field(ge=0), Whole] | None = None
    """The first pulses are published to find the offset, and never count."""
    sync: Sync | None = None
    """In place of the preamble."""
    tags: TagFormat = Field(default_factory=TagFormat)
    """What a file of tags does not say about itself."""
