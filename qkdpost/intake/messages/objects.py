"""Python's objects as the plain data of a message."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import MAX_DEPTH
from qkdpost.support.validation import plain


def plain_data(value: Any, depth: int = 0) -> Any:
    """Mappings, tuples, times and NumPy's arrays as a decoded message would hold them."""
    value = plain(value)
    if not isinstance(value, Mapping | list | tuple):
        return value.isoformat() if isinstance(value, datetime) else value
    if depth > MAX_DEPTH:
        raise InputError(f"the record is nested more than {MAX_DEPTH} deep")
    if isinstance(value, Mapping):
        return {key: plain_data(item, depth + 1) for key, item in value.items()}
    return [item if type(item) is int else plain_data(item, depth + 1) for item in value]
