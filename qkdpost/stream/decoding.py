"""A message's bytes as data: JSON, MessagePack or packed rows."""

import math
import re
import struct
from contextlib import suppress
from itertools import filterfalse
from typing import Any

import msgpack
import numpy as np

from qkdpost.config import BASES
from qkdpost.config.stream import Stream
from qkdpost.model.stamp import STAMP_KEY
from qkdpost.model.vocabulary import fields_of, names_leakage
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import MAX_DEPTH, load_json, without_repeats
from qkdpost.support.validation import Rounded

_TOPIC = re.compile(rb"[^{\[]{1,256} (?=[{\[])")
_MSGPACK_OPENINGS = bytes([*range(0x80, 0xA0), *range(0xDC, 0xE0)])
"""The first bytes of MessagePack's maps and arrays."""
_OTHER_BYTES = bytes(set(range(256)) - set(_MSGPACK_OPENINGS))
_SHORT_MESSAGE = 4096
_LARGE_SINGLE = re.compile(rb"\xca(?=((?:[\x4b\xcb][\x80-\xff]|[\x4c-\x7f\xcc-\xff].)..))", re.DOTALL)
"""The bytes of a MessagePack float32 of 2^24 or more, where not every whole number can be written."""
_ROUTING = re.compile(rb"[ -z]*|\0....", re.DOTALL)
"""A topic, which has no braces, or an identity that ZeroMQ made up."""
_PICKLE = re.compile(rb"\x80[\x02-\x05].*\.", re.DOTALL)
_ADVICE = {
    "json": 'It is JSON: set [stream] encoding = "json".',
    "msgpack": 'It is MessagePack: set [stream] encoding = "msgpack".',
    "binary": 'If it is packed numbers, set [stream] encoding = "binary", and list them as fields.',
    "pickle": "It is a Python pickle, which qkdpost never opens. Use send_json in place of send_pyobj.",
}


class Decoder:
    """Decodes the last frame of each message, in the configured encoding."""

    def __init__(self, stream: Stream) -> None:
        self._topic, self._encoding = stream.topic.encode(), stream.encoding
        self._row = np.dtype([(name, kind, (count,) if count > 1 else ()) for name, kind, count in stream.fields or ()])
        self._decode = {"json": self._json, "msgpack": self._msgpack, "binary": self._binary}[stream.encoding]

    def decode(self, payload: bytes, alone: bool) -> Any:
        """Plain data, or an array with named fields. A frame that is `alone` may start with the topic.

        What qkdpost's own clients send is JSON, whatever the encoding.
        """
        try:
            return self._decode(payload, alone)
        except InputError as error:
            found, data = self.recognise(payload, alone)
            if found == "json" != self._encoding and isinstance(data, dict) and _is_our_own(data):
                return data
            if found in (self._encoding, None):
                raise
            raise InputError(f"{error}. {_ADVICE[found]}") from None

    def refuse_counts_in(self, earlier: list[bytes], last: bytes) -> None:
        """Only the last frame is read. The others may be routing, a topic or a header, but must hold no counts."""
        for frame in filterfalse(_ROUTING.fullmatch, earlier):
            if self._is_like(frame, last):
                raise InputError(
                    "an earlier frame holds counts too, and only the last is read. Send each frame as a message of its "
                    "own, or all their records in one frame."
                )

    def _is_like(self, frame: bytes, last: bytes) -> bool:
        """Whether a frame has a basis, leakage, or most of the last one's fields. One that is damaged may have."""
        if self._encoding == "binary":
            return not len(frame) % self._row.itemsize
        try:
            names = _names_in(self._decode(frame, False))
        except InputError:
            return len(frame) > 1 and frame[:2] == last[:2] and 2 * len(frame) > len(last)
        if any(names_leakage(name) or name.partition("/")[0] in BASES for name in names):
            return True
        with suppress(InputError):
            theirs = _names_in(self._decode(last, False)) if names else set()
            return 2 * len(names & theirs) > len(theirs)
        return False

    def recognise(self, payload: bytes, alone: bool) -> tuple[str | None, Any]:
        """The encoding that a frame seems to have, or None for other text, and its data if that can be had."""
        for name, decode in (("json", self._json), ("msgpack", self._msgpack)):
            with suppress(InputError):
                if isinstance(data := decode(payload, alone), dict | list):
                    return name, data
        if _PICKLE.fullmatch(payload):
            return "pickle", None
        with suppress(UnicodeDecodeError):
            if "".join(payload.rstrip(b"\0").decode().split()).isprintable():
                return None, None
        return "binary", None

    def _json(self, payload: bytes, alone: bool) -> Any:
        text = payload.rstrip(b"\0")  # C and LabVIEW senders may include a string's terminator
        if not text.startswith((b"{", b"[{")):
            text = text.removeprefix(self._topic)
            text = text[topic.end() :] if (topic := _TOPIC.match(text)) else text
        return load_json(text)

    def _msgpack(self, payload: bytes, alone: bool) -> Any:
        if alone and self._topic:
            payload = payload.removeprefix(self._topic).removeprefix(b" ")
        if not payload or payload[0] not in _MSGPACK_OPENINGS:
            raise InputError("not a MessagePack map or array")
        data = _unpacked(payload)
        singles = {struct.unpack(">f", found)[0] for found in _LARGE_SINGLE.findall(payload)}
        return _with_rounded(data, singles) if singles else data

    def _binary(self, payload: bytes, alone: bool) -> Any:
        size, rows = self._row.itemsize, payload
        if alone and self._topic:  # unless the topic is the start of the first field
            bare = payload.removeprefix(self._topic)
            rows = next((part for part in (bare, bare.removeprefix(b" ")) if not len(part) % size), payload)
        if not rows or len(rows) % size:
            raise InputError(f"it has {len(rows):,} bytes, which are not whole rows of the {size:,} in [stream] fields")
        # A message in another encoding may have just such a length.
        data = self.recognise(rows, False)[1] if rows[0] in _MSGPACK_OPENINGS or b'":' in rows else None
        if data and isinstance(data[0] if isinstance(data, list) else data, dict):
            raise InputError("not packed rows")
        return np.frombuffer(rows, self._row)


