"""Bits as arrays of 0 and 1. No message here quotes a bit."""

import os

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


def unpacked(data: bytes, count: int) -> Bits:
    """The first `count` bits of some bytes, most significant first."""
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count)


def packed(bits: Bits) -> bytes:
    """The bits as bytes, most significant first, with zeros to fill the last byte."""
    return np.packbits(bits).tobytes()


def random_bits(count: int) -> Bits:
    """Bits that all come from the operating system's generator."""
    return unpacked(os.urandom(packed_size(count)), count)
