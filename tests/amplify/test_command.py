import json
import os
from pathlib import Path

import numpy as np
import pytest

from qkdpost import secure_length, toeplitz_hash
from qkdpost.amplify import Amplification, read_bits
from qkdpost.saved.files import result_writer
from tests.amplify.blocks import measured, one_block, results_of
from tests.support import make_config, make_records

FIRST = ("--new-seed", "seed", "--output", "key")


def save(name, results):
    with result_writer(Path(name), make_config()) as write:
        for result in results:
            write(result)


def save_bits(name, count):
    bits = np.random.default_rng(count).integers(2, size=count, dtype=np.uint8)
    np.packbits(bits).tofile(name)
    return bits


def key_of(bits, result):
    hashing = result.privacy_amplification
    key = toeplitz_hash(bits, read_bits("seed", hashing.seed_length), hashing.output_length, hashing.family)
    return np.packbits(key).tobytes()


@pytest.fixture(autouse=True)
def result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = one_block(leaked=6000)
    assert result.sifted_length % 8
    save("results.jsonl", [result])
    save_bits("raw", result.sifted_length)
    return result


@pytest.fixture
def amplify(cli):
    return lambda *more, result="results.jsonl", key="raw": cli("amplify", "--result", result, "--key", key, *more)


@pytest.fixture
def refusal(amplify):
    """The message of a command that must be refused, and leave the folder as it was."""

    def run(*more, **files):
        before = {path: path.read_bytes() for path in Path().iterdir()}
        outcome = amplify(*more, **files)
        assert (outcome.status, outcome.out) == (2, "")
        assert {path: path.read_bytes() for path in Path().iterdir()} == before
        return outcome.err

    return run


@pytest.mark.slow
@pytest.mark.parametrize("family", ["toeplitz", "modified-toeplitz"])
def test_two_parties_get_the_same_key(amplify, family):
    result = one_block(leaked=6000, hash_family=family)
    save("results.jsonl", [result])
    alice, bob = amplify(*FIRST), amplify("--seed", "seed", "--output", "bob", "--json")
    assert f"{result.secure_length:,} bits of key in key" in alice.out
    assert result.privacy_amplification.model_dump().items() <= json.loads(bob.out).items()
    assert (
        Path("key").read_bytes() == Path("bob").read_bytes() == key_of(save_bits("raw", result.sifted_length), result)
    )
    assert sorted(os.listdir()) == ["bob", "key", "raw", "results.jsonl", "seed"]
    if os.name == "posix":
        assert Path("key").stat().st_mode & 0o777 == 0o600


def test_the_whole_seed_comes_from_the_operating_system(amplify, monkeypatch, result):
    drawn, urandom = [], os.urandom
    monkeypatch.setattr(os, "urandom", lambda size: drawn.append(urandom(size)) or drawn[-1])
    amplify(*FIRST)
    assert Path("seed").read_bytes()[:-1] == max(drawn, key=len)[:-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["many.jsonl", "many.csv", "many.h5"])
def test_a_block_is_cut_from_the_bits_of_the_run(amplify, refusal, name):
    results = results_of(measured(make_records(24)))
    save(name, results)
    bits, middle = save_bits("run", sum(result.sifted_length for result in results)), results[1]
    assert "Choose one with --block" in refusal(*FIRST, "--at-offset", result=name, key="run")
    assert "no result for block 3" in refusal(*FIRST, "--block", 3, result=name)
    assert "ends too soon" in refusal(*FIRST, "--block", 2, "--at-offset", result=name)
    assert "packed bits take" in refusal(*FIRST, "--block", 1, result=name, key="run")
    assert amplify(*FIRST, "--block", 1, "--at-offset", result=name, key="run").status == 0
    assert middle.sifted_offset % 8
    assert Path("key").read_bytes() == key_of(bits[middle.sifted_offset :][: middle.sifted_length], middle)


def test_a_gap_makes_every_later_offset_ambiguous(amplify, refusal):
    records = measured(make_records(17))
    results = results_of(records[:3] + records[4:])
    save("results.jsonl", results)
    save_bits("run", 10**6)
    for block in (0, 1):
        assert "ambiguous" in refusal(*FIRST, "--block", block, "--at-offset", key="run")
    save_bits("raw", results[0].sifted_length)
    outcome = amplify(*FIRST, "--block", 0)
    assert outcome.status == 0
    assert "Records are missing" in outcome.err


