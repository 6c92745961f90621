"""The two ends' sockets. CURVE keeps strangers out, but no key rests on it: the one-time tags do that."""

import logging
import sys
from contextlib import AbstractContextManager, suppress

import zmq

from qkdpost.link.secret import Secret
from qkdpost.stream.curve import Context, Socket, answer_zap, as_client, as_server, zap_socket
from qkdpost.stream.endpoints import attach, reachable

log = logging.getLogger(__name__)

MOST_MESSAGE_BYTES = 2**30
_HEARTBEAT_MS, _SILENCE_MS = 2_000, 30_000
_LINGER_MS = 2_000
"""How long a last message may take to leave."""
_HANDSHAKES_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


def _socket(context: Context, kind: int) -> Socket:
    socket = context.socket(kind)
    socket.maxmsgsize, socket.linger = MOST_MESSAGE_BYTES, 0
    socket.sndhwm = 0  # the blocks in flight bound what can be waiting
    socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, _SILENCE_MS
    return socket


class Listener(AbstractContextManager["Listener"]):
    """The sender's socket. It admits only a holder of the secret."""

    def __init__(self, endpoint: str, secret: Secret) -> None:
        self._context: Context = zmq.Context()
        self._receiver, self._refused = secret.sockets["receiver"].public, False
        try:
            self._gate, self._socket = zap_socket(self._context), _socket(self._context, zmq.ROUTER)
            as_server(self._socket, secret.sockets["sender"])
            attach(self._socket, endpoint, bind=True)
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def __exit__(self, *_: object) -> None:
        self._gate.close(linger=0)
        self._context.destroy(linger=_LINGER_MS)

    def receive(self, seconds: float) -> tuple[bytes, bytes] | None:
        """A connection's name and its next message, if one comes in time."""
        readable = zmq.select([self._gate, self._socket], [], [], seconds)[0]
        if self._gate in readable and (stranger := answer_zap(self._gate, self._receiver.__eq__)) and not self._refused:
            log.warning(
                "Refused a client at %s, which does not have the secret. Further ones go unreported.", stranger[0]
            )
            self._refused = True
        if self._socket not in readable:
            return None
        connection, *frames = self._socket.recv_multipart()
        return connection, b"".join(frames)

    def send(self, connection: bytes, message: bytes) -> None:
        """To a connection that has gone, it is dropped."""
        self._socket.send_multipart([connection, message])


class Caller(AbstractContextManager["Caller"]):
    """The receiver's socket. It serves one connection, so that no message of an earlier one can follow."""

    def __init__(self, endpoint: str, secret: Secret) -> None:
        self._context: Context = zmq.Context()
        self.connected = self.lost = self.refused = False
        """Whether the handshake has succeeded, the connection has since ended, and a handshake has failed."""
        try:
            self._socket = _socket(self._context, zmq.DEALER)
            as_client(self._socket, secret.sockets["receiver"], secret.sockets["sender"].public)
            events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
            self._monitor = self._socket.get_monitor_socket(events | _HANDSHAKES_FAILED)
            attach(self._socket, reachable(endpoint), bind=False)
        except BaseException:
            self._context.destroy(linger=0)
            raise

    def __exit__(self, *_: object) -> None:
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._context.destroy(linger=_LINGER_MS if self.connected and not self.lost else 0)

    def receive(self, seconds: float) -> bytes | None:
        """The next message, if one comes in time. Those that came before a connection ended are given first."""
        readable = zmq.select([self._socket, self._monitor], [], [], seconds)[0]
        if self._socket in readable:
            return b"".join(self._socket.recv_multipart())
        if readable and not self._socket.poll(0):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            self.connected |= event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.lost |= event != zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.refused |= self.lost and not self.connected
        return None

    def send(self, message: bytes) -> None:
        """Once the connection has ended, it is dropped."""
        with suppress(zmq.Again):
            self._socket.send(message, zmq.DONTWAIT)
