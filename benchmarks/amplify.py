"""Toeplitz hashing to 30% of the input: speed against randextract, and the memory of a whole command."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from randextract import ToeplitzHashing

from benchmarks.harness import QKDPOST, Figure, best_seconds, process_cost, report
from qkdpost import Config, secure_length, toeplitz_hash
from qkdpost.amplify import read_bits


def _speed(exponent: int, at_least: float, repeats: int) -> Figure:
    rng, size = np.random.default_rng(exponent), 10**exponent
    length = size * 3 // 10
    bits, seed = rng.integers(2, size=size, dtype=np.uint8), rng.integers(2, size=size + length - 1, dtype=np.uint8)
    peer, keys = ToeplitzHashing(input_length=size, output_length=length), []
    ours = best_seconds(lambda: keys.append(toeplitz_hash(bits, seed, length)))
    theirs = best_seconds(lambda: keys.append(np.asarray(peer.extract(bits, seed))), repeats)
    if not np.array_equal(keys[0], keys[-1]):
        raise RuntimeError("the keys differ from randextract's")
    name = f"Toeplitz hash of 1e{exponent} bits"
    return Figure(name, size / ours / 1e6, "Mbit/s", "randextract", size / theirs / 1e6, at_least=at_least)


def _memory() -> Figure:
    size, length = 10**8, 3 * 10**7
    config = Config.parse({"protocol": {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]}})
    counts = {"detections": [87_640_000, 12_320_000, 40_000], "errors": [892_000, 130_000, 2_400]}
    rng = np.random.default_rng(8)
    with tempfile.TemporaryDirectory() as name:
        result, raw, seed_file, key_file = (Path(name, part) for part in ("result.json", "raw", "seed", "key"))
        result.write_text(secure_length({"X": counts, "Z": counts}, config).model_dump_json())
        raw.write_bytes(rng.bytes(size // 8))
        files = ["--result", result, "--key", raw, "--new-seed", seed_file, "--output", key_file]
        cost = process_cost([*QKDPOST, "amplify", *files, "--accept-estimate", "--length", length])
        bits, seed, key = read_bits(raw, size), read_bits(seed_file, size + length - 1), read_bits(key_file, length)
    backwards = np.concatenate([seed[length - 1 :: -1], seed[: length - 1 : -1]])  # row i starts at length − 1 − i
    for row in (0, length - 1, *rng.integers(length, size=40)):
        if np.count_nonzero(backwards[length - 1 - row :][:size] & bits) % 2 != key[row]:
            raise RuntimeError(f"row {row} of the hash is wrong")
    return Figure("Peak memory of `amplify` on 1e8 bits", cost.megabytes, "MB", "the allowance", 2000, at_most=1)


def figures() -> Iterator[Figure]:
    yield _speed(7, at_least=8, repeats=2)
    yield _memory()


if __name__ == "__main__":
    sys.exit(report(figures()))
