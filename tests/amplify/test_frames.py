"""Key that is wrapped in frames or in a container is refused wherever a block starts."""

import pickle
import struct
import zlib

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.amplify import read_bits
from qkdpost.amplify.frames import find_frames
from qkdpost.amplify.headers import find_headers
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


def varying(header, least, most):
    rng, parts, at = np.random.default_rng(3), [], 0
    while at < len(NOISE):
        size = int(rng.integers(least, most))
        parts.append(header(len(parts), size) + NOISE[at : at + size])
        at += size
    return bits_of(b"".join(parts))


VARYING = {
    "a type, a counter and a length": varying(lambda n, size: struct.pack("<IHI", 3, n, 8 * size), 200, 300),
    "a long sync word": varying(lambda *_: bytes.fromhex("1acffc1d"), 1000, 4000),
    "a short sync word": varying(lambda *_: b"\xeb\x90", 100, 500),
    "a length of four bytes": varying(lambda _, size: struct.pack("<I", size), 2000, 4000),
    "a length of two bytes": varying(lambda _, size: struct.pack(">H", size), 300, 3000),
    "a length that counts its header": varying(lambda n, size: NOISE[n : n + 1] + struct.pack("<H", size + 3), 50, 900),
    "a length in bits": varying(lambda _, size: struct.pack("<H", 8 * size - size % 8), 100, 1000),
    "a time stamp": varying(lambda n, _: struct.pack("<d", 1.7e9 + n * 0.013), 500, 2000),
}


@pytest.mark.parametrize("start", [0, 12_345])
@pytest.mark.parametrize("header", VARYING)
def test_headers_on_frames_of_varying_length_are_refused(header, start):
    with pytest.raises(InputError, match=r"not sifted key.* a frame's"):
        check_sifted(VARYING[header][start:], "bits")


def test_the_framed_bits_of_a_real_program_give_no_key(shared, cli, tmp_path):
    folder = shared / "field" / "framed-bits"
    places = ["--result", folder / "result.jsonl", "--raw", folder / "framed.bin", "--store", tmp_path / "store"]
    outcome = cli("keys", "make", *places, "--tickets", tmp_path / "tickets", "--accept-estimate")
    assert "a frame's header" in outcome.out + outcome.err
    assert not list(tmp_path.glob("tickets/*.json"))


def test_false_alarms_on_headers_stay_within_the_allowance():
    rng = np.random.default_rng(2)
    assert not any(find_headers((rng.random(200_000) < 0.44).astype(np.uint8), 0.56, 0.01) for _ in range(20))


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
