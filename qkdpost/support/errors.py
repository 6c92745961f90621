"""The errors that qkdpost raises on purpose. Each message is complete, and fit to show to a user."""

from collections.abc import Sequence
from typing import Any


class QkdpostError(Exception):
    """The base of every error that qkdpost raises on purpose. Its message is complete, and fit to show to a user.

    A command exits with status 1, unless a subclass says otherwise.

    Example:
        >>> import qkdpost
        >>> try:
        ...     qkdpost.Config.load("absent.toml")
        ... except qkdpost.QkdpostError as error:
        ...     print(error)
        absent.toml: cannot read the config: ...
    """


class InputError(QkdpostError, ValueError):
    """A file, record or argument cannot be used. It is also a ValueError. A command exits with status 2.

    Example:
        >>> from qkdpost import Record
        >>> counts = {"detections": [70, 6], "errors": [80, 0]}
        >>> Record.parse({"X": counts, "Z": counts})
        Traceback (most recent call last):
        qkdpost.support.errors.InputError: X: errors (80) exceed detections (70) ...
    """


class ConfigError(InputError):
    """An InputError about the settings: they are malformed, or do not fit together.

    Example:
        >>> from qkdpost import Config
        >>> Config.parse({"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.7]}})
        Traceback (most recent call last):
        qkdpost.support.errors.ConfigError: ... probabilities must sum to 1, but these sum to 1.4
    """


class StreamError(QkdpostError):
    """The service, its journal or a connection to it failed.

    Example:
        >>> from qkdpost import Sender
        >>> sender = Sender("ipc://records")
        >>> sender.close()
        >>> sender.flush()
        Traceback (most recent call last):
        qkdpost.support.errors.StreamError: this Sender is closed
    """


class RefusedError(StreamError, InputError):
    """The service answered one of a Sender's earlier messages with an error. The Sender drops it, and can go on."""

    def __init__(self, message: str, records: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.records = records
        """The message's records, none of which was stored."""
