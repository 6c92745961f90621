"""The live service and its clients. Names load on first use, so reading a journal needs no zmq."""

from typing import TYPE_CHECKING

from qkdpost.support.lazy import on_first_use

if TYPE_CHECKING:
    from qkdpost.stream.reader import ResultReader
    from qkdpost.stream.sender import Sender
    from qkdpost.stream.service import Service

__all__ = ["ResultReader", "Sender", "Service"]
_HOMES = {"stream.reader": ["ResultReader"], "stream.sender": ["Sender"], "stream.service": ["Service"]}
__getattr__, __all__ = on_first_use(__name__, _HOMES)
