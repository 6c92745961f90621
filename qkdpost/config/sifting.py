"""[sifting]: how time tags become sifted bits."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from qkdpost.config.protocol import BASES, Protocol
from qkdpost.config.receiver import Receiver
from qkdpost.config.tags import TagFormat
from qkdpost.support.validation import Number, Section, Whole

Channel = Annotated[int, Field(ge=-(2**15), lt=2**15), Whole]
Delay = Annotated[Number, Field(ge=-1e7, le=1e7)]
Byte = Annotated[int, Field(ge=0, le=255), Whole]


class Channels(Section):
    """The tagger's channels for each basis: that of the bit 0, and that of 1."""

    X: tuple[Channel, Channel]
    Z: tuple[Channel, Channel]

    @model_validator(mode="after")
    def _two_or_four(self) -> Self:
        if len({*self.X, *self.Z}) != 4 and not (self.switched and self.X[0] != self.X[1]):
            raise ValueError("give four different channels, or for an active receiver the same two in both bases")
        return self

    @property
    def switched(self) -> bool:
        """Whether both bases have the same channels, so that a click does not tell its basis."""
        return set(self.X) == set(self.Z)


class Delays(Section):
    """By how many picoseconds each of those channels is late."""

    X: tuple[Delay, Delay]
    Z: tuple[Delay, Delay]


class Codes(Section):
    """The byte that stands for each pulse: for each intensity in turn, [bit 0, bit 1]. With three states, the test
    basis has only the first."""

    X: list[Annotated[list[Byte], Field(min_length=1, max_length=2)]]
    Z: list[Annotated[list[Byte], Field(min_length=1, max_length=2)]]

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        codes = [code for pair in (*self.X, *self.Z) for code in pair]
        if twice := [code for code in codes if codes.count(code) > 1]:
            raise ValueError(f"the byte {twice[0]} stands for two different pulses")
        return self


class Sync(Section):
    """A channel with a tag at pulse 0, and at every so many pulses after it."""

    channel: Channel
    every: Annotated[int, Field(ge=1, le=10**10), Whole]


class Sifting(Section):
    """The sender's clock, and the receiver's gates and channels."""

    period_ps: Annotated[Number, Field(ge=10, le=1e9)]
    """The sender's nominal period."""
    gate_ps: Annotated[Number, Field(gt=0)]
    """The gate's full width."""
    hold_off_ns: Annotated[Number, Field(ge=0, le=1e6)]
    """A pulse is dropped if any detector clicked this shortly before its gate opened. It must outlast the detectors'
    dead time and afterpulses."""
    dead_time: Literal["charged", "shared", "ignored"] = "charged"
    """Whether the hold-off is paid for, is enforced by the hardware for all detectors together, or is left unpaid."""
    channels: Channels
    delays_ps: Delays | None = None
    """Without them, they are measured."""
    preamble_pulses: Annotated[int, Field(ge=0, le=10**12), Whole] | None = None
    """The first pulses are published to find the offset, and never count."""
    sync: Sync | None = None
    """In place of the preamble."""
    codes: Codes | None = None
    """Without them, a pulse's byte is 4 × its intensity's index + 2 × its basis (X 0, Z 1) + its bit."""
    pattern_repeats: StrictBool = False
    """The sender plays its pattern again and again. That is for demonstrations: no key store takes the results."""
    tags: TagFormat = Field(default_factory=TagFormat)
    """What a file of tags does not say about itself."""

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.gate_ps > self.period_ps:
            raise ValueError(
                f"gate_ps ({self.gate_ps:g}) exceeds period_ps ({self.period_ps:g}), so gates would overlap"
            )
        channels, delays = self.channels, self.delays_ps
        if self.sync and self.sync.channel in (*channels.X, *channels.Z):
            raise ValueError(f"channel {self.sync.channel} cannot be both the sync channel and a detector's")
        if delays and len({*zip((*channels.X, *channels.Z), (*delays.X, *delays.Z), strict=True)}) > len(
            {*channels.X, *channels.Z}
        ):
            raise ValueError("delays_ps gives one channel two different delays")
        return self


def check_for_sifting(sifting: Sifting, protocol: Protocol, receiver: Receiver | None) -> None:
    """Raise a ValueError unless these sections say all that sifting needs, and agree."""
    if not (sifting.preamble_pulses or sifting.sync):
        raise ValueError("[sifting] needs preamble_pulses or sync to find pulse 0, such as preamble_pulses = 1_000_000")
    if sifting.channels.switched and receiver and receiver.passive:
        raise ValueError("a passive receiver has four detectors, but [sifting] channels has only two")
    for basis in BASES:
        bits = 1 if protocol.states == 3 and basis == protocol.test_basis else 2
        rows = getattr(sifting.codes, basis) if sifting.codes else None
        if rows is not None and (len(rows) != protocol.size or min(map(len, rows)) < bits):
            form = "[bit 0, bit 1]" if bits == 2 else "[bit 0]"
            raise ValueError(f"[sifting] codes.{basis} must have {form} for each of the {protocol.size} intensities")
