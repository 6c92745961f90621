"""Finding a block's corrected bits: in the whole run's file, or in a folder with a file for each block."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.amplify.bit_files import TooFewBitsError, read_stretch
from qkdpost.amplify.bits import Bits
from qkdpost.amplify.key_files import file_of_basis, place_in_run
from qkdpost.amplify.patterns import check_sifted, stated_bias
from qkdpost.amplify.toeplitz import check_size
from qkdpost.keystore.exchange import finished_files
from qkdpost.keystore.fingerprints import Fingerprints, fingerprints_of
from qkdpost.model import Result
from qkdpost.support.errors import InputError

Ranges = Sequence[tuple[int, int]]
_LAST_NUMBER = re.compile(r"(\d{1,18})\D*$")


class BlockBits(NamedTuple):
    """What is hashed, with its discarded ranges at zero, and the fingerprints of the rest."""

    bits: Bits
    fingerprints: Fingerprints


class RawKeys:
    """One party's corrected bits, which may still be growing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[Path, dict[int, list[Path]]] = {}

    def forget(self) -> None:
        """List the folder again when it is next needed."""
        self._files = {}

    def read(self, result: Result, discarded: Ranges) -> BlockBits:
        """A block's bits. Raises TooFewBitsError if they may yet come, and InputError if they are unfit to hash."""
        size = result.sifted_length
        check_size(size)
        path = file_of_basis(self.path, result, whole_run=self.path.is_file())
        if not path.exists():
            raise TooFewBitsError(f"{path}: there is no such file or folder.")
        kept = np.ones(size if discarded else 0, bool)
        for first, last in discarded:
            kept[first : last + 1] = False
        if path.is_dir():
            path = self._file(path, result.block)
            bits = _own_file(path, size, kept)
        else:
            bits = read_stretch(path, size, place_in_run(path, result))
        rest = bits[kept] if discarded else bits
        name = f"Its part of {path}" + (", less the discarded bits," if discarded else "")
        check_sifted(rest, name, stated_bias(result.settings))
        return BlockBits(bits * kept if discarded else bits, fingerprints_of(rest))

    def _file(self, folder: Path, block: int) -> Path:
        if folder not in self._files:
            files = self._files[folder] = {}
            for path in (Path(file.path) for file in finished_files(folder)):
                if number := _LAST_NUMBER.search(path.stem) or _LAST_NUMBER.search(path.name):
                    files.setdefault(int(number[1]), []).append(path)
        found = self._files[folder].get(block)
        if not found:
            raise TooFewBitsError(f"{folder}: this folder has no file for it, like block-{block}.bin or {block}.npy.")
        if len(found) > 1:
            raise InputError(f"{folder}: both {found[0].name} and {found[1].name} are named for it. Keep one.")
        return found[0]


def tagged_bits(halves: Mapping[int, BlockBits]) -> Bits:
    """What a tag covers: a block's bits, or those of its two bases in the order of their results' numbers."""
    parts = [halves[block].bits for block in sorted(halves)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _own_file(path: Path, size: int, kept: NDArray[np.bool_]) -> Bits:
    """The bits of a block's own file, which may leave out those that were discarded."""
    try:
        return read_stretch(path, size, None)
    except TooFewBitsError as error:
        if not len(kept):
            raise TooFewBitsError(f"{error} If frames were discarded, list them in the --leakage file.") from None
    bits, count = np.zeros(size, np.uint8), int(np.count_nonzero(kept))
    try:
        bits[kept] = read_stretch(path, count, None)
    except InputError:
        raise TooFewBitsError(f"{path}: holds neither all {size:,} bits nor the {count:,} not discarded.") from None
    return bits
