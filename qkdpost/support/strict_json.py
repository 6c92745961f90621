"""JSON, less what parsers disagree on."""

import json
import re
from collections import Counter
from typing import Any

from pydantic_core import from_json

from qkdpost.support.errors import InputError, shown

MAX_DEPTH = 16
_STRING = re.compile(r'"(?:[^"\\]|\\.?)*+"?', re.DOTALL)
_SPACED_COLON = re.compile(rb'"\s+:')
_BRACKET = re.compile(r"[\[\]{}]")


def load_json(raw: bytes) -> Any:
    """Parse UTF-8 JSON, refusing what parsers disagree on: NaN, infinities, repeated keys and deep nesting."""
    if (data := _small_object(raw)) is not None:
        return data
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8 text (byte {error.start})") from None
    if text.count("[") + text.count("{") > MAX_DEPTH:
        depth = 0
        for bracket in _BRACKET.findall(_STRING.sub("", text)):
            depth += 1 if bracket in "[{" else -1
            if depth > MAX_DEPTH:
                raise InputError(f"the JSON is nested more than {MAX_DEPTH} deep")
    try:
        return _decode(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON: {error.msg.removesuffix(' at')} at character {error.pos + 1}") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number in the JSON has thousands of digits") from None


def _small_object(raw: bytes) -> dict[str, Any] | None:
    """An object of at most two levels, from a compiled parser. None for all else, valid or not."""
    if not raw.startswith(b"{") or raw.count(b"[") + (objects := raw.count(b"{")) > MAX_DEPTH:
        return None
    try:
        data: dict[str, Any] = from_json(raw, allow_inf_nan=False, cache_strings="keys")
    except ValueError:
        return None
    # That parser keeps the last of two equal keys. Every key ends in a quote and a colon, so count those.
    keys = len(data) + (sum(len(value) for value in data.values() if type(value) is dict) if objects > 1 else 0)
    return data if raw.count(b":") == keys or (raw.count(b'":') == keys and not _SPACED_COLON.search(raw)) else None


def without_repeats(pairs: list[tuple[Any, Any]], encoding: str = "JSON") -> dict[Any, Any]:
    """An object's pairs as a dict, or an InputError if a key comes twice."""
    if len(data := dict(pairs)) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"duplicate key {shown(key)} in the {encoding}")
    return data


def _refuse_constant(name: str) -> None:
    raise InputError(f"{name} is not a count, nor valid JSON")


_decode = json.JSONDecoder(object_pairs_hook=without_repeats, parse_constant=_refuse_constant).decode
