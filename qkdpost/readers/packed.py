"""Compressed files and zip archives, within limits on what they unpack to."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections import Counter
from contextlib import AbstractContextManager
from typing import Any

from qkdpost.support.errors import InputError, refusing, shown

ZIP = b"PK\x03\x04"
ALWAYS_ALLOWED_BYTES = 2**26
MAX_EXPANSION = 200
"""Beyond ALWAYS_ALLOWED_BYTES, text may unpack to this many times its file. Tables of events reach about 50."""
MOST_MEMBERS = 20_000
UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What the standard library raises for a damaged, encrypted or unknown kind of archive."""

_CHUNK = 2**20
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY" % n: bz2.open for n in range(1, 10)},
}


def is_compressed(head: bytes) -> bool:
    return head.startswith((*_OPENERS, ZIP))


def undamaged(what: str) -> AbstractContextManager[None]:
    def complaint(error: Exception) -> str:
        cause = str(error) or "it asks for too much memory"
        return f"this {what} is truncated or damaged ({cause}). Copy or save it again."

    return refusing(complaint, *UNPACKING_ERRORS, MemoryError)


def members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """An archive's files, less the extra ones that macOS adds."""
    found = [item for item in archive.infolist() if not item.is_dir() and not item.filename.startswith("__MACOSX")]
    if len(found) > MOST_MEMBERS:
        raise InputError(f"it holds more than the limit of {MOST_MEMBERS:,} files")
    for name, times in Counter(item.filename for item in found).most_common(1):
        if times > 1:
            raise InputError(f"it holds {shown(name)} {times} times, and all but one would be lost. Save them apart.")
    # zipfile unpacks these in one step, however much that gives.
    if any(item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for item in found):
        raise InputError("this zip archive uses another method than deflate. Unpack it first.")
    return found


def refuse_larger(archive: zipfile.ZipFile, most: int, advice: str) -> None:
    """zipfile never gives more of a member than the size that the archive declares."""
    if (size := sum(item.file_size for item in members(archive))) > most:
        raise InputError(f"it unpacks to {size:,} bytes, over the limit of {most:,}. {advice}")


def unpacked(file: Any, head: bytes, size: int) -> tuple[Any, int] | None:
    """The one text in a compressed file, with its size; None for an archive of any other kind.

    It is unpacked once in advance, so that damage or excess shows before any of it counts.
    """
    with undamaged("compressed file"):
        if not head.startswith(ZIP):
            text = next(opener for magic, opener in _OPENERS.items() if head.startswith(magic))(file)
        elif len(inside := members(archive := zipfile.ZipFile(file))) == 1 and inside[0].filename[-4:] != ".npy":
            text = archive.open(inside[0])
        else:
            return None
        total, most = 0, max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * size)
        while chunk := text.read(_CHUNK):
            if (total := total + len(chunk)) > most:
                raise InputError(f"it unpacks to over {most:,} bytes, the limit for its size. Unpack it first.")
        text.seek(0)
    return text, total
