"""The live service and its clients. Names load on first use, so reading a journal needs no zmq."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qkdpost.stream.reader import ResultReader
    from qkdpost.stream.sender import Sender
    from qkdpost.stream.service import Service

__all__ = ["ResultReader", "Sender", "Service"]
_HOMES = {"ResultReader": "reader", "Sender": "sender", "Service": "service"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qkdpost.stream' has no attribute {name!r}")
    return getattr(import_module(f"qkdpost.stream.{_HOMES[name]}"), name)
