"""The one-time keys that authenticate the link. Each is erased from the disk before it is used.

They are numbered for each end's tags, and used in that order. The first come from the secret, and later ones from the
link's own output. They are kept beside the secret and not in the key store, so that a new store cannot use them again.
The same file remembers how much of each input is used, for the same reason.
"""

import secrets
from pathlib import Path
from typing import NamedTuple

from qkdpost.keystore.database import Database, Role
from qkdpost.link.attached import attach
from qkdpost.link.secret import KEY_BYTES, STOCK, Secret
from qkdpost.support.errors import ConfigError

ROLES: tuple[Role, Role] = "sender", "receiver"
NEW_SECRET = "Make a new secret with `qkdpost link --new-secret FILE`, and give it to both ends."
_LAST_KEYS = 8
"""So many are never used, so that nothing that the other end does can use up the secret."""
_TABLES = (
    "secrets (name BLOB PRIMARY KEY, in_use INTEGER NOT NULL)",
    "ends (role TEXT PRIMARY KEY, made INTEGER NOT NULL, spent INTEGER NOT NULL)",
    # `ticket` names the block that gave a key, for as long as only one end is known to have it.
    "keys (role TEXT, number INTEGER, key BLOB NOT NULL, ticket TEXT, PRIMARY KEY (role, number)) WITHOUT ROWID",
    # An input is known by the hash of what it has from `start` on. It is used up to `used`.
    "runs (fingerprint BLOB PRIMARY KEY, start INTEGER NOT NULL, name TEXT NOT NULL, used INTEGER NOT NULL)",
)


class SecretRunsLow(ConfigError):
    """To go on would use up the one-time keys."""


class Refill(NamedTuple):
    """New one-time keys for one end's tags."""

    role: Role
    first: int
    keys: int


