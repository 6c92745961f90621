"""Privacy amplification: from a result and the corrected bits to the final key, for one block or for a whole link."""

from qkdpost.amplify.amplification import Amplification, check_result
from qkdpost.amplify.bit_files import read_bits
from qkdpost.amplify.keys.entries import KeyEntry, KeyTotals
from qkdpost.amplify.keys.export import Key, export_keys, take_keys
from qkdpost.amplify.keys.leakage import BlockLeakage
from qkdpost.amplify.keys.party import KeyEvent
from qkdpost.amplify.keys.receiver import KeyMatcher, match_keys
from qkdpost.amplify.keys.sender import KeyMaker, make_keys
from qkdpost.amplify.keys.store import KeyStore
from qkdpost.amplify.keys.withdrawal import withdraw_keys
from qkdpost.amplify.toeplitz import toeplitz_hash

__all__ = [
    "Amplification",
    "BlockLeakage",
    "Key",
    "KeyEntry",
    "KeyEvent",
    "KeyMaker",
    "KeyMatcher",
    "KeyStore",
    "KeyTotals",
    "check_result",
    "export_keys",
    "make_keys",
    "match_keys",
    "read_bits",
    "take_keys",
    "toeplitz_hash",
    "withdraw_keys",
]
