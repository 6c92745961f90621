"""CURVE certificates, and the allow-list that guards every socket the service binds."""

import logging
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import ConfigError, InputError

log = logging.getLogger(__name__)

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]
_MAX_CERTIFICATE_BYTES = 2**16


class KeyPair(NamedTuple):
    """Keys in Z85 text."""

    public: bytes
    secret: bytes


def write_certificates(stem: Path) -> tuple[Path, Path]:
    """Write a new pair as STEM.key and STEM.key_secret, in the format of pyzmq and CZMQ, and never over a file."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    paths = stem.with_name(f"{stem.name}.key"), stem.with_name(f"{stem.name}.key_secret")
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    with atomic_path(paths[0], replace=False) as shared, atomic_path(paths[1], replace=False, private=True) as own:
        shared.write_text(f"# A public CURVE certificate. Give it to the other side.\n{text}")
        own.write_text(f'# A SECRET CURVE certificate. It stays on this machine.\n{text}    secret-key = "{secret}"\n')
    return paths


def _key(path: Path, name: str) -> bytes:
    try:
        if path.stat().st_size > _MAX_CERTIFICATE_BYTES or not path.is_file():
            raise ValueError
        public, secret = load_certificate(path)
        key = public if name == "public" else secret
        if key is None or len(z85.decode(key)) != 32:
            raise ValueError
    except OSError as error:
        raise ConfigError(
            f"{path}: cannot read the certificate: {error.strerror}. `qkdpost keygen` makes one."
        ) from None
    except (ValueError, KeyError, IndexError, struct.error):
        raise ConfigError(f"{path}: holds no valid {name} key. `qkdpost keygen` makes certificates.") from None
    return key


def public_key(path: Path) -> bytes:
    return _key(path, "public")


def key_pair(path: Path) -> KeyPair:
    return KeyPair(_key(path, "public"), _key(path, "secret"))


def as_client(socket: Socket, own: KeyPair, server: bytes) -> None:
    """Talk only to the holder of the server's key."""
    socket.curve_publickey, socket.curve_secretkey = own
    socket.curve_serverkey = server


def as_server(socket: Socket, own: KeyPair) -> None:
    """Admit only whom a Authenticator approves. Without the enforced domain, libzmq admits all when none is running."""
    socket.curve_publickey, socket.curve_secretkey = own
    socket.curve_server = True
    socket.zap_domain = b"qkdpost"
    socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)


def zap_socket(context: Context) -> Socket:
    """Where libzmq asks whether to admit a client (ZeroMQ RFC 27)."""
    socket = context.socket(zmq.REP)
    socket.bind("inproc://zeromq.zap.01")
    return socket


def answer_zap(socket: Socket, admits: Callable[[bytes], bool]) -> tuple[str, str] | None:
    """Answer one waiting request by the client's public key. If it is refused, return its address and that key."""
    try:
        frames = socket.recv_multipart(zmq.DONTWAIT)
    except zmq.Again:  # the client has gone since the poll
        return None
    version, request, _domain, address, _identity, mechanism, *credentials = frames
    admitted = admits(key := z85.encode(credentials[0]) if mechanism == b"CURVE" else b"")
    socket.send_multipart([version, request, b"200" if admitted else b"400", b"", b"", b""])
    return None if admitted else (address.decode(errors="replace"), key.decode())


class Authenticator:
    """Admits the clients whose keys are in a folder, from the service's own loop.

    The folder is read at each handshake, so a key can be added or withdrawn without a restart.
    """

    def __init__(self, context: Context, folder: Path) -> None:
        self._folder = folder
        if not folder.is_dir():
            raise ConfigError(f"{folder}: [stream] authorized_keys must be a folder of public .key certificates")
        if not [public_key(path) for path in folder.glob("*.key")]:
            log.warning("%s holds no .key certificate yet, so every client is refused.", folder)
        self.socket = zap_socket(context)

    def answer(self) -> str | None:
        """Answer one waiting request, and return why it was refused, if it was."""
        refused = answer_zap(
            self.socket, lambda key: any(self._holds(path, key) for path in self._folder.glob("*.key"))
        )
        return refused and f"Refused a client at {refused[0]}: its key {refused[1]} is not in {self._folder}."

    @staticmethod
    def _holds(path: Path, key: bytes) -> bool:
        try:
            return public_key(path) == key
        except InputError as error:
            log.warning("%s", error)
            return False
