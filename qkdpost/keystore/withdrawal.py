"""Erasing keys that must not be used, as when figures from error correction arrive after a ticket was written."""

import os
from collections.abc import Iterator
from dataclasses import replace

from qkdpost.keystore.entries import KeyEntry
from qkdpost.keystore.leakage import BlockLeakage, bits_in
from qkdpost.keystore.selection import Blocks, selected
from qkdpost.keystore.store import KeyStore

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


def withdraw(store: KeyStore, entry: KeyEntry, reason: str) -> KeyEntry:
    """Erase a block's key if it is still in the store, and return the block as it then stands."""
    with store.database.locked():
        entry = store.located(store.find(entry.id) or entry)
        if entry.status in ("pending", "ready"):
            store.update(entry := replace(entry, status="withdrawn", bits=0, path=None, reason=reason))
    if entry.status == "withdrawn":
        store.place_files(entry)
    return entry


def withdraw_keys(store: str | os.PathLike[str], blocks: Blocks) -> list[KeyEntry]:
    """Erase some blocks' keys for good, as when they have leaked more than was charged. Do so on both sides.

    Args:
        store: The store's folder.
        blocks: The blocks' numbers, or a list such as "0-4,6" or "1@ca5f377b".

    Returns:
        A list of their KeyEntry. A key that had already left the store is still `exported` or `taken`.

    Raises:
        InputError: The folder holds no store, or `blocks` is ambiguous.

    Example:
        After the example of `match_keys`:

        >>> from qkdpost.amplify import withdraw_keys
        >>> [entry.status for entry in withdraw_keys("bob", [0])]
        ['withdrawn']
    """
    with KeyStore(store) as keys:
        chosen = selected(list(keys.entries()), blocks).entries
        return [withdraw(keys, key, "It was withdrawn on request.") for key in chosen]
