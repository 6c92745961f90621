"""Tickets and receipts: all that crosses the channel, and all of it public.

Each is one line of JSON. It opens with its kind, its format and the SHA-256 of the bytes that follow, so damage on the
way is found before it can turn into unequal keys. The checksum is no signature: the channel must be authenticated.
"""

import hashlib
import operator
import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from qkdpost.model import Result
from qkdpost.support.errors import InputError, later_format
from qkdpost.support.validation import describe

MESSAGE_FORMAT = 1
HEADING_BYTES = 512
Kind = Literal["ticket", "receipt"]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**62)]
Digest = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]

_OPENING = re.compile(rb'\{"qkdpost":"(ticket|receipt)","format":(\d{1,9}),')
_ENVELOPE = re.compile(_OPENING.pattern + rb'"sha256":"([0-9a-f]{64})",')
_HEADING = re.compile(
    _ENVELOPE.pattern
    + rb'"sender":"([0-9a-f]{32})","block":(\d{1,18}),"id":"([0-9a-f]{64})"'
    + rb'(?:,"serial":(\d{1,18}),"previous_block":(?:null|(\d{1,18})))?'
)


class Heading(NamedTuple):
    """What a message's first bytes claim, before its checksum is tested."""

    kind: str
    checksum: str
    sender: str
    block: int
    id: str
    serial: int
    previous_block: int | None


def read_heading(data: bytes) -> Heading | None:
    """The heading that some bytes start with, if they do."""
    if not (match := _HEADING.match(data)):
        return None
    kind, _, checksum, sender, block, identity, serial, previous = (part.decode() for part in match.groups(b""))
    return Heading(kind, checksum, sender, int(block), identity, int(serial or 0), int(previous) if previous else None)


class Keyless(BaseModel):
    """Totals over blocks that gave no key. Their failure probabilities count all the same."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    blocks: Count = 0
    eps_sec: Annotated[float, Field(ge=0)] = 0.0
    eps_cor: Annotated[float, Field(ge=0)] = 0.0


class Partner(BaseModel):
    """Under key_basis = "both", the other basis's half of a block. The tag covers its bits too."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    result: Result
    discarded: list[tuple[Count, Count]]


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64", defer_build=True)

    sender: Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
    """The random name of the sender's store."""
    block: Count
    id: Digest
    """The id of the block's result."""

    def encode(self) -> tuple[bytes, str]:
        """The message's bytes, and their checksum."""
        body = self.model_dump_json().encode()[1:]
        checksum, kind = hashlib.sha256(body).hexdigest(), type(self).__name__.lower()
        envelope = f'{{"qkdpost":"{kind}","format":{MESSAGE_FORMAT},"sha256":"{checksum}",'
        return b"".join([envelope.encode(), body, b"\n"]), checksum

    @classmethod
    def decode(cls, data: bytes, origin: object) -> tuple[Self, str]:
        """A message and its checksum, or an InputError that names its origin."""
        kind, opening, envelope = cls.__name__.lower(), _OPENING.match(data), _ENVELOPE.match(data)
        if opening and int(opening[2]) != MESSAGE_FORMAT:
            raise later_format(origin, kind, int(opening[2]))
        if not envelope or hashlib.sha256(data[envelope.end() :].rstrip()).hexdigest() != envelope[3].decode():
            raise InputError(f"{origin}: this {kind} is truncated or damaged. Carry it over again, byte for byte.")
        try:
            message = cls.model_validate_json(data)
        except ValidationError as error:
            raise InputError(f"{origin}: is not a {kind} that this qkdpost reads: {describe(error)}") from None
        heading = read_heading(data)
        if not heading or heading[2:5] != (message.sender, message.block, message.id):
            raise InputError(f"{origin}: this {kind} was not written by qkdpost.")
        return message, heading.checksum


class Ticket(_Message):
    """All that the receiver needs to check a block and to make its key. Bits are packed, then in base64."""

    serial: Count
    """The number of tickets that this sender made before."""
    previous_block: Count | None
    """The block of the last of those, so that a missing ticket can be named."""
    bits: Count
    """The length of the key."""
    leaked_bits: Count | None
    """What error correction disclosed, or null where the result's own figure stands."""
    discarded: list[tuple[Count, Count]]
    """The first and last bit of each range that both sides set to zero."""
    keyless: Keyless
    """The sender's blocks so far that had no ticket."""
    result: Result
    partner: Annotated[Partner | None, Field(exclude_if=operator.not_)] = None
    tag: bytes
    tag_seed: bytes
    seed: bytes


class Receipt(_Message):
    """The receiver's verdict on one ticket."""

    ticket: Digest
    """That ticket's checksum."""
    matched: Annotated[bool, Field(strict=True)]
    reason: str | None
    """Why the block failed."""
