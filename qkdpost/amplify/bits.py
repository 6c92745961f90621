"""Bits as arrays of 0 and 1, and as packed files. No message here quotes a bit."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qkdpost.support.errors import InputError

Bits = NDArray[np.uint8]


def as_bits(values: ArrayLike, name: str) -> Bits:
    """The values as a flat uint8 array, or an InputError if they are anything but 0s and 1s."""
    complaint = InputError(f"{name} must be a flat array of 0s and 1s. For packed bytes, use numpy.unpackbits.")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise complaint from None
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise complaint
    if np.count_nonzero(array) != np.count_nonzero(array == 1):
        raise complaint
    return array.astype(np.uint8, copy=False)


def packed_size(count: int) -> int:
    """The bytes that hold this many bits."""
    return (count + 7) // 8


def read_bits(path: str | os.PathLike[str], count: int, offset: int | None = None) -> Bits:
    """The `count` bits of a file, packed most significant first and padded with zeros.

    With an `offset` in bits, the file may hold other bits before and after them.
    """
    start, lead = divmod(offset or 0, 8)
    size = packed_size(lead + count)
    try:
        with open(path, "rb") as file:
            if start:
                file.seek(min(start, file.seek(0, os.SEEK_END)))
            data = file.read(size + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    if offset is not None:
        if len(data) < size:
            raise InputError(
                f"{path}: ends too soon. The {count:,} bits from bit {offset:,} on need {start + size:,} bytes."
            )
    elif len(data) != size:
        raise InputError(_wrong_size(Path(path), count, len(data)))
    elif count % 8 and data[-1] & (0xFF >> count % 8):
        raise InputError(
            f"{path}: the padding after its {count:,} bits is not zero. The file holds more bits than that, or is "
            "packed least significant bit first."
        )
    if _unpacked(data):
        raise InputError(f"{path}: holds only zeros, or a byte or a character for each bit. Give packed bits.")
    return np.unpackbits(np.frombuffer(data, np.uint8))[lead : lead + count]


def _unpacked(data: bytes) -> bool:
    """Read as packed bits, such a file would be mostly known in advance, and so would the key."""
    return len(data) >= 32 and not data[:4096].translate(None, b"\x00\x0101 ,\t\r\n")


def _wrong_size(path: Path, count: int, read: int) -> str:
    size = packed_size(count)
    held = path.stat().st_size if path.is_file() else read if read < size else None
    found = f"over {size:,}" if held is None else f"{held:,}"
    hint = " It seems to hold a byte for each bit: pack them, as numpy.packbits does." if held == count else ""
    return f"{path}: holds {found} bytes, but {count:,} packed bits take {size:,}.{hint}"
