"""Recognising raw bits that were used before, even under other block boundaries.

A fingerprint is 64 bits of a one-way hash of 256 raw bits at a landmark. All of a new block's are looked up, and few
are stored. They say something about the raw key, so they stay in the store, as private as the keys.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from qkdpost.amplify.bits import Bits
from qkdpost.amplify.words import LANDMARK_WORDS, WORD, as_words, landmarks

LONGEST_STRETCH = 2**15
"""One fingerprint is stored for each stretch of this many bits, or for each 64th of a shorter block."""


class Fingerprints(NamedTuple):
    sought: list[int]
    stored: list[int]


def fingerprint(data: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(data, digest_size=8).digest(), signed=True)


def fingerprints_of(bits: Bits) -> Fingerprints:
    """Those of a block. Its first and last are always stored, since a block that overlaps it mostly covers an end."""
    words, size = as_words(bits), LANDMARK_WORDS * WORD // 8
    places, rows = landmarks(words)
    places = places[places + 8 * size <= len(bits)]
    data = rows[: len(places)].astype(">u8").tobytes()
    marks = [fingerprint(data[start : start + size]) for start in range(0, len(data), size)]
    _, firsts = np.unique(places // min(LONGEST_STRETCH, len(bits) // 64 + 1), return_index=True)
    opening = fingerprint(words[:LANDMARK_WORDS].astype(">u8").tobytes())  # a short block may have no landmark
    return Fingerprints([opening, *marks], [opening, *(marks[index] for index in firsts), *marks[-1:]])
