"""One party's keys, and its memory of every block that it has hashed.

A block's row in the database decides what has happened to it, and its files follow:

1. Under the lock, its key (and the sender's ticket) is written and synced in `held/`, and then its row is committed.
2. Only after that does a ticket or receipt leave the store, or a ready key move to `ready/`, by one rename.

So after a kill, a file in `held/` without a row was never seen outside, and is erased. Any other is moved or erased
as its row says.
"""

import hashlib
import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from qkdpost.keystore.database import Database, Role
from qkdpost.keystore.entries import KeyEntry, KeyTotals
from qkdpost.keystore.messages import Keyless
from qkdpost.support.atomic import private_file, sync_folder
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

_COLUMNS = [field.name for field in fields(KeyEntry) if field.name != "path"]
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM blocks"
_PAGE = 500


class KeyStore(AbstractContextManager["KeyStore"]):
    """The key store in a folder, as a context manager. Opening it finishes whatever a kill interrupted.

    Use it from one thread.

    Args:
        folder: The store's folder.
        role: Only for KeyMaker and KeyMatcher, which create the store that they need.

    Raises:
        InputError: The folder holds no store.
        QkdpostError: Its database is damaged.

    Example:
        After the example of `match_keys`:

        >>> from qkdpost.amplify import KeyStore
        >>> with KeyStore("bob") as store:
        ...     entries, totals = list(store.entries()), store.totals()
        >>> totals.blocks
        {'ready': 1}
    """

    def __init__(self, folder: str | os.PathLike[str], role: Role | None = None) -> None:
        self.folder = Path(folder)
        self.database = Database(self.folder, role)
        try:
            self.recover()
            self.finish_exports()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the database."""
        self.database.close()

    def entries(self) -> Iterator[KeyEntry]:
        """List every block that had a ticket.

        Yields:
            Each KeyEntry, in the order of the tickets, which is the same on both sides.
        """
        place: tuple[int, str] = (-1, "")
        while page := self.select("WHERE (serial, id) > (?, ?) ORDER BY serial, id LIMIT ?", *place, _PAGE):
            yield from map(self.located, page)
            place = page[-1].serial, page[-1].id

    def totals(self) -> KeyTotals:
        """Add up the key that was really made, what it leaked, and the failure probabilities of all blocks.

        Returns:
            The KeyTotals.
        """
        keyless = self.keyless()
        blocks, bits = Counter[str](), Counter[str]()
        sums = Counter(key_bits=0, sifted_bits=0, leaked_bits=0, discarded_bits=0, estimated_blocks=0)
        eps_sec, eps_cor = keyless.eps_sec, keyless.eps_cor
        for entry in self.entries():
            blocks[entry.status] += 1
            bits[entry.status] += entry.bits
            eps_sec, eps_cor = eps_sec + entry.eps_sec, eps_cor + entry.eps_cor
            if entry.status not in ("pending", "failed", "withdrawn"):
                sums.update(key_bits=entry.bits, sifted_bits=entry.sifted_bits, leaked_bits=entry.leaked_bits)
                sums.update(discarded_bits=entry.discarded_bits, estimated_blocks=int(not entry.leakage_measured))
        blocks += Counter(no_key=keyless.blocks)
        return KeyTotals(dict(blocks), dict(bits), eps_sec=eps_sec, eps_cor=eps_cor, **sums)

    # The rest is for the two parties and for exports. What changes a row must be called under `database.locked()`.

    def select(self, clause: str, *values: object) -> list[KeyEntry]:
        entries = []
        for row in self.database.run(f"{_SELECT} {clause}", *values):
            named: dict[str, Any] = dict(zip(_COLUMNS, row, strict=True))
            named.update(path=None, leakage_measured=bool(named["leakage_measured"]))
            entries.append(KeyEntry(**named))
        return entries

    def find(self, result_id: str) -> KeyEntry | None:
        return next(iter(self.select("WHERE id = ?", result_id)), None)

    def keyless(self) -> Keyless:
        blocks, eps_sec, eps_cor = self.database.run(
            "SELECT total(blocks), total(eps_sec), total(eps_cor) FROM keyless"
        )[0]
        return Keyless(blocks=int(blocks), eps_sec=eps_sec, eps_cor=eps_cor)

    def earlier_use(self, fingerprints: Sequence[int], sender: str) -> KeyEntry | None:
        """A block that had one of these fingerprints. Failing on another sender's ticket has not used any bits."""
        for start in range(0, len(fingerprints), _PAGE):
            page = fingerprints[start : start + _PAGE]
            numbers = f"SELECT number FROM fingerprints WHERE fingerprint IN ({','.join('?' * len(page))})"
            for entry in self.select(f"WHERE number IN ({numbers})", *page):
                if entry.status != "failed" or entry.sender == sender:
                    return entry
        return None

    def add(self, entry: KeyEntry, fingerprints: Sequence[int], key: bytes | None, ticket: bytes | None = None) -> None:
        for data, suffix in ((key, "key"), (ticket, "ticket")):
            if data is not None:
                with private_file(self.database.held / f"{entry.name}.{suffix}") as file:
                    file.write(data)
        sync_folder(self.database.held)
        values = [*(getattr(entry, name) for name in _COLUMNS), key and hashlib.sha256(key).hexdigest()]
        run = self.database.run
        run(f"INSERT INTO blocks ({', '.join(_COLUMNS)}, key_checksum) VALUES ({','.join('?' * len(values))})", *values)
        number = self.database.value("SELECT last_insert_rowid()")
        for fingerprint in fingerprints:
            run("INSERT OR REPLACE INTO fingerprints VALUES (?, ?)", fingerprint, number)

    def update(self, entry: KeyEntry) -> None:
        """Save an entry's new status. A key that has failed or left has its checksum erased."""
        self.database.run(
            "UPDATE blocks SET status = ?, bits = ?, reason = ?, key_checksum = CASE WHEN ? THEN key_checksum END "
            "WHERE id = ?",
            *(entry.status, entry.bits, entry.reason, entry.status == "ready", entry.id),
        )

    def held_ticket(self, entry: KeyEntry) -> bytes:
        try:
            return (self.database.held / f"{entry.name}.ticket").read_bytes()
        except OSError as error:
            raise InputError(f"{error.filename}: the store's copy of the ticket is lost: {error.strerror}") from None

    def read_key(self, entry: KeyEntry) -> bytes | None:
        """A ready key, or None if it is no longer here. Raises InputError if its file has changed."""
        checksum = self.database.value("SELECT key_checksum FROM blocks WHERE id = ? AND status = 'ready'", entry.id)
        if not checksum or not (path := self.located(entry).path):
            return None
        if hashlib.sha256(key := path.read_bytes()).hexdigest() != checksum:
            raise InputError(
                f"{path}: is not the key that was made. Delete it, and that block's key on the other side."
            )
        return key

    def place_files(self, entry: KeyEntry) -> None:
        """Move or erase a block's files as its committed row says. Doing so twice, or twice at once, is harmless."""
        if entry.status == "pending":
            return
        held, ready = self.database.held / f"{entry.name}.key", self.database.ready / f"{entry.name}.key"
        held.with_suffix(".ticket").unlink(missing_ok=True)
        if entry.status == "ready":
            with suppress(FileNotFoundError):
                os.rename(held, ready)
                sync_folder(ready.parent)
        else:
            held.unlink(missing_ok=True)
            ready.unlink(missing_ok=True)

    def recover(self) -> None:
        """Finish what a killed process left in `held/`."""
        with self.database.locked():
            pending = {name for (name,) in self.database.run("SELECT name FROM blocks WHERE status = 'pending'")}
            for path in self.database.held.glob("block-*"):
                if path.stem in pending:
                    continue
                if entries := self.select("WHERE name = ?", path.stem):
                    self.place_files(entries[0])
                else:
                    path.unlink()

    def finish_exports(self, own: bytes | None = None) -> None:
        """Give each sealed export its name, drop each unsealed one, and erase the keys that have left.

        A draft that cannot be found may be on a drive that is not mounted, so it is looked for again next time. Only
        the process that was writing a draft, its `own`, knows that it never came to exist.
        """
        with self.database.locked():
            for name, final_name, sealed in self.database.run("SELECT draft, target, sealed FROM exports"):
                draft, target = Path(os.fsdecode(name)), Path(os.fsdecode(final_name))
                if _settle(draft, target, sealed=sealed) or name == own:
                    self.database.run("DELETE FROM exports WHERE draft = ?", name)
                elif sealed:
                    log.warning("%s: an export was interrupted, and ends when its folder is there again.", target)
            for path in self.database.ready.glob("block-*.key"):
                status = self.database.value("SELECT status FROM blocks WHERE name = ?", path.stem)
                if status in ("exported", "withdrawn"):
                    path.unlink(missing_ok=True)

    def located(self, entry: KeyEntry) -> KeyEntry:
        if entry.status != "ready":
            return entry
        self.place_files(entry)
        path = (self.database.ready / f"{entry.name}.key").absolute()
        return replace(entry, path=path) if path.exists() else replace(entry, status="taken")


def _settle(draft: Path, target: Path, *, sealed: bool) -> bool:
    """Name or erase an export's draft, and say whether that is known to be done."""
    if not sealed:
        with suppress(OSError):  # it may never have been possible to make
            draft.unlink()
            return True
        return False
    # The draft is the only copy of its keys. If its name was taken meanwhile, it goes beside that.
    if os.path.lexists(draft):
        os.rename(draft, draft.with_name(draft.stem[1:]) if os.path.lexists(target) else target)
    elif not os.path.lexists(target):
        return False
    sync_folder(target.parent)
    return True
