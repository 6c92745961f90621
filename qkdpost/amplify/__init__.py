"""Privacy amplification: from a result and the corrected bits to the final key."""

from qkdpost.amplify.amplification import Amplification, check_result
from qkdpost.amplify.bit_files import read_bits
from qkdpost.amplify.toeplitz import toeplitz_hash

__all__ = ["Amplification", "check_result", "read_bits", "toeplitz_hash"]
