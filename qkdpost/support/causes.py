"""Complaints that carry their kind, so that code which must tell them apart never reads their words."""

from enum import Enum, auto
from typing import Any, Self


class Kind(Enum):
    """The faults of an input that some code acts on. A complaint's `detail` is named where it has one."""

    OTHER_SETTINGS = auto()
    """The counts were taken under other settings than the config's."""
    NOT_WHOLE = auto()
    MORE_THAN_SENT = auto()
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
    NAMES_ITS_BLOCK = auto()
    OTHER_LENGTH = auto()
    """The detail is the complaint without its advice."""
    LOPSIDED = auto()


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
