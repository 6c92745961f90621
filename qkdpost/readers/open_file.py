"""A file or pipe as bytes and as lines, read once from start to end."""

import codecs
import io
import logging
import os
import re
import select
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from pathlib import Path
from threading import Event
from typing import Any

from qkdpost.readers.packed import is_compressed, unpacked
from qkdpost.support.errors import InputError, refusing, reworded
from qkdpost.support.text import encoding_of

log = logging.getLogger(__name__)

MAX_LINE = 2**20
POLL_SECONDS = 0.1
_CHUNK = 2**18


class Lines:
    """Whole lines that arrived together: a list of them, or a text that is split only when that is needed."""

    def __init__(self, first: int, lines: list[str] | str, unfinished: bool = False) -> None:
        self.first = first
        """The number of the first."""
        self.unfinished = unfinished
        """Whether it is the last line of a followed file, and its writer has not ended it."""
        self._lines = lines
        self.count = lines.count("\n") + 1 if isinstance(lines, str) else len(lines)

    @cached_property
    def texts(self) -> list[str]:
        return self._lines.split("\n") if isinstance(self._lines, str) else self._lines

    @cached_property
    def text(self) -> str:
        return self._lines if isinstance(self._lines, str) else "\n".join(self._lines)


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any InputError."""
    try:
        yield
    except InputError as error:
        joint = ", " if re.match(r"(line|row|record) \d", str(error)) else ": "
        error.args = (reworded(f"{name_of(path)}{joint}{error}", error),)
        raise


@contextmanager
def open_file(path: Path, follow: Event | None = None) -> Iterator["OpenFile"]:
    if str(path) == "-":
        if sys.stdin is None:
            raise InputError("it is closed")
        yield OpenFile(path, sys.stdin.buffer, None, follow)
        return
    if os.path.isdir(path):
        raise InputError("this is a folder. Name the files in it, in the order of the run.")
    with refusing(lambda error: f"cannot read it: {getattr(error, 'strerror', error)}", OSError, ValueError):
        file = path.open("rb")
    with file:
        status = os.fstat(file.fileno())
        size = status.st_size if stat.S_ISREG(status.st_mode) else None
        if size and is_compressed(head := file.peek(16)):
            if follow is not None:
                raise InputError("a compressed file cannot be followed. Leave out --follow.")
            if text := unpacked(file, head, size):
                yield OpenFile(path, *text, None, packed=True)
                return
            file.seek(0)
        yield OpenFile(path, file, size, follow)


class OpenFile:
    """`head` is the start of the input, and looking at it consumes nothing."""

    def __init__(self, path: Path, file: Any, size: int | None, follow: Event | None, *, packed: bool = False) -> None:
        self.path, self.name, self.follow, self.packed = path, name_of(path), follow, packed
        self.is_file = size is not None
        self.live = follow is not None or not self.is_file
        self._file, self._size = file, size
        self._position, self._latest = 0, b""
        self._ended = self._stopped = False
        self.unended: int | None = None
        """The number of the last line, once it has come without an end."""
        self.head = b""
        while len(self.head) < _CHUNK and not {10, 13} & set(self.head.lstrip()) and (chunk := self._next()):
            self.head += chunk

    @property
    def progress(self) -> float | None:
        return min(1.0, self._position / self._size) if self._size and not self.live else None

    def text(self) -> Iterator[str]:
        """The text in pieces, in whatever encoding and with whatever line ends."""
        characters = codecs.getincrementaldecoder(encoding_of(self.head))("replace")
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        for chunk in chain([self.head], iter(self._next, b""), [b""]):
            piece = decoder.decode(chunk, final=not chunk)
            yield piece.replace("\ufeff", "")  # files joined end to end keep their marks

    def lines(self) -> Iterator[Lines]:
        """The text, as soon as each line is whole."""
        number, rest = 1, ""
        for piece in self.text():
            whole, ended, later = piece.rpartition("\n")
            if len(rest) + (piece.find("\n") if ended else len(piece)) > MAX_LINE:
                raise InputError(f"line {number}: longer than the limit of {MAX_LINE:,} characters")
            if ended:
                yield (lines := Lines(number, rest + whole))
                number, rest = number + lines.count, ""
            rest += later
        if rest := rest.rstrip("\x1a"):
            self.unended = number
            yield Lines(number, [rest], unfinished=self._stopped)

    def note_unfinished(self, lines: Lines) -> None:
        log.warning("%s: leaving out line %d, which its writer has not finished.", self.name, lines.first)

    def note_unended(self) -> None:
        log.warning("%s: its last number has no line end after it. Check that it was not cut short.", self.name)

    def _next(self) -> bytes:
        """More bytes, or none once the input has ended."""
        if self._ended:
            return b""
        try:
            chunk = self._from_file() if self.is_file else self._from_pipe()
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror}. Another program may have it locked.") from None
        self._ended = not chunk
        self._position += len(chunk)
        self._latest = (self._latest + chunk[-256:])[-256:]
        return chunk

    def _from_pipe(self) -> bytes:
        while self.follow is not None and os.name == "posix":
            if select.select([self._file], [], [], POLL_SECONDS)[0]:
                break
            if self.follow.is_set():
                self._stopped = True
                return b""
        return bytes(self._file.read1(_CHUNK))

    def _from_file(self) -> bytes:
        while self.follow is not None:
            stopping = self.follow.is_set()
            self._file.raw.seek(self._position - len(self._latest))
            if self._file.raw.read(len(self._latest)) != self._latest:
                raise InputError("it was truncated or rewritten while it was followed. Process it from the start.")
            if chunk := self._file.raw.read(_CHUNK):
                return bytes(chunk)
            if stopping:
                self._stopped = True
                return b""
            if not self.path.exists() or not os.path.samestat(self.path.stat(), os.fstat(self._file.fileno())):
                raise InputError("it was moved or replaced while it was followed. Process its parts as one run.")
            self.follow.wait(POLL_SECONDS)
        return bytes(self._file.read(_CHUNK))
