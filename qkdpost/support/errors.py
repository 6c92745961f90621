"""The errors that qkdpost raises on purpose. Each message is complete, and fit to show to a user."""

from collections.abc import Sequence
from typing import Any


class QkdpostError(Exception):
    """The base of all of them. A command exits with status 1 unless a subclass says otherwise."""


class InputError(QkdpostError, ValueError):
    """A file, record or argument cannot be used. A command exits with status 2."""


class ConfigError(InputError):
    """The settings are malformed, or do not fit together."""


class StreamError(QkdpostError):
    """The service, its journal or a connection to it failed."""


class RefusedError(StreamError, InputError):
    """The service answered one of a Sender's earlier messages with an error. The Sender drops it, and can go on."""

    def __init__(self, message: str, records: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.records = records
        """The message's records, none of which was stored."""
