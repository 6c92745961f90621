"""Privacy amplification: from a result and the corrected bits to the final key.

The names of `keystore`, which does that for a whole link, are public here too.
"""

from typing import TYPE_CHECKING

from qkdpost.amplify.amplification import Amplification, check_result
from qkdpost.amplify.bit_files import read_bits
from qkdpost.amplify.toeplitz import toeplitz_hash
from qkdpost.support.lazy import on_first_use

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
    "keystore.entries": ["KeyEntry", "KeyTotals"],
    "keystore.export": ["Key", "export_keys", "take_keys"],
    "keystore.leakage": ["BlockLeakage"],
    "keystore.party": ["KeyEvent"],
    "keystore.receiver": ["KeyMatcher", "match_keys"],
    "keystore.sender": ["KeyMaker", "make_keys"],
    "keystore.store": ["KeyStore"],
    "keystore.withdrawal": ["withdraw_keys"],
}
__getattr__, _LATER = on_first_use(__name__, _HOMES)
__all__ = ["Amplification", "check_result", "read_bits", "toeplitz_hash", *_LATER]
