"""Headers on frames of varying length, in what should be bare key. `frames` finds those at fixed places.

A header either has a field that recurs, or says how far away the next one is. A block may start at any bit of a file,
so bytes are tried at all eight alignments. The chances are for fair bits, as `patterns` defines them.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count, product

import numpy as np
from numpy.typing import NDArray

from qkdpost.amplify.bits import Bits

_SAMPLE = 2**20
"""So many bits at the start of a block are searched, or a sixteenth of a longer one."""
_WIDTHS = (16, 24, 32, 48, 64)
"""The bits of a recurring field that are looked for."""
_MOST_HEADER = 32
"""In bytes: the most that a frame may hold beyond what its length counts."""
_LENGTH_BITS = {1: 12, 8: 13}
"""For a length in bytes and one in bits, by their number in a byte: how many of its 16 bits may be in use."""

Bytes = NDArray[np.uint8]


def find_headers(bits: Bits, guess_chance: float, allowance: float) -> str | None:
    """What shows such headers, or None. Fair bits are blamed with at most the chance `allowance`.

    `guess_chance` is the greatest chance of guessing a fair bit.
    """
    sample = bits[: max(_SAMPLE, len(bits) // 16)]
    if (size := len(sample) // 8 - 1) < 16:
        return None
    for shift in range(8):
        data = np.packbits(sample[shift : shift + 8 * size])
        for found in (*_recurring(data, guess_chance, allowance / 16), *_chained(data, guess_chance, allowance / 16)):
            return found
    return None


def _recurring(data: Bytes, guess_chance: float, allowance: float) -> Iterator[str]:
    """Once the 64 bits from each byte on are sorted, those that start alike stand together."""
    words = np.ndarray(len(data) - 7, ">u8", data, strides=1).astype(np.uint64)
    words.sort()
    for width in _WIDTHS:
        times = _too_often(width, len(words).bit_length(), guess_chance, allowance / len(_WIDTHS))
        if times <= len(words) and (words[times - 1 :] ^ words[: 1 - times]).min() >> (64 - width) == 0:
            yield (
                f"the same {width} bits come {times:,} times or more in its first {8 * len(data):,}, as a field of a "
                "frame's header does"
            )


@lru_cache(maxsize=256)
def _too_often(width: int, log_places: int, guess_chance: float, allowance: float) -> int:
    """How often no value of a field may come among 2^log_places bytes of fair bits.

    Places that overlap are not independent. They fall into width / 8 classes that are, and by Hölder's inequality
    Chernoff's exponent is then smaller by that factor.
    """
    mean = math.ldexp(guess_chance**width, log_places)
    needed = (width * math.log(2) - math.log(allowance)) * width / 8
    return next(times for times in count(math.ceil(mean) + 1) if times * math.log(times / mean) - times + mean > needed)


def _chained(data: Bytes, guess_chance: float, allowance: float) -> Iterator[str]:
    """Follow every 16-bit number of the first frame as if it were a length. True ones lead on to small numbers."""
    for order, (per_byte, used) in product("<>", _LENGTH_BITS.items()):
        lengths: NDArray[np.uint16] = np.ndarray(len(data) - 1, f"{order}u2", data, strides=1)
        longest = 2**used // per_byte + _MOST_HEADER
        rules = 2 * len(_LENGTH_BITS) * longest * (_MOST_HEADER + 1)
        frames = math.ceil(math.log(allowance / rules) / math.log(guess_chance) / (16 - used))
        starts = np.flatnonzero(lengths[:longest] < 2**used)
        places, extra = (grid.ravel() for grid in np.meshgrid(starts, np.arange(_MOST_HEADER + 1)))
        for _ in range(frames):
            step = (lengths[places].astype(np.int64) + per_byte - 1) // per_byte + extra
            places = places + step
            # A step of two bytes or more reads bits that the last one did not.
            alive = (step >= 2) & (places < len(lengths)) & (lengths[np.minimum(places, len(lengths) - 1)] < 2**used)
            if not len(places := places[alive]):
                break
            extra = extra[alive]
        else:
            yield f"{frames} times in a row, a number in it says where the next one is, as a frame's length does"
