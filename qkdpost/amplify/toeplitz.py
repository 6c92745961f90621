"""Toeplitz hashing over GF(2), in tiles of bounded size."""

from collections.abc import Callable
from numbers import Integral
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from qkdpost.amplify.bits import Bits, as_bits
from qkdpost.amplify.convolution import LONGEST, Cycle
from qkdpost.config.security import HashFamily
from qkdpost.model.result import seed_length
from qkdpost.support.errors import InputError, QkdpostError

MAX_INPUT_BITS = 2**30
OnProgress = Callable[[float], object]


def check_size(input_length: int) -> None:
    """Refuse an input past the limit, before anything of that size is read or drawn."""
    if input_length > MAX_INPUT_BITS:
        raise InputError(
            f"{input_length:,} bits are over the limit of {MAX_INPUT_BITS:,} for one hash. Use shorter blocks."
        )


def toeplitz_hash(
    bits: ArrayLike,
    seed: ArrayLike,
    output_length: int,
    family: HashFamily = "toeplitz",
    *,
    on_progress: OnProgress | None = None,
) -> Bits:
    """Hash n bits to m. This is the bare hash: `check_result` gives the length that is secure.

    Args:
        bits: An array of n zeros and ones.
        seed: The seed s, also of zeros and ones.
        output_length: m, from 1 to n.
        family: "toeplitz" takes n + m − 1 seed bits, and multiplies by T[i, j] = s[(i − j) mod (n + m − 1)].
            "modified-toeplitz" takes n − 1, and multiplies by [T′ | I], with T′[i, j] = s[(i − j) mod (n − 1)] for
            j < n − m.
        on_progress: Called with the fraction done.

    Returns:
        An array of m zeros and ones.

    Raises:
        InputError: An array holds other values, a length does not fit, the family is unknown, or n is over 2^30.
        QkdpostError: The answer failed its parity check, which points to faulty memory.

    Example:
        >>> from qkdpost import toeplitz_hash
        >>> toeplitz_hash([1, 0, 1, 1], [1, 1, 0, 1, 0], 2).tolist()
        [0, 0]
    """
    if family not in get_args(HashFamily):
        raise InputError('family must be "toeplitz" or "modified-toeplitz"')
    bits, seed = as_bits(bits, "bits"), as_bits(seed, "seed")
    check_size(len(bits))
    # The value is not quoted: with the arguments in another order, it could be the key.
    if isinstance(output_length, bool) or not isinstance(output_length, Integral) or not 0 < output_length <= len(bits):
        raise InputError(f"output_length must be an integer from 1 to the number of input bits ({len(bits):,})")
    rows = int(output_length)
    needed = seed_length(family, len(bits), rows)
    if len(seed) != needed:
        raise InputError(
            f"The seed has {len(seed):,} bits, but {family} hashing of {len(bits):,} bits to {rows:,} takes {needed:,}."
        )
    if family == "toeplitz":
        return _multiply(seed, bits, rows, on_progress)
    if rows == len(bits):
        return bits.copy()
    return _multiply(seed, bits[:-rows], rows, on_progress) ^ bits[-rows:]


def _multiply(seed: Bits, bits: Bits, rows: int, on_progress: OnProgress | None) -> Bits:
    """T·bits. Each tile of T is a Toeplitz matrix too, and the tiles of one band share an inverse transform."""
    height = _even_share(rows, LONGEST // 2)
    width = _even_share(len(bits), LONGEST - height + 1)
    cycle = Cycle(height + width - 1)
    tops, lefts = range(0, rows, height), range(0, len(bits), width)
    product = np.empty(rows, np.uint8)
    for band, top in enumerate(tops):
        total = None
        for tile, left in enumerate(lefts):
            term = cycle.spectrum(_diagonals(seed, top - left - width + 1, top - left + height))
            term *= cycle.spectrum(bits[left : left + width])
            total = term if total is None else np.add(total, term, out=total)
            del term
            if on_progress:
                on_progress((band * len(lefts) + tile + 1) / (len(tops) * len(lefts)))
        assert total is not None
        product[top : top + height] = cycle.parities(total)[width - 1 :][: min(height, rows - top)]
    if np.count_nonzero(product) % 2 != _parity_of_product(seed, bits, rows):
        raise QkdpostError("The hash failed its parity check, so no key was made. Check this computer's memory.")
    return product


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts that cover `total`, none above `most`."""
    parts = -(-total // most)
    return -(-total // parts)


def _diagonals(seed: Bits, start: int, stop: int) -> Bits:
    """The entries of T where i − j runs from start to stop. Tiles overhang T a little, where any value will do."""
    start, count = start % len(seed), stop - start
    head = seed[start : start + count]
    return np.concatenate([head, seed[: count - len(head)]])


def _parity_of_product(seed: Bits, bits: Bits, rows: int) -> int:
    """The parity of T·bits, from the parities of T's columns and with no FFT. One wrong bit would change it."""
    column, odd = int(np.count_nonzero(seed[:rows])) % 2, 0
    for left in range(0, len(bits), LONGEST):
        part = bits[left : left + LONGEST]
        # From column j to j + 1, the entry s[−j − 1] enters at the top and s[rows − j − 1] leaves at the bottom.
        entering, leaving = (_diagonals(seed, end - left - len(part), end - left)[::-1] for end in (0, rows))
        changes = entering ^ leaving
        following = np.bitwise_xor.accumulate(changes) ^ np.uint8(column)
        odd += int(np.count_nonzero((following ^ changes) & part))
        column = int(following[-1])
    return odd % 2
