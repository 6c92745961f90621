"""A client's link to the service's router socket."""

import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from qkdpost.config import ConfigLike, PartialConfig
from qkdpost.stream import curve
from qkdpost.stream.endpoints import attach, reachable
from qkdpost.support.errors import ConfigError, StreamError

KeyFile = str | os.PathLike[str] | None
PATIENCE = 5.0
"""Seconds without a reply after which a connection is taken to be dead."""
PATIENT_PEER = b"qkdpost-patient-"
"""A client whose routing id starts so is sent WORKING each second, while its message is still closing blocks."""
WORKING = {"working": True}
_RETRY_SECONDS = 0.1
_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_ENDS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED


def endpoint_or_config(target: ConfigLike) -> str | PartialConfig:
    """Text is an endpoint, unless it names a file or ends in .toml."""
    if isinstance(target, str) and not (target.endswith(".toml") or os.path.isfile(target)):
        return target
    return PartialConfig.of(target)


class Address(NamedTuple):
    """Where the service is, and the keys for it."""

    endpoint: str
    keys: tuple[curve.KeyPair, bytes] | None

    @classmethod
    def of(cls, target: str | PartialConfig, secret_key: KeyFile, server_key: KeyFile) -> "Address":
        """From an endpoint or a config. Keys that are given take the place of the config's."""
        if not isinstance(target, str):
            stream = target.stream
            target = reachable(stream.endpoint)
            secret_key = secret_key or stream.secret_key
            server_key = server_key or stream.server_key or stream.secret_key
        if secret_key and server_key:
            return cls(target, (curve.key_pair(Path(secret_key)), curve.public_key(Path(server_key))))
        if secret_key or server_key:
            raise ConfigError("CURVE needs both keys: secret_key, this client's own, and server_key, the service's")
        return cls(target, None)


class Connection:
    """Requests and replies that are always in order.

    libzmq would reconnect by itself, and deliver what it had queued ahead of what the broken connection lost. So each
    socket here serves one connection, and its owner sends everything again when `renew` replaces it.
    """

    def __init__(self, address: Address, *, patient: bool = False) -> None:
        self._address, self._patient = address, patient
        self._context: curve.Context = zmq.Context()
        self._trouble = "Is `qkdpost serve` running there?"
        self._open()

    def _open(self) -> None:
        self._socket = self._context.socket(zmq.DEALER)
        self._socket.linger, self._socket.reconnect_ivl, self._socket.sndhwm, self._socket.rcvhwm = 0, -1, 0, 0
        if self._patient:
            self._socket.routing_id = PATIENT_PEER + uuid.uuid4().hex.encode()
        if self._address.keys:
            curve.as_client(self._socket, *self._address.keys)
        self._monitor = self._socket.get_monitor_socket(_FAILURES | _ENDS | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        self._opened, self._greeted, self.broken = time.monotonic(), False, False
        attach(self._socket, self._address.endpoint, bind=False)

    def renew(self, wait: bool = True) -> bool:
        """Start a new connection, though no more than ten a second. Returns whether it did."""
        if (pause := self._opened + _RETRY_SECONDS - time.monotonic()) > 0:
            if not wait:
                return False
            time.sleep(pause)
        self._close_sockets()
        self._open()
        return True

    def send(self, payload: bytes) -> None:
        try:
            self._socket.send(payload, zmq.DONTWAIT)
        except zmq.Again:
            self.broken = True

    def receive(self, seconds: float) -> dict[str, Any] | None:
        """The next reply, or None if none comes in that time or the connection breaks."""
        deadline = time.monotonic() + seconds
        while ready := dict(
            self._poller.poll(0 if self.broken else max(0, round(1000 * (deadline - time.monotonic()))))
        ):
            if self._socket in ready:
                with suppress(zmq.Again):  # libzmq drops unread replies with their connection, even after a poll
                    return self._decoded(self._socket.recv_multipart(zmq.DONTWAIT)[-1])
            else:
                self._note(recv_monitor_message(self._monitor)["event"])
        return None

    def silence(self, seconds: float) -> str:
        """The complaint that nothing was answered, with its likely cause."""
        return f"no reply from {self._address.endpoint} in {seconds:g} s. {self._trouble}"

    def close(self) -> None:
        if not self._context.closed:
            self._close_sockets()
            self._context.term()

    def _close_sockets(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(0)

    def _decoded(self, payload: bytes) -> dict[str, Any]:
        try:
            reply = json.loads(payload)
        except (ValueError, RecursionError):
            reply = None
        if not isinstance(reply, dict):
            raise StreamError(f"{self._address.endpoint} does not answer as a qkdpost service does")
        return reply

    def _note(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._greeted = True
            self._trouble = "The service accepted the connection. Has it stalled, or is a message over its size limit?"
            return
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._trouble = "The service refused this client's CURVE key: add its .key file to authorized_keys."
        elif event == zmq.EVENT_CLOSED:
            self._trouble = "Nothing listens there: is `qkdpost serve` running, and bound to that endpoint?"
        elif not self.broken and not self._greeted:
            self._trouble = (
                "The handshake failed: check server_key, that this client's CURVE key is in authorized_keys, "
                if self._address.keys
                else "The handshake failed: check whether the service needs CURVE keys (secret_key and server_key), "
            ) + 'and that its socket is "router".'
        self.broken = True
