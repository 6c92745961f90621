"""Privacy amplification: from a result and the corrected bits to the final key.

The names of `keystore`, which does that for a whole link, are public here too.
"""

from typing import TYPE_CHECKING, Any

from qkdpost.amplify.amplification import Amplification, check_result
from qkdpost.amplify.bit_files import read_bits
from qkdpost.amplify.toeplitz import toeplitz_hash
from qkdpost.support.lazy import load

if TYPE_CHECKING:
    from qkdpost.keystore.entries import KeyEntry, KeyTotals
    from qkdpost.keystore.export import Key, export_keys, take_keys
    from qkdpost.keystore.leakage import BlockLeakage
    from qkdpost.keystore.party import KeyEvent
    from qkdpost.keystore.receiver import KeyMatcher, match_keys
    from qkdpost.keystore.sender import KeyMaker, make_keys
    from qkdpost.keystore.store import KeyStore
    from qkdpost.keystore.withdrawal import withdraw_keys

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
_HOMES = {
    "KeyEntry": "keystore.entries",
    "KeyTotals": "keystore.entries",
    "Key": "keystore.export",
    "export_keys": "keystore.export",
    "take_keys": "keystore.export",
    "BlockLeakage": "keystore.leakage",
    "KeyEvent": "keystore.party",
    "KeyMatcher": "keystore.receiver",
    "match_keys": "keystore.receiver",
    "KeyMaker": "keystore.sender",
    "make_keys": "keystore.sender",
    "KeyStore": "keystore.store",
    "withdraw_keys": "keystore.withdrawal",
}


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)
