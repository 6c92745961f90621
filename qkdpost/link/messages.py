"""All that crosses the link. None of it is secret: docs/link.md says what each message discloses."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from qkdpost.keystore.database import Role

WIRE_FORMAT = 1
Number = Annotated[int, Field(ge=0, lt=2**62)]
Text = Annotated[str, Field(max_length=4000)]
Integers = NDArray[np.int64]


class Broken(Exception):
    """A message was altered, lost or out of turn. The blocks in flight are dropped, and the ends meet afresh."""


class Said(NamedTuple):
    """A message's bytes, and its tag with the number of the key that made it."""

    kind: str
    body: bytes
    key: int = 0
    tag: bytes = b""


class _Packed(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")

    def encode(self) -> bytes:
        return bytes(msgpack.packb(self.model_dump()))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        try:
            return cls.model_validate(msgpack.unpackb(data))
        except (ValueError, TypeError):
            raise Broken("a message was malformed") from None


class Envelope(_Packed):
    """One frame. Its own fields only route it: what they say is in the transcript that a tag covers."""

    format: int = WIRE_FORMAT
    role: Role
    meeting: Annotated[bytes, Field(max_length=16)]
    """The receiver's random name for this connection."""
    seq: Number
    topic: Annotated[int, Field(ge=-8, lt=2**62)]
    """A block's number, or one of the negative topics of `meeting`."""
    kind: Annotated[str, Field(max_length=20)]
    body: bytes = b""
    key: Number = 0
    tag: Annotated[bytes, Field(max_length=16)] = b""


class Message(_Packed):
    """A tagged one authenticates itself and all of its conversation before it."""

    tagged: ClassVar[bool] = False

    @classmethod
    def kind(cls) -> str:
        return cls.__name__.lower()


class Hello(Message):
    """The receiver opens every meeting with this."""

    settings: dict[str, Any]
    next_block: Number
    spent: Number
    """How many of the other end's one-time keys are known to be used."""


class Welcome(Hello):
    """The sender's answer."""

    nonce: bytes
    store: Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
    run: Annotated[str, Field(pattern="^[\\w-]{1,100}$")]
    """A random name for the sender's input."""
    pulses: Number
    """How many it has by now."""
    resume: Number
    """The pulses before this one are used."""
    pending: list[Text]
    """The checksums of the tickets that have had no receipt."""


class Stop(Message):
    """One end cannot go on."""

    reason: Text


class Goodbye(Message):
    """The receiver's input has ended. The sender answers in kind."""


class Publish(Message):
    """Asks for some pulses, to find the receiver's place in the pattern. They never count."""

    tagged = True
    first: Number
    stop: Number


class Published(Message):
    tagged = True
    symbols: bytes


class Ping(Message):
    """It shows the other end whether it has missed the last message."""

    pulses: Number = 0
    """How many the sender has by now."""


class Stretch(_Packed):
    """A `sifting.messages.Announcement`."""

    edges: bytes
    live: bytes
    pulses: bytes
    bases: bytes


class Announce(Message):
    """Which pulses of a block the receiver detected, and in which basis."""

    tagged = True
    stretches: Annotated[list[Stretch], Field(min_length=1)]


class Reveal(Message):
    """For each stretch: the bases, intensities and test bits of its detections, and its pulses sent."""

    symbols: list[bytes]
    sent: list[bytes]


class Measured(Message):
    """For each stretch: the receiver's test bits, and how many key detections were followed."""

    bits: list[bytes]
    followed: list[bytes]


class Parities(Message):
    """A message of error correction, either way."""

    data: bytes


class Corrected(Message):
    """For each basis that gives key: which bits were wrong, and the length that the receiver finds."""

    wrong: list[bytes]
    lengths: list[Number]


class NoKey(Message):
    """The block ends here."""


class Tickets(Message):
    """A ticket for each key, as `keys` has them, and which one-time keys the first one's first bytes become."""

    tagged = True
    tickets: Annotated[list[bytes], Field(min_length=1, max_length=2)]
    first_keys: list[Number]
    new_keys: list[Number]


class Receipts(Message):
    """For each ticket's checksum: None if the receiver has its key, and otherwise why not."""

    tagged = True
    failures: dict[Text, Text | None]


_WIDTHS: tuple[Literal[1, 2, 4, 8], ...] = 1, 2, 4, 8


def packed_counts(values: NDArray[Any]) -> bytes:
    """Numbers that are not negative, each in as few bytes as the largest needs. The first byte says how many."""
    width = next(width for width in _WIDTHS if int(values.max(initial=0)) < 256**width)
    return bytes([width]) + values.astype(f"<u{width}").tobytes()


def unpacked_counts(data: bytes, *shape: int) -> Integers:
    """The inverse of `packed_counts`. Raises Broken unless they have the shape, in which −1 stands for any size."""
    try:
        values = np.frombuffer(data, f"<u{data[0]}", offset=1).astype(np.int64).reshape(shape or -1)
    except (ValueError, TypeError, IndexError):
        raise Broken("a message's numbers did not fit its block") from None
    if values.size and not 0 <= values.min() <= values.max() < 2**62 // values.size:
        raise Broken("a message's numbers were out of range")
    return values


def packed_places(places: Integers, first: int) -> bytes:
    """Rising numbers from `first` on, by their steps."""
    return packed_counts(np.diff(places.ravel(), prepend=first))


def unpacked_places(data: bytes, first: int) -> Integers:
    return np.asarray(first + unpacked_counts(data).cumsum())
