"""What plainly is not sifted key is refused, and what detectors really give is not."""

import base64
import gzip
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from qkdpost import InputError, secure_length
from qkdpost.amplify import check_result, patterns, read_bits
from qkdpost.amplify.words import MARKER, as_words, landmarks
from tests.amplify.blocks import one_block
from tests.receivers.cases import link
from tests.receivers.optics import ACTIVE, honest

RESULT = one_block(leaked=6000)
SIZE = RESULT.sifted_length


def coin(share=0.5, size=SIZE, seed=0):
    return (np.random.default_rng(seed).random(size) < share).astype(np.uint8)


def bits_of(data):
    return np.unpackbits(np.frombuffer(data, np.uint8))[:SIZE]


def with_part(start, part):
    bits = coin()
    bits[start : start + len(part)] = part
    return bits


NOISE = np.random.default_rng(1).bytes(SIZE)
NOT_KEY = {
    "zeros": coin(0),
    "ones": coin(1),
    "30% ones": coin(0.3),
    "60% ones": coin(0.6),
    "hex text": bits_of(NOISE.hex().encode()),
    "base64": bits_of(base64.b64encode(NOISE)),
    "7 bits a byte": bits_of(bytes(byte & 127 for byte in NOISE)),
    "63 bits a word": bits_of(np.random.default_rng(2).integers(2**63, size=SIZE // 60).tobytes()),
    "floats": bits_of(np.random.default_rng(2).random(SIZE // 60).tobytes()),
    "a counter": bits_of(bytes(range(256)) * 300),
    "alternating": np.arange(SIZE) % 2,
    "each bit twice": np.repeat(coin(), 2)[:SIZE],
    "each word twice": bits_of(np.repeat(np.frombuffer(NOISE[:40_000], np.uint64), 2).tobytes()),
    "a short cycle": np.resize(coin(size=127), SIZE),
    "ends in 64 zeros": with_part(SIZE - 64, coin(0, 64)),
    "ends in a tenth of zeros": with_part(SIZE - SIZE // 10, coin(0, SIZE // 10)),
    "a hole of 256 zeros": with_part(100_003, coin(0, 256)),
    "a stuck detector": with_part(200_001, coin(0.2, 2000)),
    "balanced only on the whole": np.concatenate([coin(0.3, SIZE // 2), coin(0.7, SIZE - SIZE // 2, seed=3)]),
    "a text header": with_part(0, bits_of(b"# corrected key of the run, written by the acquisition\n" * 5)),
    "a buffer saved twice": with_part(300_001, coin()[1000:33_768]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOT_KEY)
def test_what_is_not_key_is_refused_by_the_command_and_by_extract(kind, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hashing = check_result(RESULT)
    fault = "biased" if kind.endswith("% ones") else "not sifted key"
    with pytest.raises(InputError, match=f"The raw key is {fault}"):
        hashing.extract(NOT_KEY[kind], hashing.new_seed())
    Path("result.json").write_text(RESULT.model_dump_json())
    np.packbits(np.concatenate([NOT_KEY[kind], coin(size=999)])).tofile("raw")
    outcome = cli(*["amplify", "--result", "result.json", "--key", "raw", "--at-offset", "--new-seed", "s", "-o", "k"])
    assert outcome.status == 2
    assert re.match(f"error: raw: (block 0 is {fault}|holds only zeros)", outcome.err)
    assert sorted(path.name for path in Path().iterdir()) == ["raw", "result.json"]


@pytest.mark.slow
def test_a_short_unwritten_end_shows_in_a_long_block():
    bits = np.unpackbits(np.frombuffer(np.random.default_rng(4).bytes(12_500_000) + bytes(8), np.uint8))
    assert "from bit 100,000,000 to 100,000,063, 0%" in patterns.find_pattern(bits, patterns.DETECTOR_BIAS)


def test_a_refusal_gives_the_place():
    pattern = patterns.find_pattern(NOT_KEY["a hole of 256 zeros"], patterns.DETECTOR_BIAS)
    first, last = (int(number.replace(",", "")) for number in re.findall(r"[\d,]{6,7}(?=[ ,])", pattern))
    assert 99_500 < first < 100_100 < last < 100_800


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.44, 0.47, 0.5, 0.53, 0.56])
@pytest.mark.parametrize("size", [0, 1, 63, 64, 200, 10_000, 3_000_001])
def test_biased_detectors_pass(share, size):
    patterns.check_sifted(coin(share, size), "bits")
    patterns.check_sifted(np.bitwise_xor.accumulate(coin(share, size)), "bits with dead time or afterpulses")


@pytest.mark.slow
def test_false_alarms_stay_within_the_stated_rate(monkeypatch):
    monkeypatch.setattr(patterns, "FALSE_ALARM", 0.05)
    alarms = [bool(patterns.find_pattern(coin(0.56, 10_000, seed), 0.06)) for seed in range(300)]
    assert sum(alarms) <= 0.05 * 300
    assert all(patterns.find_pattern(coin(0.6, 10_000, seed), 0.06) for seed in range(5))


@pytest.mark.parametrize("tries", [8, 64, 1000])
def test_the_tail_bound_is_never_below_the_exact_tail(tries):
    for hits in range(tries + 1):
        assert math.exp(-patterns._surprise(hits, tries, 0.56)) >= binom.sf(hits - 1, tries, 0.56) * (1 - 1e-9)


def test_a_seed_is_allowed_no_bias_and_no_pattern():
    hashing = check_result(RESULT)
    for seed in (coin(0.48, hashing.seed_length), np.arange(hashing.seed_length) % 2):
        with pytest.raises(InputError, match="The seed is not random"):
            hashing.extract(coin(), seed)


def test_landmarks_are_the_bits_at_each_marker():
    bits = coin(size=64_000)
    places, rows = landmarks(as_words(bits))
    expected = [place for place in range(64_000 - 256) if tuple(bits[place : place + len(MARKER)]) == MARKER]
    assert places.tolist() == expected != []
    assert all(np.array_equal(row, as_words(bits[place:][:256])) for place, row in zip(places, rows, strict=True))


@pytest.mark.parametrize("form", ["bool", "uint8", "int8", "int64", ">u2", "float64", "packed", "column"])
def test_npy_arrays_are_read_as_their_bits(form, tmp_path):
    bits, path = coin(size=50_003), tmp_path / "raw.npy"
    np.save(path, np.packbits(bits) if form == "packed" else bits[:, None] if form == "column" else bits.astype(form))
    assert np.array_equal(read_bits(path, len(bits)), bits)
    assert np.array_equal(read_bits(path, 20_000, 1234), bits[1234:21_234])
    with pytest.raises(InputError, match="ends too soon"):
        read_bits(path, 20_000, 40_000)
    with pytest.raises(InputError, match="holds"):
        read_bits(path, 20_000)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(InputError, match="ends too soon"):
        read_bits(path, len(bits), 0)


class Tripwire:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("write", "complaint"),
    [
        (lambda file: np.save(file, np.array([Tripwire()] * 1000)), "holds objects"),
        (lambda file: np.save(file, coin(size=2000).reshape(-1, 2)), r"shape \(1000, 2\)"),
        (lambda file: np.save(file, coin(size=1000).astype(int) * 2 - 1), "other than 0 and 1"),
        (lambda file: file.write(b"\x93NUMPY\x01\x00\x10\x00{'descr': ((((((" + NOISE), "header is damaged"),
        (lambda file: np.savez_compressed(file, np.packbits(coin())), "npz archive"),
        (lambda file: file.write(gzip.compress(NOISE)), "is compressed"),
    ],
)
def test_other_arrays_and_containers_are_refused(write, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("raw", "wb") as file:
        write(file)
    with pytest.raises(InputError, match=complaint):
        read_bits("raw", 1000, 0)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("share", [0.43, 0.6])
def test_bits_that_are_only_biased_are_refused_for_that_and_not_for_their_format(share):
    with pytest.raises(InputError, match=rf"biased: {100 * share:.0f}\.\d% .* detectors differ") as refusal:
        patterns.check_sifted(coin(share + 0.003, 1_000_000), "The raw key")
    assert "packed" not in str(refusal.value)


def test_a_smaller_bias_gets_a_warning_unless_the_receiver_explains_it(caplog):
    config = link(ACTIVE | {"efficiencies": [0.8, 0.6]})
    result = secure_length(honest(config, 1e6) | {"leaked_bits": 95_000}, config)
    hashing = check_result(result)
    assert len(hashing.extract(coin(0.6 / 1.4, result.sifted_length), hashing.new_seed())) == result.secure_length
    patterns.check_sifted(coin(0.485, 1_000_000), "The raw key")
    assert not caplog.text
    patterns.check_sifted(coin(0.44, 1_000_000), "The raw key")
    assert "is biased: 44.0%" in caplog.text
