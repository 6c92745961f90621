"""What arrives on the service's socket, taken apart."""

import json
import re
from functools import lru_cache
from typing import Any

from qkdpost.config import Config
from qkdpost.intake.native import RecordParser
from qkdpost.model.batch import Batch, BatchBuilder
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import load_json
from qkdpost.support.validation import whole

MAX_FRAMES = 8
_TOPIC = re.compile(rb"[^{\[]{1,256} (?=[{\[])")


class Message:
    """One message. Parsing sets `stop` and `acknowledgement`, or `results_after`, or `error`."""

    __slots__ = ("acknowledgement", "envelope", "error", "payload", "results_after", "start", "stop")

    def __init__(self, envelope: list[bytes], payload: bytes, error: str | None = None) -> None:
        self.envelope = envelope
        """The frames that lead a reply back to its sender."""
        self.payload = payload
        self.error = error
        self.start = self.stop = 0
        """Where its records stand in the group's batch."""
        self.acknowledgement = b""
        self.results_after: int | None = None


class MessageParser:
    """Enforces the limits on a message, and reads its records or its request."""

    def __init__(self, config: Config) -> None:
        protocol, stream = config.protocol, config.stream
        self._records = RecordParser(config)
        self._replies = stream.socket == "router"
        self._limit = stream.max_message_bytes
        self._topic = stream.topic.encode()
        self._size = protocol.size
        self._builder = BatchBuilder(self._size)

    def take_batch(self) -> Batch | None:
        """The records of all messages since the last call."""
        builder, self._builder = self._builder, BatchBuilder(self._size)
        return builder.build() if builder.count else None

    def parse(self, frames: list[bytes], count: int, size: int) -> Message:
        """Take a message of `count` frames and `size` bytes, of which `frames` holds the first few and the last.

        From a router, `frames` starts with the peer's identity, which `count` and `size` leave out.
        """
        envelope = frames[:1]
        if count > 1 and b"" in frames[1:-1]:  # as a REP socket does, return all up to the empty frame
            envelope = frames[: frames.index(b"", 1) + 1]
        message = Message(envelope, frames[-1])
        try:
            if count > MAX_FRAMES:
                raise InputError(f"the message has {count:,} frames, over the limit of {MAX_FRAMES}")
            if size > self._limit:
                raise InputError(
                    f"the message has {size:,} bytes, over the limit of {self._limit:,} (max_message_bytes)"
                )
            record = self._records.usual(message.payload)
            records = [record] if record else self._parse_unusual(message)
            for record in records if self._replies else ():
                if "seq" not in record:
                    raise InputError(
                        "seq is missing. On a router every record needs one, so that a resend counts once."
                    )
        except InputError as error:
            message.error = str(error)
            return message
        if records:
            message.start = self._builder.count
            for record in records:
                self._builder.add(record)
            message.stop = self._builder.count
            if self._replies:
                last = records[-1]
                message.acknowledgement = b'{"source": %b, "acked": %d}' % (_quoted(last.get("source")), last["seq"])
        return message

    def _parse_unusual(self, message: Message) -> list[dict[str, Any]]:
        text = message.payload.rstrip(b"\0")  # C and LabVIEW senders may include a string's terminator
        if self._topic and not self._topic.startswith(b"{") and not text.startswith(b"[{"):
            text = text.removeprefix(self._topic)
        if topic := _TOPIC.match(text):
            text = text[topic.end() :]
        data = load_json(text)
        if isinstance(data, dict) and "results_after" in data:
            message.results_after = self._block_number(data)
            return []
        records = self._records.general(data)
        if not records:
            raise InputError("the array holds no record")
        return records

    def _block_number(self, request: dict[str, Any]) -> int:
        if not self._replies:
            raise InputError('results_after needs socket = "router", the one that can reply')
        try:
            after = whole(request["results_after"])
        except ValueError as error:
            raise InputError(f"results_after: {error}") from None
        if after < -1 or len(request) > 1:
            raise InputError("results_after stands alone in its message, and is a block number or -1")
        return after


@lru_cache(maxsize=64)
def _quoted(source: str | None) -> bytes:
    return json.dumps(source).encode()
