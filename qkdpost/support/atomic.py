"""Writing a file so that it appears whole or not at all."""

import errno
import os
import secrets
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qkdpost.support.errors import InputError, QkdpostError

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.EBADF)
"""What a file system answers if it has no such way to sync. Any other error means that data may be lost."""


class SyncError(QkdpostError, OSError):
    """A folder's names may not be on the disk."""


def refuse_overwriting(output: Path, inputs: Iterable[Path | None]) -> None:
    """Raise if `output` is one of the inputs under any name."""
    for path in inputs:
        with suppress(OSError):
            if path is not None and output.samefile(path):
                raise InputError(f"{output}: that is the input {path}. Choose another name for the output.")


@contextmanager
def atomic_path(target: Path, *, replace: bool = True, private: bool = False) -> Iterator[Path]:
    """Yield an empty file beside `target`, which is synced and takes its name if the block ends without an error.

    Without `replace`, an existing target is an error. A `private` file is its owner's alone from the start.
    """
    exists = InputError(f"{target}: already exists, and will not be overwritten. Choose another name, or remove it.")
    if not replace and os.path.lexists(target):
        raise exists
    if target.exists() and not target.is_file():
        raise InputError(f"{target}: is not a regular file. Give a file name.")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600 if private else 0o666))
    except OSError as error:
        raise InputError(f"{target}: cannot write there: {error.strerror}") from None
    try:
        yield draft
        with draft.open("r+b") as file:
            sync(file.fileno())
        try:
            os.replace(draft, target) if replace else _claim(draft, target)
        except FileExistsError:
            raise exists from None
        sync_folder(target.parent)
    except (OSError, RuntimeError) as error:  # HDF5 raises either, with the cause only in its text
        if os.strerror(errno.ENOSPC) not in str(error):
            raise
        raise QkdpostError(f"{target}: the disk is full, so nothing was saved") from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def private_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file that is its owner's alone from the start, and is synced when the block ends."""
    path.unlink(missing_ok=True)
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        yield file
        file.flush()
        sync(file.fileno())


def _claim(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except FileExistsError:
        raise
    except OSError:  # FAT and some network shares have no hard links, so reserve the name first
        os.close(os.open(target, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        os.replace(draft, target)


def sync(descriptor: int) -> None:
    """Wait until a file is on the disk. On macOS, fsync alone leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make a folder's new and changed names survive a power cut, wherever the system allows that."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows cannot open a folder, and nobody can open one that may be written but not read.
        if error.errno not in (*_UNSUPPORTED, errno.EACCES):
            failure = SyncError(f"{folder}: could not be synced, so a power cut may lose its files: {error.strerror}")
            raise failure from error
