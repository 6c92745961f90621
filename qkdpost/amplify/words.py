"""Long strings of bits as 64-bit words, the first bit highest, so that a pass over them is quick."""

import numpy as np
from numpy.typing import NDArray

from qkdpost.amplify.bits import Bits

Words = NDArray[np.uint64]

WORD = 64
MARKER = (0, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1)
"""Random bits hold this pattern once in 2,048 places. It is balanced, and cannot overlap itself."""
LANDMARK_WORDS = 4


def as_words(bits: Bits) -> Words:
    """The bits, followed by zeros to the end of the last word."""
    packed = np.packbits(bits)
    return np.pad(packed, (0, -len(packed) % 8)).view(">u8").astype(np.uint64)


def advanced(words: Words, places: int) -> Words:
    """The same string without its first 0 to 64 bits, and with zeros after its end."""
    moved = words << np.uint64(places)
    moved[:-1] |= words[1:] >> np.uint64(WORD - places)
    return moved


def landmarks(words: Words) -> tuple[NDArray[np.intp], Words]:
    """Each place where MARKER starts, and a row of the 256 bits from there on.

    The bits themselves choose these places, so a stretch has the same landmarks wherever it stands in a string.
    """
    found = np.full(len(words), ~np.uint64(0))
    for place, bit in enumerate(MARKER):
        moved = advanced(words, place)
        found &= moved if bit else np.invert(moved, out=moved)
    holders = np.flatnonzero(found[:-LANDMARK_WORDS] != 0)
    row, shift = np.divmod(np.flatnonzero(np.unpackbits(found[holders].astype(">u8").view(np.uint8)).view(bool)), WORD)
    spans = words[holders[row, None] + np.arange(LANDMARK_WORDS + 1)]
    left = shift.astype(np.uint64)[:, None]
    return holders[row] * WORD + shift, spans[:, :-1] << left | spans[:, 1:] >> (np.uint64(WORD) - left)
