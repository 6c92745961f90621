"""Figures from error correction that arrive after a block's ticket was written."""

from collections.abc import Iterator

from qkdpost.keystore.entries import KeyEntry
from qkdpost.keystore.leakage import BlockLeakage, bits_in

_REMEDY = "So its key is too long."


def overstated_keys(
    block: int, row: BlockLeakage, own: KeyEntry | None, tested: KeyEntry | None
) -> Iterator[tuple[KeyEntry, str]]:
    """Each key that a block's row shows to be too long, and why: its own, or the one that its errors test."""
    if own and own.status not in ("failed", "withdrawn"):
        disclosed = own.leaked_bits - own.discarded_bits if row.leaked_bits is None else row.leaked_bits
        if (total := disclosed + bits_in(row.ranges(own.sifted_bits))) > own.leaked_bits:
            charged = f"its ticket charged only {own.leaked_bits:,}"
            yield own, f"Block {block} is now said to have leaked {total:,} bits, but {charged}. {_REMEDY}"
    if tested and tested.status not in ("failed", "withdrawn") and row.discarded:
        cause = f"block {block}, which is now said to have discarded bits"
        yield tested, f"Block {tested.block} is tested by the errors of {cause}. {_REMEDY}"
