"""The socket on which records arrive."""

import time
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakSet

import zmq
from zmq.utils.monitor import recv_monitor_message

from qkdpost.config.stream import Stream
from qkdpost.stream.curve import Context, Socket
from qkdpost.stream.decoding import Decoder
from qkdpost.stream.endpoints import attach
from qkdpost.stream.messages import MAX_FRAMES, Message
from qkdpost.stream.topics import Topics
from qkdpost.support.errors import InputError

FRAME_LIMIT_FACTOR = 4
"""libzmq drops a connection whose frame is this many times over the limit. Below that, the sender gets its reply."""
GROUP_MESSAGES, _GROUP_BYTES = 4096, 2**22
_RECONNECT_SECONDS = 0.5
_NO_WAIT, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)  # the enumerations cost more than the calls that take them
_KINDS = {"router": zmq.ROUTER, "pull": zmq.PULL, "sub": zmq.SUB}
_PEERS = {"router": "REQ or DEALER", "pull": "PUSH", "sub": "PUB"}
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_EVENTS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _FAILED
_UNREAD_BYTES, _UNREAD_BYTES_A_PEER = 2**25, 2**21
_SMALL_PAGE, _CATCH_UP_SECONDS = 1024, 0.25
_BUSY = b'{"error": "earlier pages of results have not been read yet. Read those, and ask again", "retry": true}'


class Inlet:
    """Receives messages in groups, and keeps a connecting socket connected."""

    def __init__(self, context: Context, stream: Stream, secure: Callable[[Socket], None]) -> None:
        self._stream, self._decoder = stream, Decoder(stream)
        self.socket = context.socket(_KINDS[stream.socket])
        self.socket.maxmsgsize = FRAME_LIMIT_FACTOR * stream.max_message_bytes
        self.socket.sndhwm = 20_000
        if stream.socket == "sub":
            self.socket.subscribe(stream.topic)
        if stream.socket == "router":  # or a half-open connection would keep its routing id for good
            self.socket.router_handover = 1
        self._topics = Topics(stream.topic) if stream.socket == "sub" else None
        secure(self.socket)
        self._monitor = self.socket.get_monitor_socket(_EVENTS)
        self._dropped_at: float | None = None
        self._greetings, self._turned_away = 0, False
        self._unread: list[tuple[bytes, int, zmq.MessageTracker]] = []
        self._stalled: WeakSet[zmq.MessageTracker] = WeakSet()
        try:
            attach(self.socket, stream.endpoint, bind=not stream.connect)
        except BaseException:
            self.close()
            raise

    def receive(self, most: int = GROUP_MESSAGES) -> list[Message]:
        """The messages that are waiting, up to a group's limits."""
        receive, routed, limit = self.socket.recv, self._stream.socket == "router", self._stream.max_message_bytes
        messages: list[Message] = []
        total = 0
        with suppress(zmq.Again):
            while len(messages) < most and total < _GROUP_BYTES:
                frames = [receive(_NO_WAIT)] if routed else []  # the peer's identity, which more always follows
                frame = receive(_NO_WAIT, False)
                frames.append(frame.bytes)
                count, size = 1, len(frames[-1])
                while frame.more:
                    frame = receive(_NO_WAIT, False)
                    frames[MAX_FRAMES + 1 :] = (part := frame.bytes,)  # past the limit, keep only the last
                    count += 1
                    size += len(part)
                envelope, error = frames[:1], None
                if count > 1 and b"" in frames[1:-1]:  # as a REP socket does, return all up to the empty frame
                    envelope = frames[: frames.index(b"", 1) + 1]
                if count > MAX_FRAMES:
                    error = f"the message has {count:,} frames, over the limit of {MAX_FRAMES}"
                elif size > limit:
                    error = f"the message has {size:,} bytes, over the limit of {limit:,} (max_message_bytes)"
                elif count > 1:
                    error = self._fault_of_earlier(frames[len(envelope) if routed else 0 : -1], frames[-1])
                if not self._topics or self._topics.wants(frames):
                    messages.append(Message(envelope, frames[-1], error, count == 1))
                total += size
        return messages

    def _fault_of_earlier(self, earlier: list[bytes], last: bytes) -> str | None:
        try:
            self._decoder.refuse_counts_in(earlier, last)
        except InputError as error:
            return str(error)
        return None

    def reply(self, messages: list[Message], answer: Callable[[Message], bytes]) -> None:
        """A router never blocks: it drops the replies of a client that has gone or does not read them."""
        send = super(zmq.Socket, self.socket).send  # pyzmq's own wrapper only adds what is not needed here
        for message in messages:
            if message.envelope:
                payload = answer(message) if message.results_after is None else self._page(message, answer)
                for frame in message.envelope:
                    send(frame, _MORE)
                send(payload)

    def _page(self, message: Message, answer: Callable[[Message], bytes]) -> bytes | zmq.Frame:
        """libzmq limits its queues by count alone, so the bytes of the pages that it still holds are counted here."""
        peer = message.envelope[0]
        if self._is_behind(peer):
            return _BUSY
        if len(payload := answer(message)) <= _SMALL_PAGE:
            return payload
        frame = zmq.Frame(payload, track=True, copy=False)
        assert frame.tracker is not None
        self._unread.append((peer, len(payload), frame.tracker))
        return frame

    def _is_behind(self, peer: bytes) -> bool:
        """A peer that does read gets a moment to catch up. One that has not used it gets no other."""
        while True:
            self._unread = [page for page in self._unread if not page[2].done]
            own = [page for page in self._unread if page[0] == peer]
            if sum(size for _, size, _ in own) < _UNREAD_BYTES_A_PEER:
                return sum(size for _, size, _ in self._unread) >= _UNREAD_BYTES
            if (oldest := own[0][2]) in self._stalled:
                return True
            with suppress(zmq.NotDone):
                oldest.wait(_CATCH_UP_SECONDS)
            self._stalled.add(oldest)

    def reconnect_if_abandoned(self) -> str | None:
        """After a protocol error libzmq disconnects and, unlike after any other, never tries again (libzmq #1043).

        Returns the likely cause if that has happened.
        """
        self._take_events()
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

    def _take_events(self) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._greetings, self._turned_away = self._greetings + 1, False
            elif event == zmq.EVENT_DISCONNECTED:
                self._turned_away |= not self._greetings
                self._greetings = max(0, self._greetings - 1)
            if self._stream.connect:
                self._dropped_at = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None

    def why_silent(self) -> str:
        """The likely causes, if nothing has arrived."""
        self._take_events()
        stream = self._stream
        if self._greetings and stream.topic:
            return (
                f"A publisher is connected, so it is idle, or no message starts with the topic {stream.topic!r}. "
                "`qkdpost inspect --listen` shows the topics that it sends."
            )
        if self._greetings:
            return "A peer is connected, but sends nothing. Is the acquisition running?"
        kinds = f'socket = "{stream.socket}" needs a {_PEERS[stream.socket]} socket at the other end'
        if self._turned_away:
            return f"A peer was turned away at the handshake: {kinds}, and both sides must agree on CURVE keys."
        ours, theirs, other = ("connect", "bind", "connects") if stream.connect else ("bind", "connect", "binds")
        return (
            f"No peer is connected. Is the acquisition running, and does it {theirs} to {stream.endpoint}? "
            f"If it {other}, give {theirs} in place of {ours}. Also, {kinds}."
        )

    def close(self) -> None:
        self.socket.disable_monitor()
