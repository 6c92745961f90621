"""JSON, less what parsers disagree on."""

import json
import re
from typing import Any

from qkdpost.support.errors import InputError
from qkdpost.support.validation import shown

MAX_DEPTH = 16
_STRING = re.compile(r'"(?:[^"\\]|\\.?)*+"?', re.DOTALL)
_BRACKET = re.compile(r"[\[\]{}]")


def load_json(raw: bytes) -> Any:
    """Parse UTF-8 JSON, refusing what parsers disagree on: NaN, infinities, repeated keys and deep nesting."""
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


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for key, value in pairs:
        if key in data:
            raise InputError(f"duplicate key {shown(key)} in the JSON")
        data[key] = value
    return data


def _refuse_constant(name: str) -> None:
    raise InputError(f"{name} is not a count, nor valid JSON")


_decode = json.JSONDecoder(object_pairs_hook=_without_repeats, parse_constant=_refuse_constant).decode
