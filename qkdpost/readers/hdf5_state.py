"""Opening an HDF5 file without getting in its writer's way, and saying why when that fails."""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from qkdpost.support.errors import Cause, InputError, Kind

SIGNATURE = b"\x89HDF\r\n\x1a\n"
LOCKED = Cause(
    "it is locked: another program has it open for writing. Wait until that closes it, "
    "or have the writer turn on SWMR mode and use --follow.",
    Kind.LOCKED,
)
_LOCKING = "HDF5_USE_FILE_LOCKING"
_CRASHED = (
    "it was never closed, so its writer has probably crashed. If none is running, run `h5clear -s` on a copy, "
    "and process that. A file written in SWMR mode needs no repair."
)


class Unavailable(InputError):
    """The file cannot be opened as it is now."""


class Superblock(NamedTuple):
    writing: bool
    """Whether a writer has opened the file and not closed it."""
    swmr: bool
    enforced: bool
    """Whether HDF5 itself refuses to open it while it is being written, as it does from superblock version 3 on."""


def superblock(path: Path) -> Superblock | None:
    """The state of an HDF5 file, or None for any other file. It may follow a user block, as MATLAB's does."""
    with path.open("rb", buffering=0) as file:
        offset = 0
        while len(head := file.read(24)) >= 12:
            if head.startswith(SIGNATURE):
                if head[8] >= 3:
                    return Superblock(bool(head[11] & 1), bool(head[11] & 4), enforced=True)
                # Old releases of HDF5 left 3 here in files that they had closed.
                flags = head[11] if head[8] == 2 else int.from_bytes(head[20:24], "little")
                return Superblock(flags == 1, swmr=False, enforced=False)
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


def _locks_are_forced() -> bool:
    return os.environ.get(_LOCKING) in ("TRUE", "1", "BEST_EFFORT")


def load_hdf5() -> None:
    """Import h5py. HDF5 reads HDF5_USE_FILE_LOCKING once, as it loads, and lets that overrule a reader's "no lock".

    Hiding the variable for that moment leaves locks on by default, as it asks.
    """
    if "h5py" not in sys.modules and _locks_are_forced():
        setting = os.environ.pop(_LOCKING)
        try:
            import_module("h5py")
        finally:
            os.environ[_LOCKING] = setting


def _unlocked(file: Any) -> Any:
    """In a program that loaded HDF5 before we could, the forced lock is given back at once."""
    if _locks_are_forced() and sys.platform != "win32" and file.mode == "r":
        import fcntl

        fcntl.flock(file.id.get_vfd_handle(), fcntl.LOCK_UN)
    return file


def open_hdf5(path: Path) -> tuple[Any, Superblock]:
    """The file, opened without a lock, and its state just before."""
    import h5py

    try:
        state = superblock(path) or Superblock(writing=False, swmr=False, enforced=False)
    except PermissionError:
        raise Unavailable(LOCKED) from None
    except OSError as error:
        raise Unavailable(f"cannot read it: {error.strerror}") from None
    swmr = state.swmr
    if state.writing and state.enforced and not swmr:
        raise Unavailable(LOCKED if is_locked(path) else _CRASHED)
    try:
        try:
            return _unlocked(h5py.File(path, "r", locking=False, swmr=swmr)), state
        except OSError as error:
            if "locking" not in str(error):
                raise
            return h5py.File(path, "r", swmr=swmr), state  # this process has it open already, and HDF5 shares that
    except (OSError, ValueError, RuntimeError) as error:
        if "truncated" in str(error):
            raise Unavailable(
                "it is truncated: shorter than its own header says. If a copy was cut short, copy it again."
            ) from None
        raise Unavailable(
            f"it is damaged, or its writer crashed before saving it. Use another copy. HDF5 says: {error}"
        ) from None