def _is_our_own(data: dict[str, Any]) -> bool:
    return "results_after" in data or {STAMP_KEY, "records"} <= data.keys()


def _names_in(data: Any) -> set[str]:
    """The fields of an object, or of an array's first."""
    first = data[0] if isinstance(data, list) and data else data
    return {name for name, _ in fields_of(first)} if isinstance(first, dict) else set()


def _unpacked(payload: bytes) -> Any:
    """Under the limits of JSON: no deep nesting, and no repeated keys."""
    try:
        if len(payload) > _SHORT_MESSAGE:  # room is made for each array at its header, so see first that all are there
            unpacker = msgpack.Unpacker(max_buffer_size=len(payload))
            unpacker.feed(payload)
            unpacker.skip()
        data = msgpack.unpackb(
            payload, object_pairs_hook=_map, ext_hook=_refuse_extension, timestamp=1, strict_map_key=False
        )
    except InputError:
        raise
    except msgpack.StackError:
        raise InputError(f"the MessagePack is nested more than {MAX_DEPTH} deep") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        cause = "bytes follow its end" if isinstance(error, msgpack.ExtraData) else str(error) or "a byte is unknown"
        raise InputError(f"not valid MessagePack: {cause[:100]}") from None
    if len(payload.translate(None, _OTHER_BYTES)) > MAX_DEPTH:
        level = [data]
        for _ in range(MAX_DEPTH):
            parts = (item.values() if type(item) is dict else item for item in level)
            if not (level := [item for part in parts for item in part if type(item) in (dict, list)]):
                return data
        raise InputError(f"the MessagePack is nested more than {MAX_DEPTH} deep")
    return data


def _with_rounded(data: Any, singles: set[float]) -> Any:
    """msgpack gives a float32 as any other float, so one that equals a float32 in the frame's bytes is marked."""
    if type(data) is dict:
        return {key: _with_rounded(value, singles) for key, value in data.items()}
    if type(data) is list:
        return [_with_rounded(item, singles) for item in data]
    return Rounded(data) if type(data) is float and data in singles and math.isfinite(data) else data


def _map(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    return without_repeats(pairs, "MessagePack")


def _refuse_extension(code: int, data: bytes) -> None:
    raise InputError(f"it holds the MessagePack extension type {code}. Send plain numbers and lists")
