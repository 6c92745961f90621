"""The live service and its clients. Names load on first use, so reading a journal needs no zmq."""

from typing import TYPE_CHECKING, Any

from qkdpost.support.lazy import load

if TYPE_CHECKING:
    from qkdpost.stream.reader import ResultReader
    from qkdpost.stream.sender import Sender
    from qkdpost.stream.service import Service

__all__ = ["ResultReader", "Sender", "Service"]
_HOMES = {"ResultReader": "stream.reader", "Sender": "stream.sender", "Service": "stream.service"}


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)