class Keyring:
    """One end's copy. What is not said to take the lock must be called under `database.locked()`."""

    def __init__(self, database: Database, secret: Secret, path: Path, owner: Role, patience: int) -> None:
        """It gives no more keys after `patience` in a row have led to no secret key."""
        self._database, self._run, self._value = database, database.run, database.value
        self.path, self._patience = path, patience
        self.wasted = 0
        """How many this process has used since a block last gave key."""
        attach(database, path, "ring", _TABLES)
        with database.locked():
            in_use = self._value("SELECT in_use FROM secrets WHERE name = ?", secret.name)
            if in_use == 0:
                raise ConfigError(f"{path}: the secret beside it was used before, and then replaced. {NEW_SECRET}")
            if in_use is None and owner in secret.used_by:
                raise ConfigError(
                    f"{path}: is missing or replaced. It records which parts of the secret are used, and must move "
                    f"with it. Put it back. Or else: {NEW_SECRET}"
                )
            if in_use is None:
                self._start_with(secret)

    def _start_with(self, secret: Secret) -> None:
        self._run("UPDATE secrets SET in_use = 0")
        self._run("INSERT INTO secrets VALUES (?, 1)", secret.name)
        self._run("DELETE FROM keys")
        for role, keys in secret.one_time_keys.items():
            self._run("REPLACE INTO ends VALUES (?, 0, 0)", role)
            self.add([Refill(role, 0, len(keys))], b"".join(keys), None)

    def stock(self, role: Role) -> int:
        """How many keys both ends have left for one's tags, as far as this one knows."""
        return int(self._value("SELECT count(*) FROM keys WHERE role = ? AND ticket IS NULL", role))

    def spent(self, role: Role) -> int:
        """The number after that of the last key that was used for one end's tags."""
        return int(self._value("SELECT spent FROM ends WHERE role = ?", role))

    def take(self, role: Role) -> tuple[int, bytes]:
        """The next key for a tag of this end's own, with its number. It takes the lock."""
        with self._database.locked():
            if self.stock(role) <= _LAST_KEYS:
                raise SecretRunsLow(f"The link's one-time keys are nearly used up. {NEW_SECRET}")
            number = self._value("SELECT min(number) FROM keys WHERE role = ? AND ticket IS NULL", role)
            return number, self._spend(role, number)

    def take_for_checking(self, role: Role, number: int) -> bytes | None:
        """The key that the other end says it used, or None if there is no such key. It takes the lock.

        The key is spent even if the tag proves false, so that a forger has one guess. Earlier keys went into tags that
        never arrived. Only a true tag shows that, so `pass_over` erases those.
        """
        with self._database.locked():
            known = self._value("SELECT 1 FROM keys WHERE role = ? AND number = ? AND ticket IS NULL", role, number)
            return self._spend(role, number, count=False) if known else None

    def pass_over(self, role: Role, number: int) -> None:
        """After a true tag: erase the keys before that one's. It takes the lock."""
        with self._database.locked():
            self._run("DELETE FROM keys WHERE role = ? AND number < ? AND ticket IS NULL", role, number)
            self._run("UPDATE ends SET spent = max(spent, ?) WHERE role = ?", number + 1, role)

    def _spend(self, role: Role, number: int, *, count: bool = True) -> bytes:
        if self.wasted >= self._patience:
            raise SecretRunsLow(
                f"The last {self.wasted:,} one-time keys gave no secret key, so the link stops before its secret is "
                "used up. Its connection or its light keeps breaking. Mend that, and start both ends again."
            )
        self.wasted += 1
        key: bytes = self._value("SELECT key FROM keys WHERE role = ? AND number = ?", role, number)
        self._run("DELETE FROM keys WHERE role = ? AND number = ?", role, number)
        self._run("UPDATE ends SET spent = max(spent, ?) WHERE role = ?", (number + 1) * count, role)
        return key

    def wanted(self, most_bytes: int) -> list[Refill]:
        """What brings both stocks back to their first size, in proportion if so many bytes are too few for that."""
        count = "SELECT count(*) FROM keys WHERE role = ?"
        lacking = {role: max(0, STOCK[role] - self._value(count, role)) for role in ROLES}
        total, most = max(sum(lacking.values()), 1), max(most_bytes, 0) // KEY_BYTES
        made = dict(self._run("SELECT role, made FROM ends"))
        return [Refill(role, made[role], min(keys, keys * most // total)) for role, keys in lacking.items()]

    def add(self, refills: list[Refill], data: bytes, ticket: str | None) -> int:
        """Cut keys from the start of some bytes, and return how many bytes that took. They wait for any `ticket`."""
        taken = 0
        for role, first, keys in refills:
            for number in range(first, first + keys):
                self._run("INSERT INTO keys VALUES (?, ?, ?, ?)", role, number, data[taken : taken + KEY_BYTES], ticket)
                taken += KEY_BYTES
            self._run("UPDATE ends SET made = max(made, ?) WHERE role = ?", first + keys, role)
        return taken

    def can_add(self, refills: list[Refill]) -> bool:
        """Whether no number has been given to a key before."""
        made = dict(self._run("SELECT role, made FROM ends"))
        return [refill.role for refill in refills] == list(ROLES) and all(
            own.first >= made[own.role] for own in refills
        )

    def settle(self, ticket: str, *, shared: bool) -> None:
        """Once it is known whether both ends have a block's keys: put them to use, or erase them."""
        self._run(f"{'UPDATE keys SET ticket = NULL' if shared else 'DELETE FROM keys'} WHERE ticket = ?", ticket)

    def run_of(self, fingerprint: bytes, start: int = 0) -> tuple[str, int]:
        """An input's public name, and the place before which all of it is used."""
        name = f"link-{secrets.token_hex(6)}"
        self._run("INSERT OR IGNORE INTO runs VALUES (?, ?, ?, ?)", fingerprint, start, name, -(2**62))
        name, used = self._run("SELECT name, used FROM runs WHERE fingerprint = ?", fingerprint)[0]
        return name, used

    def starts(self) -> dict[bytes, int]:
        """The `start` of every input so far, by its fingerprint."""
        return dict(self._run("SELECT fingerprint, start FROM runs"))

    def use(self, fingerprint: bytes, stop: int) -> None:
        """Mark an input as used up to a place. This is committed before anything about it is disclosed."""
        self._run("UPDATE runs SET used = max(used, ?) WHERE fingerprint = ?", stop, fingerprint)
