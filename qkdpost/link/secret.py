"""The file that both ends share at first. It gives the keys of their sockets, and their first one-time keys."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from qkdpost.keystore.database import Role
from qkdpost.stream.curve import KeyPair
from qkdpost.support.atomic import atomic_path, sync
from qkdpost.support.errors import ConfigError, later_format

SECRET_FORMAT = 1
KEY_BYTES = 32
STOCK: dict[Role, int] = {"sender": 1024, "receiver": 2048}
"""The one-time keys for each end's tags. For a block, the receiver makes two tags and the sender one."""
_OPENING = b"qkdpost link secret, format "
_MARK = b"\nin use at the %s"
_RANDOM_BYTES = KEY_BYTES * (3 + sum(STOCK.values()))


class Secret(NamedTuple):
    """No byte of the file serves two of these."""

    name: bytes
    """Tells this secret from others."""
    sockets: dict[Role, KeyPair]
    one_time_keys: dict[Role, list[bytes]]
    used_by: list[Role]
    """The ends that have begun to use this copy."""

    def __repr__(self) -> str:
        return "<Secret>"


def new_secret(path: str | os.PathLike[str]) -> None:
    """Write a new secret for a link. Carry a copy to the other end by hand, and keep both private.

    Args:
        path: A new file, which only its owner can then read.

    Raises:
        InputError: The file exists, or cannot be made.

    Example:
        >>> from qkdpost.link import new_secret
        >>> new_secret("link.secret")
    """
    with atomic_path(Path(path), replace=False, private=True) as draft:
        random = os.urandom(_RANDOM_BYTES)
        draft.write_bytes(b"%s%d\n%s%s" % (_OPENING, SECRET_FORMAT, random, hashlib.sha256(random).digest()))


def read_secret(path: Path) -> Secret:
    """Raises a ConfigError."""
    advice = "`qkdpost link --new-secret FILE` makes one. Copy it to the other end byte for byte."
    try:
        with path.open("rb") as file:
            heading, random, checksum = file.readline(100), file.read(_RANDOM_BYTES), file.read(32)
            marks = file.read(1000)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the link's secret: {error.strerror}. {advice}") from None
    version = heading.removeprefix(_OPENING).strip()
    if heading.startswith(_OPENING) and version.isdigit() and int(version) != SECRET_FORMAT:
        raise later_format(path, "secret", int(version))
    if not heading.startswith(_OPENING) or hashlib.sha256(random).digest() != checksum:
        raise ConfigError(f"{path}: is not a link's secret, or is damaged. {advice}")
    name, sender, receiver, *keys = (random[start : start + KEY_BYTES] for start in range(0, len(random), KEY_BYTES))
    sockets: dict[Role, KeyPair] = {"sender": _pair(sender), "receiver": _pair(receiver)}
    own: dict[Role, list[bytes]] = {"sender": keys[: STOCK["sender"]], "receiver": keys[STOCK["sender"] :]}
    return Secret(name, sockets, own, [role for role in STOCK if _MARK % role.encode() in marks])


def mark_used(path: Path, role: Role) -> None:
    """Note in the file itself that its first keys are in use, so that a copy without their record is refused."""
    try:
        with path.open("ab") as file:
            file.write(_MARK % role.encode())
            file.flush()
            sync(file.fileno())
    except OSError as error:
        raise ConfigError(f"{path}: the link must be able to add to its secret: {error.strerror}") from None


def _pair(random: bytes) -> KeyPair:
    secret = z85.encode(random)
    return KeyPair(zmq.curve_public(secret), secret)
