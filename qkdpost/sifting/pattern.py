"""Files with a byte for each pulse: the sender's pattern, and the settings of an active receiver's switch."""

import io
import math
import os
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from qkdpost.sifting.setup import Bytes, Integers
from qkdpost.support.errors import InputError

_OTHER_FORMS = {b"PK\x03\x04": "a zip or .npz archive", b"\x89HDF": "an HDF5 file", b"MATLAB": "a MATLAB file"}
_STRETCH = 2**20
_MATCH = 256
"""So many pulses in a row do not recur by chance: even at half a bit each, in fewer than 1 in 1e20 patterns."""


class PulseFile(AbstractContextManager["PulseFile"]):
    """Raw bytes, or a flat .npy array of whole numbers. It is read in stretches, and never held whole."""

    def __init__(self, path: Path, *, cyclic: bool = False) -> None:
        self.path, self.cyclic = path, cyclic
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: is not a regular file.")
            self._file = io.BufferedReader(io.FileIO(path), _MATCH)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        try:
            self._kind, self.length = self._layout()
        except BaseException:
            self._file.close()
            raise
        self._start = self._file.tell()

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _layout(self) -> tuple[np.dtype[np.generic], int]:
        size, head = os.fstat(self._file.fileno()).st_size, self._file.read(6)
        self._file.seek(0)
        kind, length = np.dtype(np.uint8), size
        for mark, form in _OTHER_FORMS.items():
            if head.startswith(mark):
                raise InputError(f"{self.path}: is {form}. Give a byte for each pulse, raw or as a .npy array.")
        if head == b"\x93NUMPY":
            try:
                forms = np.lib.format
                header = (
                    forms.read_array_header_1_0 if forms.read_magic(self._file)[0] == 1 else forms.read_array_header_2_0
                )
                shape, _, kind = header(self._file)
            except Exception:  # NumPy's parser raises many kinds
                raise InputError(f"{self.path}: its .npy header is damaged.") from None
            length = math.prod(shape)
            if kind.kind not in "uib" or length != max(shape, default=0):
                raise InputError(f"{self.path}: holds {kind} of the shape {shape}, and not a flat array of integers.")
            if size - self._file.tell() < length * kind.itemsize:
                raise InputError(f"{self.path}: is cut short: its header promises {length:,} pulses.")
        if length <= 0:
            raise InputError(f"{self.path}: holds no pulses.")
        return kind, length

    def grow(self) -> int:
        """Take in what has been added to a raw file since, and return its length."""
        if not self._start:
            self.length = max(self.length, os.fstat(self._file.fileno()).st_size)
        return self.length

    def read(self, first: int, stop: int) -> Bytes:
        """The bytes of some pulses. They must lie within the file, unless it is cyclic."""
        count, start = stop - first, first % self.length if self.cyclic else first
        if not self.cyclic or start + count <= self.length:
            return self._stored(start, count)
        turn = [self._stored(start, self.length - start), self._stored(0, min(start, start + count - self.length))]
        return np.resize(np.concatenate(turn), count)

    def _stored(self, start: int, count: int) -> Bytes:
        values = np.empty(count, self._kind)
        self._file.seek(self._start + start * self._kind.itemsize)
        if self._file.readinto(values.view(np.uint8).data) != values.nbytes:
            raise InputError(f"{self.path}: ends before pulse {start + count - 1:,}.")
        if self._kind.itemsize == 1:
            return values.view(np.uint8)
        if (wrong := values != (narrow := values.astype(np.uint8))).any():
            raise InputError(f"{self.path}, pulse {start + int(wrong.argmax()):,}: is not a number from 0 to 255.")
        return narrow

    def recurs(self, preamble: int) -> bool:
        """Whether the file's start, or the stretch after the preamble, comes again after the preamble.

        Every run of pulses in those two stretches is remembered. The rest is then sampled just often enough that a
        copy of either must hold a sample.
        """
        width = min(max(math.isqrt(self.length), 2 * _MATCH), 2**16, self.length // 2)
        step, size, known = width - _MATCH, self._kind.itemsize, set[bytes]()
        starts = sorted({0, preamble if preamble + width <= self.length else 0})
        ends = [*(start + step + 1 for start in starts[1:]), self.length - _MATCH + 1]
        for start, end in zip(starts, ends, strict=True) if step > 0 else ():
            probe = self._raw(start, width)
            known.update(probe[place * size : (place + _MATCH) * size] for place in range(step + 1))
            if any(self._raw(place, _MATCH) in known for place in range(max(start + step + 1, preamble), end, step)):
                return True
        return False

    def _raw(self, start: int, count: int) -> bytes:
        self._file.seek(self._start + start * self._kind.itemsize)
        return self._file.read(count * self._kind.itemsize)


class SwitchFile:
    """The basis that an active receiver's switch took for each pulse: 0 for X, and 1 for Z."""

    def __init__(self, file: PulseFile) -> None:
        self._file = file

    def read(self, first: int, stop: int) -> Bytes:
        """Past the file's end they are 0. No pulse there is ever counted."""
        file, bases = self._file, np.zeros(stop - first, np.uint8)
        if first < (end := stop if file.cyclic else min(stop, file.length)):
            bases[: end - first] = file.read(first, end)
        if bases.max(initial=0) > 1:
            pulse = (first + int((bases > 1).argmax())) % file.length
            raise InputError(f"{file.path}, pulse {pulse:,}: is neither 0 (X) nor 1 (Z).")
        return bases

    def at(self, pulses: Integers) -> Bytes:
        """Those of some pulses, which are in order."""
        parts = np.split(pulses, np.flatnonzero(np.diff(pulses // _STRETCH)) + 1) if len(pulses) else []
        bases = [self.read(int(own[0]), int(own[-1]) + 1)[own - own[0]] for own in parts]
        return np.concatenate([np.empty(0, np.uint8), *bases])


def translated(values: Bytes, table: Bytes) -> Bytes:
    """table[values], without the eight bytes for each value that indexing takes."""
    return np.frombuffer(values.tobytes().translate(table.tobytes().ljust(256, b"\xff")), np.uint8)
