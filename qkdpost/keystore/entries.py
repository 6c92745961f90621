"""What a key store says about its blocks. None of it is secret."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

KeyStatus = Literal["pending", "ready", "failed", "exported", "taken", "withdrawn"]


@dataclass(frozen=True)
class KeyEntry:
    """One block in a key store.

    Attributes:
        block: Its number.
        sifted_bits: Its length before hashing.
        discarded_bits: How many of those both parties gave up.
        leakage_measured: False if the leakage is an estimate.
        tag_bits: The length of the tag that compared the two sides' bits.
        eps_sec: The most probability that its key is not secret.
        eps_cor: The most probability that the two parties' keys differ unnoticed.
        sender: The id of the store that made its ticket.
        serial: That ticket's place among the sender's, from 0.
        previous_block: The block of the ticket before it, or None.

    Example:
        After the example of `KeyStore`:

        >>> entries[0].status, entries[0].path.exists()
        ('ready', True)
    """

    block: int
    id: str
    """The id of its result."""
    status: KeyStatus
    """`exported` and `taken` keys were ready: one left through an export, and the other's file was moved away."""
    bits: int
    """The length of its key, and 0 if it failed or was withdrawn."""
    path: Path | None
    """The key's file, while it is ready."""
    reason: str | None
    """Why it failed or was withdrawn."""
    sifted_bits: int
    leaked_bits: int
    """What error correction disclosed, and the discarded bits."""
    discarded_bits: int
    leakage_measured: bool
    tag_bits: int
    eps_sec: float
    eps_cor: float
    name: str
    """The name of its key, ticket and receipt files, which is the same on both sides."""
    ticket: str
    """Its ticket's checksum."""
    sender: str
    serial: int
    previous_block: int | None


@dataclass(frozen=True)
class KeyTotals:
    """Sums over a key store.

    Attributes:
        discarded_bits: The discarded ones alone.
        eps_cor: The same for correctness.

    Example:
        After the example of `KeyStore`:

        >>> totals.key_bits == result.secure_length
        True
    """

    blocks: dict[str, int]
    """The number of blocks of each status, and under `no_key` of those that had no ticket."""
    bits: dict[str, int]
    """The bits of key of each status."""
    key_bits: int
    """All key that both sides agreed on: ready, exported or taken."""
    sifted_bits: int
    """The sifted bits that this key came from."""
    leaked_bits: int
    """The leakage of those bits, with the discarded ones."""
    discarded_bits: int
    estimated_blocks: int
    """How many of those blocks' leakage is only an estimate."""
    eps_sec: float
    """The sum over all blocks, with or without key."""
    eps_cor: float


def file_name(block: int, ticket_checksum: str) -> str:
    return f"block-{block:06d}-{ticket_checksum[:12]}"


def named_blocks(blocks: Iterable[int]) -> str:
    """Such as "block 3" or "blocks 0-2, 5"."""
    runs: list[list[int]] = []
    for block in sorted(set(blocks)):
        if runs and block == runs[-1][1] + 1:
            runs[-1][1] = block
        else:
            runs.append([block, block])
    text = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
    return f"block {text}" if text.isdigit() else f"blocks {text}"
