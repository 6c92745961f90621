"""The socket on which records arrive."""

import time
from collections.abc import Callable
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from qkdpost.config import Config
from qkdpost.model.batch import Batch
from qkdpost.stream.curve import Context, Socket
from qkdpost.stream.endpoints import attach
from qkdpost.stream.messages import MAX_FRAMES, Message, MessageParser

FRAME_LIMIT_FACTOR = 4
"""libzmq drops a connection whose frame is this many times over the limit. Below that, the sender gets its reply."""
_GROUP_MESSAGES, _GROUP_BYTES = 4096, 2**22
_RECONNECT_SECONDS = 0.5
_NO_WAIT, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)  # the enumerations cost more than the calls that take them
_KINDS = {"router": zmq.ROUTER, "pull": zmq.PULL, "sub": zmq.SUB}


class Inlet:
    """Receives messages in groups, and keeps a connecting socket connected."""

    def __init__(self, context: Context, config: Config, secure: Callable[[Socket], None]) -> None:
        self._stream = stream = config.stream
        self._parser = MessageParser(config)
        self.socket = context.socket(_KINDS[stream.socket])
        self.socket.maxmsgsize = FRAME_LIMIT_FACTOR * stream.max_message_bytes
        self.socket.sndhwm = 20_000
        if stream.socket == "sub":
            self.socket.subscribe(stream.topic)
        secure(self.socket)
        self.monitor: Socket | None = None
        self._dropped_at: float | None = None
        if stream.connect:
            self.monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        attach(self.socket, stream.endpoint, bind=not stream.connect)

    def receive(self) -> tuple[list[Message], Batch | None]:
        """The messages that are waiting, up to a group's limits, and their records."""
        receive, parse = self.socket.recv, self._parser.parse
        messages: list[Message] = []
        total, routed = 0, self._stream.socket == "router"
        with suppress(zmq.Again):
            while len(messages) < _GROUP_MESSAGES and total < _GROUP_BYTES:
                frames = [receive(_NO_WAIT)] if routed else []  # the peer's identity, which more always follows
                frame = receive(_NO_WAIT, False)
                frames.append(frame.bytes)
                count, size = 1, len(frames[-1])
                while frame.more:
                    frame = receive(_NO_WAIT, False)
                    frames[MAX_FRAMES + 1 :] = (part := frame.bytes,)  # past the limit, keep only the last
                    count += 1
                    size += len(part)
                messages.append(parse(frames, count, size))
                total += size
        return messages, self._parser.take_batch()

    def reply(self, messages: list[Message], answer: Callable[[Message], bytes]) -> None:
        """A router never blocks: it drops the replies of a client that has gone or does not read them."""
        send = super(zmq.Socket, self.socket).send  # pyzmq's own wrapper only adds what is not needed here
        for message in messages:
            if message.envelope:
                payload = answer(message)
                for frame in message.envelope:
                    send(frame, _MORE)
                send(payload)

    def reconnect_if_abandoned(self) -> str | None:
        """After a protocol error libzmq disconnects and, unlike after any other, never tries again (libzmq #1043).

        Returns the likely cause if that has happened.
        """
        while self.monitor is not None and self.monitor.poll(0):
            dropped = recv_monitor_message(self.monitor)["event"] == zmq.EVENT_DISCONNECTED
            self._dropped_at = time.monotonic() if dropped else None
        if self._dropped_at is None or time.monotonic() - self._dropped_at < _RECONNECT_SECONDS or self.socket.poll(0):
            return None
        self._dropped_at = None
        with suppress(zmq.ZMQError):
            self.socket.disconnect(self._stream.endpoint)
        self.socket.connect(self._stream.endpoint)
        return (
            f"the connection to {self._stream.endpoint} was dropped, with any messages on their way, and has been made "
            f"again. Likely causes: a frame over {FRAME_LIMIT_FACTOR * self._stream.max_message_bytes:,} bytes, a "
            "socket type that does not match, or a refused CURVE key"
        )

    def close(self) -> None:
        if self.monitor is not None:
            self.socket.disable_monitor()
