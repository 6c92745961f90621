"""What the two parties say to each other. All of it is public, and only the sender's answers tell of the bits."""

import hashlib
from collections.abc import Iterator
from typing import Annotated, Literal

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from qkdpost.reconcile.cascade import MOST_PASSES
from qkdpost.reconcile.passes import Bits
from qkdpost.support.errors import InputError

SEED_BYTES = 16
MOST_CHECK_BITS = 1024
Seed = Annotated[bytes, Field(min_length=SEED_BYTES, max_length=SEED_BYTES)]


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")

    def encode(self) -> bytes:
        return bytes(msgpack.packb(self.model_dump()))


class Ask(_Message):
    """For the parities of some stretches."""

    kind: Literal["ask"] = "ask"
    bits: int
    seed: Seed
    """It shuffles every pass."""
    nodes: dict[Annotated[int, Field(ge=0, lt=MOST_PASSES)], bytes]
    """For each pass, its nodes as 32-bit numbers, lowest byte first."""


class Check(_Message):
    """For a hash that confirms the correction."""

    kind: Literal["check"] = "check"
    seed: Seed
    size: Annotated[int, Field(ge=1, le=MOST_CHECK_BITS)]


class End(_Message):
    """The receiver's last word, which needs no answer."""

    kind: Literal["end"] = "end"
    agreed: bool


_QUESTION: TypeAdapter[Ask | Check | End] = TypeAdapter(Annotated[Ask | Check | End, Field(discriminator="kind")])


def question_in(message: bytes) -> Ask | Check | End:
    """Raises InputError."""
    try:
        return _QUESTION.validate_python(msgpack.unpackb(message, strict_map_key=False))
    except (ValueError, TypeError):
        raise InputError("That is no message of a qkdpost Corrector.") from None


def check_rows(seed: bytes, size: int, length: int) -> Iterator[NDArray[np.uint8]]:
    """For each bit of the hash, which of a string's packed bits it is the parity of."""
    for row in range(size):
        yield np.frombuffer(hashlib.shake_128(seed + row.to_bytes(2)).digest(-(-length // 8)), np.uint8)


def check_hash(bits: Bits, seed: bytes, size: int) -> Bits:
    """The parities of random halves of the bits. Each differs for two different strings with the chance 1/2."""
    packed = np.packbits(bits)
    sums = (int(np.bitwise_xor.reduce(packed & row)) for row in check_rows(seed, size, len(bits)))
    return np.array([total.bit_count() % 2 for total in sums], np.uint8)
