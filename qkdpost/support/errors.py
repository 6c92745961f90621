"""The errors that qkdpost raises on purpose. Each message is complete, and fit to show to a user.

A complaint may carry its kind, so that code which must tell complaints apart never reads their words.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, Self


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


class Kind(Enum):
    """The faults of an input that some code acts on. A complaint's `detail` is named where it has one."""

    OTHER_SETTINGS = auto()
    """The counts were taken under other settings than the config's."""
    NOT_WHOLE = auto()
    MORE_THAN_SENT = auto()
    MISSING_ROW = auto()
    SUMMARY = auto()
    COPY = auto()
    OVERLAP = auto()
    SEQ_CLASH = auto()
    AMBIGUOUS_MARK = auto()
    """The detail is the mark that may separate decimals or thousands."""
    UNEQUAL_ROWS = auto()
    """The detail is our name for the column that has too many or too few, and the file's."""
    FALLING_TOTAL = auto()
    """The detail is the total before it fell."""
    SEVERAL_RUNS = auto()
    """The detail is the complaint, up to the key that says that they are one."""
    NAMES_ITS_BLOCK = auto()
    OTHER_LENGTH = auto()
    """The detail is the complaint without its advice."""
    LOPSIDED = auto()
    LOCKED = auto()


class Cause(str):
    """A complaint of some kind. It goes wherever its text would: into an error, a row's fault or an Invalid."""

    kind: Kind | None
    detail: Any

    def __new__(cls, text: str, kind: Kind | None = None, detail: Any = None) -> Self:
        cause = super().__new__(cls, text)
        cause.kind, cause.detail = kind, detail
        return cause


def cause_of(complaint: str | Exception | None) -> Cause:
    """A text or an error as a Cause, whose kind is None if it was given none."""
    text = complaint.args[0] if isinstance(complaint, Exception) and complaint.args else complaint
    return text if isinstance(text, Cause) else Cause(str(complaint or ""))


def reworded(text: str, original: str | Exception) -> str:
    """Another text for the same complaint, usually with its place put in front."""
    cause = cause_of(original)
    return Cause(text, cause.kind, cause.detail) if cause.kind else text


def about_block(block: int, complaint: str) -> Cause:
    """A complaint that begins with its block, so that nobody need put that in front."""
    return Cause(f"Block {block} {complaint}", Kind.NAMES_ITS_BLOCK)


def shown(value: object, limit: int = 60) -> str:
    """A user's value, quoted and cut short, for a message."""
    try:
        text = repr(value)
    except ValueError:  # Python declines to print an integer of thousands of digits
        return "an enormous number"
    return text if len(text) <= limit else text[: limit - 1] + "…"


@contextmanager
def refusing(complaint: Callable[[Exception], str], *errors: type[Exception]) -> Iterator[None]:
    """Raise an InputError in the place of some errors. Our own refusals pass as they are."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(complaint(error)) from error


def later_format(place: object, kind: str, version: object) -> InputError:
    """The refusal of something that a later release has stored."""
    return InputError(f"{place}: {kind} format {version} is not one that this qkdpost reads. Upgrade qkdpost.")
