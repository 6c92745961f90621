"""Frames and generators in what should be bare key: counters, sync words, padding, parity bits and test patterns.

These are a small share of the bits, but stand at fixed places. A sample of bounded size is searched, so the cost does
not grow with the block. The chances are for fair bits, as `patterns` defines them.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qkdpost.amplify.bits import Bits

LONGEST_FRAME = 2**15 + 2**8
"""In bits: 4,096 bytes and a header."""
_SHORT_FRAME = 72
"""Up to this length, a single fixed bit or a parity bit shows too."""
_FIELDS = ((8, 2**11 + 2**6), (12, LONGEST_FRAME))
"""The bits of a fixed field that are looked for, and the longest frame in which they are."""
_TERMS, _MOST_TRIED = 5, 32
"""A field that comes this many times is a candidate, and so many candidates of one spacing are tried."""
_ENOUGH_FRAMES = 32
_REGISTER, _STRETCH = 320, 1024
"""At most 2^641 stretches of this length come from so short a register, and each has a chance under 2^-856."""


def find_frames(bits: Bits, guess_chance: float, allowance: float) -> str | None:
    """What shows frames or a shift register, or None. Fair bits are blamed with at most the chance `allowance`.

    `guess_chance` is the greatest chance of guessing a fair bit.
    """
    # A rule is a length, a place and a kind. The allowance covers every rule that could
    # be chosen, so it does not matter that the bits themselves suggest which to try.
    rules = LONGEST_FRAME**2 * (len(_FIELDS) + 2)
    needed = math.ceil(math.log(allowance / 2 / rules) / math.log(guess_chance))  # right guesses in a row
    for start in {0, max(len(bits) - _STRETCH, 0) // 2, max(len(bits) - _STRETCH, 0)}:
        if len(bits) >= _STRETCH and _is_from_register(bits[start : start + _STRETCH]):
            return f"from bit {start:,} on, each bit follows from those before it, as in a PRBS test pattern"
    sample = bits[: _SHORT_FRAME * (needed + 2)]
    parities = np.bitwise_xor.accumulate(sample).astype(np.uint8, copy=False)
    for length in range(2, min(_SHORT_FRAME, len(sample) // (needed + 2)) + 1):
        if _has_fixed_column(sample, length, needed + 1):
            return f"it has frames of {length} bits, in which one bit never changes"
        if _has_fixed_column(parities[length:] ^ parities[:-length], length, needed + 1):
            return f"it has frames of {length} bits that all have the same parity"
    for width, longest in _FIELDS:
        frames = -(-needed // width) + 1
        for place, length in _repeating_fields(bits, width, min(longest, (len(bits) - width) // frames)):
            # A few more frames tell the true length from one that slides along a long run of zeros.
            starts = np.arange(place, len(bits) - width + 1, length)[: max(frames, _ENOUGH_FRAMES)]
            fields = bits[np.add.outer(starts, np.arange(width))]
            if len(fields) >= frames and (fields == fields[0]).all():
                return (
                    f"from bit {place:,} on, the same {width} bits or more come every {length:,} bits, as a frame's "
                    "counter, sync word or padding does"
                )
    return None


def _has_fixed_column(bits: Bits, length: int, frames: int) -> bool:
    ones = np.einsum("fp->p", bits[: length * frames].reshape(frames, length))
    return bool(ones.min() == 0 or ones.max() == frames)


def _repeating_fields(bits: Bits, width: int, longest: int) -> Iterator[tuple[int, int]]:
    """Some places in a first frame, each with a length, at which `width` bits come back several times."""
    if longest < width:
        return
    values = _windows(bits[: _TERMS * longest + width], width)
    # A field has a place among the first `longest`, so pair each of those with the equal values that follow it.
    order = np.argsort(values[: 2 * longest], kind="stable").astype(np.int32)
    ranked = values[order]
    ranks = np.flatnonzero(order < longest)
    found: list[tuple[int, int]] = []
    for step in range(1, 4 * (longest >> width) + 16):
        ranks = ranks[ranks + step < len(order)]
        places, value = order[ranks], ranked[ranks]
        lengths = order[ranks + step] - places
        near = (ranked[ranks + step] == value) & (lengths <= longest)
        ranks = ranks[near]
        chosen = np.flatnonzero(near & (values.take(places + 2 * lengths, mode="clip") == value) & (lengths >= width))
        for term in range(3, _TERMS):
            chosen = chosen[values.take(places[chosen] + term * lengths[chosen], mode="clip") == value[chosen]]
        found += zip(places[chosen[:_MOST_TRIED]].tolist(), lengths[chosen].tolist(), strict=False)
        if not len(ranks):
            break
    yield from sorted(found, key=lambda field: field[::-1])


def _windows(bits: Bits, width: int) -> NDArray[np.uint16]:
    """The number that the `width` bits from each place on spell."""
    data = np.pad(np.packbits(bits), (0, 2)).astype(np.uint32)
    spans = data[:-2] << 16 | data[1:-1] << 8 | data[2:]
    values = np.empty((len(spans), 8), np.uint16)
    for shift in range(8):
        values[:, shift] = spans >> (24 - width - shift) & (2**width - 1)
    return values.ravel()


def _is_from_register(bits: Bits) -> bool:
    """Whether a short linear feedback shift register gives these bits, by Berlekamp and Massey's algorithm."""
    taps, spare, size, recent = 1, 1, 0, 0
    for place, bit in enumerate(bits.tolist()):
        recent, spare = recent << 1 | bit, spare << 1
        if (recent & taps).bit_count() & 1:
            if 2 * size <= place:
                taps, spare, size = taps ^ spare, taps, place + 1 - size
            else:
                taps ^= spare
        if size > _REGISTER:
            return False
    return True
