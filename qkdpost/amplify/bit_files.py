"""Reading bits from a packed file or a NumPy array file. No message here quotes a bit."""

import math
import os
from io import BufferedReader
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from qkdpost.amplify.bits import Bits, as_bits, packed_size, unpacked
from qkdpost.amplify.containers import HEAD, wrapping_of
from qkdpost.support.errors import InputError

_SAMPLE = 4096
_MOST_WHOLE = 2**30


class TooFewBitsError(InputError):
    """The file ends before the bits do, as it would while it is still being written."""


def read_bits(path: str | os.PathLike[str], count: int, offset: int | None = None) -> Bits:
    """Read bits from a file.

    Args:
        path: A file of bits packed most significant first and padded with zeros, or a flat .npy array of such bytes or
            of zeros and ones.
        count: How many bits.
        offset: The bit at which they start. With it, the file may hold other bits before and after them.

    Returns:
        An array of zeros and ones.

    Raises:
        InputError: The file is unreadable, has another size, or holds a byte or a character for each bit.

    Example:
        >>> from pathlib import Path
        >>> from qkdpost.amplify import read_bits
        >>> _ = Path("raw.bin").write_bytes(bytes([0b1011_0000]))
        >>> read_bits("raw.bin", 4).tolist()
        [1, 0, 1, 1]
    """
    bits = read_stretch(Path(path), count, offset)
    head = np.packbits(bits[-(offset or 0) % 8 :][: 8 * _SAMPLE])[:-1].tobytes()
    if len(head) >= 31 and not head.translate(None, b"\x00\x0101 ,\t\r\n"):
        raise InputError(f"{path}: holds only zeros, or a byte or a character for each bit. Give packed bits.")
    return bits


def read_whole(path: Path, count: int | None = None) -> Bits:
    """All the bits of a file. Without `count`, the padding of a packed file's last byte is among them."""
    if count is None:
        try:
            with path.open("rb") as file:
                count = 8 * path.stat().st_size
                if file.peek(HEAD).startswith(npy.MAGIC_PREFIX):
                    length, dtype = _array_header(file, path)
                    count = length * (8 if dtype == np.uint8 and _holds_bytes(file, length) else 1)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    if not 0 < count <= _MOST_WHOLE:
        raise InputError(f"{path}: holds {count:,} bits, and must hold from 1 to {_MOST_WHOLE:,}.")
    return read_bits(path, count)


def read_stretch(path: Path, count: int, offset: int | None) -> Bits:
    """As `read_bits`, whatever the bits look like."""
    try:
        with path.open("rb") as file:
            head = file.peek(HEAD)
            if head.startswith(npy.MAGIC_PREFIX):
                return _from_array(file, path, count, offset)
            size = path.stat().st_size if path.is_file() else None
            if wrapping := wrapping_of(head, size):
                raise InputError(f"{path}: is {wrapping}. Save the bits alone, packed or with numpy.save.")
            return _from_packed(file, path, count, offset, size)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _from_packed(file: BufferedReader, path: Path, count: int, offset: int | None, held: int | None) -> Bits:
    """Read from the file's present place, after which it holds `held` bytes. A pipe holds an unknown number."""
    start, lead = divmod(offset or 0, 8)
    size = packed_size(lead + count)
    if start:
        file.seek(min(start, held or start), os.SEEK_CUR)
    data = file.read(size + 1 if held is None else max(0, min(size + 1, held - start)))
    if offset is not None:
        if len(data) < size:
            raise TooFewBitsError(
                f"{path}: ends too soon. The {count:,} bits from bit {offset:,} on need {start + size:,} bytes."
            )
    elif len(data) != size:
        short = len(data) < size
        found = f"{len(data):,}" if short else f"over {size:,}" if held is None else f"{held:,}"
        hint = " It seems to hold a byte for each bit: pack them, as numpy.packbits does." if held == count else ""
        complaint = f"{path}: holds {found} bytes, but {count:,} packed bits take {size:,}.{hint}"
        raise (TooFewBitsError if short else InputError)(complaint)
    elif count % 8 and data[-1] & (0xFF >> count % 8):
        raise InputError(
            f"{path}: the padding after its {count:,} bits is not zero. The file holds more bits than that, or is "
            "packed least significant bit first."
        )
    return unpacked(data, lead + count)[lead:]


def _from_array(file: BufferedReader, path: Path, count: int, offset: int | None) -> Bits:
    length, dtype = _array_header(file, path)
    body = file.tell()
    if dtype == np.uint8 and _holds_bytes(file, length):
        file.seek(body)
        return _from_packed(file, path, count, offset, length)
    start = offset or 0
    if offset is None and length != count:
        raise (TooFewBitsError if length < count else InputError)(f"{path}: holds {length:,} bits, not {count:,}.")
    if min(length, (path.stat().st_size - body) // dtype.itemsize) < start + count:
        raise TooFewBitsError(f"{path}: ends too soon for the {count:,} bits from bit {start:,} on.")
    file.seek(body + start * dtype.itemsize)
    values = np.fromfile(file, dtype, count)
    try:
        return as_bits(values, "values")
    except InputError:
        raise InputError(f"{path}: holds values other than 0 and 1. Only a uint8 array may hold packed bits.") from None


def _array_header(file: BufferedReader, path: Path) -> tuple[int, np.dtype[np.generic]]:
    """The length and type of a flat array of numbers. Nothing is unpickled."""
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError(f"{path}: its .npy header is damaged or cut short.") from None
    if dtype.kind not in "biuf":
        raise InputError(f"{path}: holds objects, text or records. Save the bits as an array of numbers.")
    length = math.prod(shape)
    if length != max(shape, default=-1) or length < 0:
        raise InputError(f"{path}: has the shape {shape}. Save the key's bits alone, as a flat array.")
    return length, dtype


def _holds_bytes(file: BufferedReader, length: int) -> bool:
    """Whether a uint8 array holds values above 1, judged by samples from all along it."""
    body = file.tell()
    for start in range(0, length, max(_SAMPLE, length // 64)):
        file.seek(body + start)
        if file.read(min(_SAMPLE, length - start)).translate(None, b"\x00\x01"):
            return True
    return False
