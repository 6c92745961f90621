"""Handing out ready keys, once."""

import hashlib
import logging
import os
import secrets
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, Literal, get_args

from qkdpost.keystore.database import Database
from qkdpost.keystore.entries import KeyEntry, named_blocks
from qkdpost.keystore.selection import Blocks, exact_name, selected
from qkdpost.keystore.store import KeyStore
from qkdpost.support.atomic import private_file, sync_folder
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

ExportFormat = Literal["bytes", "hex"]
PIECE_BYTES = 32


@dataclass(frozen=True)
class Key:
    """A key that has left its store.

    Attributes:
        entry: Its KeyEntry.

    Example:
        After the example of `take_keys`:

        >>> name, piece = next(keys[0].pieces())
        >>> piece == keys[0].data[:32]
        True
    """

    entry: KeyEntry
    data: bytes = field(repr=False)
    """Its whole bytes. The last 0 to 7 bits are dropped, so that no padding passes for key."""

    def pieces(self) -> Iterator[tuple[str, bytes]]:
        """Cut the key into whole pieces of 256 bits.

        Yields:
            A UUID and 32 bytes. The UUID is the same on both sides, and follows from the ticket alone.
        """
        for number in range(len(self.data) // PIECE_BYTES):
            digest = hashlib.sha256(f"{self.entry.ticket}:{number}".encode()).digest()
            start = number * PIECE_BYTES
            yield str(uuid.UUID(bytes=digest[:16], version=4)), self.data[start : start + PIECE_BYTES]

    def _write(self, file: BinaryIO, form: ExportFormat) -> KeyEntry:
        """Returns its entry, with the number of bits that were written."""
        if form == "bytes":
            file.write(self.data)
            return replace(self.entry, bits=8 * len(self.data))
        file.writelines(f"{name} {piece.hex()}\n".encode() for name, piece in self.pieces())
        return replace(self.entry, bits=len(self.data) // PIECE_BYTES * PIECE_BYTES * 8)


def take_keys(store: str | os.PathLike[str], blocks: Blocks | None = None) -> Iterator[Key]:
    """Take the ready keys out of a store.

    Args:
        store: The store's folder.
        blocks: Only the keys of these blocks: their numbers, or a list such as "0-4,6" or "1@ca5f377b".

    Yields:
        Each Key. It is erased from the store just before it is yielded.

    Raises:
        InputError: There is no such store, `blocks` is ambiguous or has a pending key, or a key's file has changed.

    Example:
        After the example of `match_keys`:

        >>> from qkdpost.amplify import take_keys
        >>> keys = list(take_keys("bob"))
        >>> len(keys), list(take_keys("bob"))
        (1, [])
    """
    with KeyStore(store) as keys:
        for entry in _ready(keys, blocks):
            with keys.database.locked():
                key = _claim(keys, entry)
            if key:
                keys.place_files(key.entry)
                yield key


def export_keys(
    store: str | os.PathLike[str],
    output: str | os.PathLike[str] | BinaryIO,
    *,
    format: ExportFormat = "bytes",
    blocks: Blocks | None = None,
) -> list[KeyEntry]:
    """Move the ready keys out of a store, into a file or a stream.

    Through any kill, a key ends up in the file or stays ready. A stream may lose the key that was being written, and
    never repeats one.

    Args:
        store: The store's folder.
        output: The path of a new private file, or an open binary stream. With no key ready, no file is made.
        format: "bytes" for the keys end to end, or "hex" for lines of an identifier and 256 bits.
        blocks: Only the keys of these blocks: their numbers, or a list such as "0-4,6" or "1@ca5f377b".

    Returns:
        A list of KeyEntry in the order written, each with the `bits` that were written.

    Raises:
        InputError: The file exists or cannot be made, or the format is unknown. Also as `take_keys` does.

    Example:
        After the example of `match_keys`:

        >>> from qkdpost.amplify import export_keys
        >>> [entry.block for entry in export_keys("bob", "keys.bin")]
        [0]
    """
    if format not in get_args(ExportFormat):
        raise InputError('format must be "bytes" or "hex"')
    if isinstance(output, str | os.PathLike):
        with KeyStore(store) as keys:
            return _to_file(keys, Path(output), format, blocks)
    written = []
    for key in take_keys(store, blocks):
        written.append(key._write(output, format))
        output.flush()
    return written


def _to_file(keys: KeyStore, output: Path, form: ExportFormat, blocks: Blocks | None) -> list[KeyEntry]:
    """The store notes the draft before it exists, and seals it in the transaction that gives up the keys."""
    target = output.absolute()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    names, database = (os.fsencode(draft), os.fsencode(target)), keys.database
    try:
        with _locked_with_note(database, names):
            if os.path.lexists(target):
                raise InputError(f"{output}: already exists, and will not be overwritten. Choose another name.")
            with private_file(draft) as file:
                claimed = (_claim(keys, entry) for entry in _ready(keys, blocks))
                written = [key._write(file, form) for key in claimed if key]
            sync_folder(target.parent)
            database.run("UPDATE exports SET sealed = ? WHERE draft = ?", bool(written), names[0])
    except OSError as error:
        raise InputError(f"{output}: cannot be written, so no key left the store: {error.strerror or error}") from None
    finally:
        keys.finish_exports(own=names[0])
    return written


@contextmanager
def _locked_with_note(database: Database, names: tuple[bytes, bytes]) -> Iterator[None]:
    """Hold the lock, with a committed note of the draft. Another process may drop the note before the lock is won."""
    while True:
        database.run("INSERT OR IGNORE INTO exports VALUES (?, ?, 0)", *names)
        with database.locked():
            if database.value("SELECT 1 FROM exports WHERE draft = ?", names[0]):
                yield
                return


def _ready(keys: KeyStore, blocks: Blocks | None) -> list[KeyEntry]:
    if blocks is None:
        return keys.select("WHERE status = 'ready' ORDER BY serial")
    chosen = selected(list(keys.entries()), blocks)
    # Leaving one out would shift all later bytes against the other side's.
    if pending := [entry.block for entry in chosen.entries if entry.status == "pending"]:
        raise InputError(f"No receipt yet for {named_blocks(pending)}, so nothing was exported.")
    for entry in chosen.exact:
        if entry.status not in ("ready", "failed"):  # a failed block has no key on either side
            raise InputError(f"The key {exact_name(entry)} is already {entry.status}, so nothing was exported.")
    if gone := [entry.block for entry in chosen.entries if entry.status not in ("ready", "failed")]:
        log.warning("The key of %s has already left this store, and is not exported again.", named_blocks(gone))
    return [entry for entry in chosen.entries if entry.status == "ready"]


def _claim(keys: KeyStore, entry: KeyEntry) -> Key | None:
    """Under the lock, mark a key as exported, unless it has gone meanwhile."""
    if (data := keys.read_key(entry)) is None:
        return None
    keys.update(exported := replace(entry, status="exported"))
    return Key(exported, data[: entry.bits // 8])
