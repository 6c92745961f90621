"""Key that is wrapped in frames or in a container is refused wherever a block starts."""

import pickle
import struct
import zlib

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.amplify import read_bits
from qkdpost.amplify.frames import find_frames
from qkdpost.amplify.patterns import check_sifted

NOISE = np.random.default_rng(1).bytes(150_000)


def bits_of(data, order="big"):
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder=order)


def framed(size, header):
    return bits_of(b"".join(header(n) + NOISE[at : at + size] for n, at in enumerate(range(0, len(NOISE), size))))


def prbs31():
    bits = bits_of(NOISE[:28_000]).copy()
    for at in range(31, len(bits) - 28, 28):
        bits[at : at + 28] = bits[at - 31 : at - 3] ^ bits[at - 28 : at]
    return bits[:-64]


BYTES = bits_of(NOISE).reshape(-1, 8)
FRAMED = {
    **{f"every {8 * size + 32:,} bits": framed(size, struct.Struct("<I").pack) for size in (32, 243, 1024, 4096)},
    "every 4,112 bits": framed(512, lambda _: b"\xeb\x90"),
    "every 1,504 bits": framed(187, lambda _: b"\x47"),
    "every 1,024 bits": np.pad(BYTES.reshape(-1, 1000), ((0, 0), (0, 24))).ravel(),
    "frames of 9 bits that all have the same parity": np.c_[BYTES, ~BYTES.sum(axis=1, dtype=np.uint8) & 1].ravel(),
    "frames of 25 bits, in which one bit": np.pad(BYTES.reshape(-1, 24), ((0, 0), (1, 0))).ravel(),
    "PRBS": prbs31(),
    "PRBS test": bits_of(np.packbits(1 - prbs31()).tobytes(), "little"),
}


@pytest.mark.parametrize("start", [0, 12_345])
@pytest.mark.parametrize("cause", FRAMED)
def test_frames_are_refused_with_their_length(cause, start):
    with pytest.raises(InputError, match=cause):
        check_sifted(FRAMED[cause][start:], "bits")


def test_false_alarms_stay_within_the_allowance():
    rng = np.random.default_rng(2)
    assert not any(find_frames((rng.random(20_000) < 0.56).astype(np.uint8), 0.56, 0.01) for _ in range(40))


@pytest.mark.parametrize("protocol", [3, 4, 5])
@pytest.mark.parametrize("content", [NOISE, NOISE[:5000], BYTES], ids=["long", "short", "array"])
def test_a_pickle_is_refused_at_any_offset(tmp_path, content, protocol):
    (tmp_path / "raw").write_bytes(pickle.dumps(content, protocol))
    with pytest.raises(InputError, match="is a pickle"):
        read_bits(tmp_path / "raw", 1000, 8000)


def test_a_zlib_stream_is_refused_and_key_that_starts_like_one_is_not(tmp_path):
    (tmp_path / "raw").write_bytes(zlib.compress(BYTES.tobytes()[:200_000], 1))
    with pytest.raises(InputError, match="is compressed"):
        read_bits(tmp_path / "raw", 1000, 8000)
    for start in (b"\x78\x9c", b"\x80\x04B", b"\x80\x04\x95"):
        (tmp_path / "raw").write_bytes(start + NOISE)
        assert np.array_equal(read_bits(tmp_path / "raw", 1000, 8 * len(start)), bits_of(NOISE)[:1000])
