"""One connection between the two ends. It keeps their messages in order, and gives each to its conversation."""

import time
from collections.abc import Callable

from qkdpost.keystore.database import Role
from qkdpost.link.conversation import Conversation, Steps
from qkdpost.link.keyring import Keyring
from qkdpost.link.messages import WIRE_FORMAT, Broken, Envelope, Message, Ping, Said, Stop
from qkdpost.output.text import printable
from qkdpost.support.errors import ConfigError, InputError, QkdpostError

GREETING, RECEIPTS, PUBLISHING, ENDING = -1, -2, -3, -4
"""The topics that are not blocks."""
RESET = "reset"
"""The sender's answer to any message of a meeting that it does not have."""
_PING_SECONDS = 0.25

Part = Callable[[Conversation], Steps[None]]


class OtherEndStopped(InputError):
    """The other end has said why it cannot go on."""


def envelope_in(data: bytes, role: Role) -> Envelope:
    """A message for the end with this role. Raises Broken."""
    envelope = Envelope.decode(data)
    if envelope.role == role:
        raise Broken("a message came back to its sender")
    if envelope.format != WIRE_FORMAT:
        raise Broken(f"the other end speaks format {envelope.format}, and this one {WIRE_FORMAT}. Upgrade qkdpost")
    return envelope


class Meeting:
    """Once a method raises Broken, the meeting is over."""

    def __init__(self, role: Role, name: bytes, keyring: Keyring, send: Callable[[bytes], None]) -> None:
        self.name, self._role, self._keyring, self._send = name, role, keyring, send
        self.greetings = b""
        """Both ends' first messages. Every transcript starts with them, so the first tag authenticates them too."""
        self._sent = self._heard = 0
        self._pinged = time.monotonic()
        self.pulses = 0
        """What the other end's last ping said."""
        self._waiting: dict[int, Steps[None]] = {}

    def __contains__(self, topic: int) -> bool:
        return topic in self._waiting

    def tell(self, topic: int, message: Message) -> bytes:
        """Send a message outside any conversation, and return its bytes."""
        self._post(topic, said := Said(message.kind(), message.encode()))
        return said.body

    def stop(self, error: QkdpostError) -> None:
        """Tell the other end. Only an error in the settings is passed on, since others may speak of the clicks."""
        reason = str(error)[:4000] if isinstance(error, ConfigError) else "its own output says why."
        self.tell(GREETING, Stop(reason=reason))

    def keep_alive(self, pulses: Callable[[], int] = int) -> None:
        if (now := time.monotonic()) - self._pinged > _PING_SECONDS:
            self._pinged = now
            self.tell(GREETING, Ping(pulses=pulses()))

    def begin(self, topic: int, part: Part) -> None:
        """Run this end's part in a new conversation, until it first waits."""
        opening = b"%d %s" % (topic, self.greetings)
        self._waiting[topic] = part(
            Conversation(self._role, opening, self._keyring, lambda said: self._post(topic, said))
        )
        self.resume(topic)

    def accept(self, envelope: Envelope) -> Said | None:
        """The message, unless it is a repeat or a ping. Raises Broken if one before it is missing."""
        if envelope.seq < self._heard:
            return None
        if envelope.seq > self._heard:
            raise Broken("a message was lost or overtaken")
        self._heard += 1
        if envelope.kind == Stop.kind():
            raise OtherEndStopped(f"The {envelope.role} has stopped: {printable(Stop.decode(envelope.body).reason)}")
        if envelope.kind == Ping.kind():
            self.pulses = Ping.decode(envelope.body).pulses
            return None
        return Said(envelope.kind, envelope.body, envelope.key, envelope.tag)

    def resume(self, topic: int, said: Said | None = None) -> None:
        """Let a conversation go on: with the other end's next message, or with None once its turn has come."""
        if topic not in self._waiting:
            raise Broken("a message came for no block in flight")
        try:
            self._waiting[topic].send(said)  # type: ignore[arg-type]
        except StopIteration:
            del self._waiting[topic]

    def _post(self, topic: int, said: Said) -> None:
        self._send(Envelope(role=self._role, meeting=self.name, seq=self._sent, topic=topic, **said._asdict()).encode())
        self._sent += 1
