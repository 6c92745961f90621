"""Privacy amplification: from a result and the corrected bits to the final key.

The names of `keystore`, which does that for a whole link, are public here too.
"""

from typing import TYPE_CHECKING, Any

from qkdpost.amplify.amplification import Amplification, check_result
from qkdpost.amplify.bit_files import read_bits
from qkdpost.amplify.toeplitz import toeplitz_hash
from qkdpost.support.lazy import load

if TYPE_CHECKING:
    from qkdpost.keystore.entries import KeyEntry as KeyEntry
    from qkdpost.keystore.entries import KeyTotals as KeyTotals
    from qkdpost.keystore.export import Key as Key
    from qkdpost.keystore.export import export_keys as export_keys
    from qkdpost.keystore.export import take_keys as take_keys
    from qkdpost.keystore.leakage import BlockLeakage as BlockLeakage
    from qkdpost.keystore.party import KeyEvent as KeyEvent
    from qkdpost.keystore.receiver import KeyMatcher as KeyMatcher
    from qkdpost.keystore.receiver import match_keys as match_keys
    from qkdpost.keystore.sender import KeyMaker as KeyMaker
    from qkdpost.keystore.sender import make_keys as make_keys
    from qkdpost.keystore.store import KeyStore as KeyStore
    from qkdpost.keystore.withdrawal import withdraw_keys as withdraw_keys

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
__all__ = ["Amplification", "check_result", "read_bits", "toeplitz_hash", *_HOMES]


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)
