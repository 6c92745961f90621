"""A look at what arrives on the configured socket. Nothing is acknowledged or stored."""

import logging
import re
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from threading import Event
from typing import Any

import numpy as np

from qkdpost.config.input import Input
from qkdpost.config.stream import Stream
from qkdpost.intake.messages import Contents, rows_in
from qkdpost.stream.decoding import Decoder
from qkdpost.stream.messages import Message
from qkdpost.stream.sockets import Sockets
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

ENOUGH = 16
"""Messages that show a layout, and whether it holds running totals."""
_MOST_MESSAGES = 1000
_TOPIC = re.compile(rb"[\w./:-]{1,64}(?= |[{\[\x80-\x9f\xdc-\xdf])", re.ASCII)


@dataclass
class Sample:
    """What arrived. All but `topics` is of the configured topic, or if none had that, of the commonest."""

    topics: Counter[str] = field(default_factory=Counter)
    topic: str = ""
    payloads: list[bytes] = field(default_factory=list)
    encoding: str | None = None
    contents: list[Contents] = field(default_factory=list)
    fault: str | None = None
    """Why nothing arrived, or why some of it cannot be read."""


def sample(stream: Stream, settings: Input, seconds: float, stop: Event) -> Sample:
    """Listen for that long at most. A sub socket takes every topic, to show a mistyped one."""
    sockets = Sockets(stream.model_copy(update={"topic": "", "publish": None}))
    messages: list[Message] = []
    with ExitStack() as stack:
        sockets.open(stack)
        deadline, wanted = time.monotonic() + seconds, 0
        while wanted < ENOUGH and len(messages) < _MOST_MESSAGES and time.monotonic() < deadline and not stop.is_set():
            waiting, refusal = sockets.poll()
            if refusal:
                log.warning("%s", refusal)
            sockets.inlet.reconnect_if_abandoned()
            messages += sockets.inlet.receive(ENOUGH) if waiting else []
            wanted = sum(_has_topic(message, stream.topic) for message in messages)
        if not messages:
            return Sample(fault=sockets.inlet.why_silent())
    found = Sample(topic=stream.topic)
    if stream.socket == "sub":
        found.topics = Counter(map(_topic_of, messages))
        if not wanted or not stream.topic:
            found.topic = found.topics.most_common(1)[0][0]
    _decode([m for m in messages if _has_topic(m, found.topic)], stream, settings, found)
    return found


def _has_topic(message: Message, topic: str) -> bool:
    return message.envelope[0].startswith(topic.encode())


def _topic_of(message: Message) -> str:
    """The first of several frames, or the word that starts a single one."""
    if not message.alone:
        return message.envelope[0][:64].decode(errors="replace")
    match = _TOPIC.match(message.payload)
    return match[0].decode() if match and len(match[0]) > 2 else ""


def _decode(messages: list[Message], stream: Stream, settings: Input, found: Sample) -> None:
    decoder = Decoder(stream.model_copy(update={"topic": found.topic}))
    found.payloads = [message.payload for message in messages]
    encodings = Counter(decoder.recognise(message.payload, message.alone)[0] for message in messages)
    found.encoding = encodings.most_common(1)[0][0]
    if found.encoding is None and stream.encoding == "binary":  # packed numbers that happen to be printable
        found.encoding = "binary"
    if found.encoding in ("json", "msgpack"):
        decoder = Decoder(stream.model_copy(update={"topic": found.topic, "encoding": found.encoding}))
    for message in messages:
        try:
            if message.error:
                raise InputError(message.error)
            data: Any = decoder.decode(message.payload, message.alone)
            found.contents.append(data if isinstance(data, np.ndarray) else rows_in(data, settings))
        except InputError as error:
            found.fault = found.fault or str(error)