def test_two_runs_in_one_file_are_refused(refusal, result):
    save("results.jsonl", [result, one_block(leaked=7000)])
    assert "different results for block 0" in refusal(*FIRST, "--block", 0)


def test_leakage_and_length_options(amplify, refusal, result):
    save("results.jsonl", [one_block()])
    assert "only an estimate" in refusal(*FIRST)
    assert "Shannon limit" in refusal(*FIRST, "--leaked-bits", 0)
    assert f"{result.secure_length - 1000:,} bits of key" in amplify(*FIRST, "--leaked-bits", 49_000).out
    assert "same result, leakage and length" in refusal("--seed", "seed", "-o", "bob", "--leaked-bits", 48_000)
    assert "is an estimate" in amplify("--new-seed", "s2", "-o", "k2", "--accept-estimate", "--length", 256).err
    assert Path("k2").stat().st_size == 32
    assert amplify("--new-seed", "s3", "-o", "k3", "--leaked-bits", 0, "--accept-low-leakage").status == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("-o key", "Give one of"),
        ("-o key --seed old --new-seed seed", "Give one of"),
        ("-o old --new-seed seed", "old: already exists"),
        ("-o key --new-seed old", "Pass it with --seed"),
        ("-o key --new-seed ./key", "both the seed and --output"),
        ("-o key --seed raw", "both the seed and --key"),
        ("-o raw --new-seed seed", "that is the input raw"),
        ("-o old --seed old", "that is the input old"),
        ("-o key --new-seed results.jsonl", "that is the input"),
        ("-o key --seed old", "holds 4 bytes"),
        ("-o key --seed absent", "absent: cannot be read"),
        ("-o absent/key --new-seed seed", "cannot write there"),
        ("-o key --new-seed absent/seed", "cannot write there"),
    ],
)
def test_file_mistakes_change_nothing(refusal, arguments, complaint):
    Path("old").write_text("kept")
    assert complaint in refusal(*arguments.split())


@pytest.mark.parametrize("taken", ["key", "seed"])
def test_a_name_taken_during_hashing_leaves_no_orphan(amplify, monkeypatch, taken):
    extract = Amplification.extract

    def overtaken(*arguments, **options):
        Path(taken).write_text("another command's")
        return extract(*arguments, **options)

    monkeypatch.setattr(Amplification, "extract", overtaken)
    assert "already exists" in amplify(*FIRST).err
    assert set(os.listdir()) == {"raw", "results.jsonl", taken}
    assert Path(taken).read_text() == "another command's"


def test_raw_keys_of_the_wrong_shape(refusal, result):
    good, bits = Path("raw").read_bytes(), read_bits("raw", result.sifted_length)
    for data, complaint in (
        (good[:-1], f"holds {len(good) - 1:,} bytes"),
        (good + b"\0", f"holds {len(good) + 1:,} bytes"),
        (good[:-1] + b"\x01", "padding"),
        (bits.tobytes(), "a byte for each bit"),
    ):
        Path("raw").write_bytes(data)
        assert complaint in refusal(*FIRST)
    for data in (bits, bits + ord("0"), bits * 0):
        data.tofile("raw")
        assert "a byte or a character for each bit" in refusal(*FIRST, "--at-offset")


@pytest.mark.parametrize("text", ["1101001110100101", '"1101001110100101"', "[1101001110100101]"])
def test_a_key_given_as_the_result_is_not_quoted(refusal, text):
    Path("secret").write_text(text)
    message = refusal(*FIRST, result="secret")
    assert "neither a result file nor a journal" in message
    assert "1101" not in message


def test_a_block_past_the_limit_is_refused_before_its_bits_are_read(refusal):
    record = make_records(1, pulses=10**12)[0]
    save("results.jsonl", [secure_length(record, make_config())])
    assert "over the limit of 1,073,741,824" in refusal(*FIRST, "--accept-estimate", key="absent")
