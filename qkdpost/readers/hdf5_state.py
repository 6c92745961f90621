"""Opening an HDF5 file without getting in its writer's way, and saying why when that fails."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

from qkdpost.support.errors import InputError

SIGNATURE = b"\x89HDF\r\n\x1a\n"
LOCKED = (
    "it is locked: another program has it open for writing. Wait until that closes it, "
    "or have the writer turn on SWMR mode and use --follow."
)
_CRASHED = (
    "it was never closed, so its writer has probably crashed. If none is running, run `h5clear -s` on a copy, "
    "and process that. A file written in SWMR mode needs no repair."
)


class Unavailable(InputError):
    """The file cannot be opened as it is now."""


class Superblock(NamedTuple):
    writing: bool
    """Whether a writer has opened the file and not closed it. Old versions of the format do not say."""
    swmr: bool


def superblock(path: Path) -> Superblock | None:
    """The state of an HDF5 file, or None for any other file. It may follow a user block, as MATLAB's does."""
    with path.open("rb", buffering=0) as file:
        offset = 0
        while len(head := file.read(12)) == 12:
            if head.startswith(SIGNATURE):
                flags = head[11] if head[8] >= 3 else 0
                return Superblock(bool(flags & 1), bool(flags & 4))
            offset = file.seek(2 * offset or 512)
    return None


def is_locked(path: Path) -> bool:
    """Whether a writer holds HDF5's lock. Asking takes a lock for an instant, so never ask again and again."""
    if sys.platform == "win32":  # there, a locked file cannot be read at all
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False


def open_hdf5(path: Path) -> tuple[Any, bool]:
    """The file, opened without a lock, and whether a SWMR writer has it or was killed while it did."""
    import h5py

    try:
        state = superblock(path)
    except PermissionError:
        raise Unavailable(LOCKED) from None
    except OSError as error:
        raise Unavailable(f"cannot read it: {error.strerror}") from None
    swmr = state is not None and state.swmr
    if state and state.writing and not swmr:
        raise Unavailable(LOCKED if is_locked(path) else _CRASHED)
    try:
        try:
            return h5py.File(path, "r", locking=False, swmr=swmr), swmr
        except OSError as error:
            if "locking" not in str(error):
                raise
            return h5py.File(path, "r", swmr=swmr), swmr  # this process has it open already, and HDF5 shares that
    except (OSError, ValueError, RuntimeError) as error:
        if "truncated" in str(error):
            raise Unavailable(
                "it is truncated: shorter than its own header says. If a copy was cut short, copy it again."
            ) from None
        raise Unavailable(
            f"it is damaged, or its writer crashed before saving it. Use another copy. HDF5 says: {error}"
        ) from None
