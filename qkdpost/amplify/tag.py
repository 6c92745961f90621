"""The verification tag: a short Toeplitz hash that shows whether two parties hold the same bits.

Under a uniform seed, two different strings have the same t-bit tag with probability exactly 2^−t. With
t = ⌈log2(1 / eps_cor)⌉ that is at most eps_cor, and t is within the log2(2 / eps_cor) bits that every length pays.
"""

import math

import numpy as np

from qkdpost.amplify.bits import Bits
from qkdpost.amplify.words import WORD, advanced, as_words


def tag_length(eps_cor: float) -> int:
    """The least t with 2^−t ≤ eps_cor, found from the float's exponent so that nothing is rounded."""
    return 1 - math.frexp(eps_cor)[1]


def verification_tag(bits: Bits, seed: Bits) -> Bits:
    """`toeplitz_hash(bits, seed, t)` for a seed of n + t − 1 bits. So few rows are quicker without an FFT."""
    rows = len(seed) - len(bits) + 1
    # Row i of the matrix, read from its last column to its first, is this string from place i on.
    diagonals = as_words(np.concatenate([seed[rows:], seed[:rows]]))
    backwards = as_words(np.ascontiguousarray(bits[::-1]))
    tag = np.empty(rows, np.uint8)
    for shift in range(min(rows, WORD)):
        shifted = advanced(diagonals, shift)
        for row in range(shift, rows, WORD):
            products = shifted[row // WORD :][: len(backwards)] & backwards
            tag[row] = int(np.bitwise_xor.reduce(products)).bit_count() % 2
    return tag
