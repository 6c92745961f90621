"""Recognising files that wrap the bits."""

import re
import zlib

_CONTAINERS = {
    (b"\x89HDF",): "an HDF5 file",
    (b"MATLAB",): "a MATLAB file",
    (b"PK\x03\x04",): "a zip or .npz archive",
    (b"\x1f\x8b\x08\x00", b"\x1f\x8b\x08\x08", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY"): "compressed",
}
"""How files start whose contents may look random, and yet are not the bits in their places."""
_PICKLE = re.compile(
    rb"\x80[\x04\x05]\x95.{4}\x00{4}"  # a frame and its length
    rb"|\x80[\x02\x03]c(numpy|_codecs|__builtin__|builtins|bitarray)",
    re.DOTALL,
)
_ZLIB = (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda")
HEAD = 4096
"""How many of a file's first bytes are needed."""


def wrapping_of(head: bytes, size: int | None) -> str | None:
    """What a file of this size is that starts so, or None if it may be bare bits. Nothing is unpickled."""
    for signatures, kind in _CONTAINERS.items():
        if head.startswith(signatures):
            return kind
    # The rest start with too few fixed bytes to be known by those alone.
    if _PICKLE.match(head) or _is_pickled_bytes(head, size):
        return "a pickle"
    if head.startswith(_ZLIB) and _inflates(head):
        return "compressed"
    return None


def _is_pickled_bytes(head: bytes, size: int | None) -> bool:
    """A long string of bytes has no frame, and its own length all but fills the file."""
    width = {b"B": 4, b"\x8e": 8, b"\x96": 8}.get(head[2:3])
    if size is None or width is None or not re.match(rb"\x80[\x03-\x05]", head):
        return False
    return 0 < size - int.from_bytes(head[3 : 3 + width], "little") < 32


def _inflates(head: bytes) -> bool:
    inflater = zlib.decompressobj()
    try:
        inflater.decompress(head)
    except zlib.error:
        return False
    return inflater.eof or len(head) >= HEAD
