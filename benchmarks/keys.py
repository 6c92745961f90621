"""`qkdpost keys` on blocks of 1e7 bits: each side's whole commands against the bare hash, and their memory."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import QKDPOST, Cost, Figure, best_seconds, process_cost, report
from qkdpost import Config, Processor, Result, toeplitz_hash
from qkdpost.amplify import KeyStore

SIZE, FEW, MANY, ROUNDS = 10**7, 4, 48, 2
RECORD = {
    "X": {"detections": [8_764_000, 1_232_000, 4_000], "errors": [89_200, 13_000, 240]},
    "Z": {"detections": [2_191_000, 308_000, 1_000], "errors": [22_300, 3_250, 60]},
    "leaked_bits": 950_000,
}


def _results(count: int) -> list[Result]:
    protocol = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]}
    processor = Processor(Config.parse({"protocol": protocol, "block": {"sifted_bits": SIZE}}))
    return [result for seq in range(count) for result in processor.push(RECORD | {"seq": seq})]


def _exchange(results: list[Result]) -> dict[str, Cost]:
    """What each side takes, from start-up to ready keys on disk. The sender runs twice."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "results.jsonl").write_text("".join(result.model_dump_json() + "\n" for result in results))
        (folder / "raw").write_bytes(np.random.default_rng(7).bytes(len(results) * SIZE // 8))
        shared = ["--raw", folder / "raw", "--tickets", folder / "tickets", "--store"]
        make = [*QKDPOST, "keys", "make", "--result", folder / "results.jsonl", *shared, folder / "sender"]
        match = [*QKDPOST, "keys", "match", *shared, folder / "receiver"]
        tickets, receipts, settling = (process_cost(command) for command in (make, match, make))
        with KeyStore(folder / "sender") as sender, KeyStore(folder / "receiver") as receiver:
            pairs = list(zip(sender.entries(), receiver.entries(), strict=True))
        if [one.path.read_bytes() == other.path.read_bytes() for one, other in pairs] != [True] * len(results):
            raise RuntimeError("the two sides do not have the same key for every block")
    return {"make": Cost(tickets.seconds + settling.seconds, tickets.megabytes), "match": receipts}


def _bare_seconds(length: int) -> float:
    """The bare hash's time for one block, as the mean of some calls in a row."""
    rng = np.random.default_rng(1)
    bits, seed = rng.integers(2, size=SIZE, dtype=np.uint8), rng.integers(2, size=SIZE + length - 1, dtype=np.uint8)
    return best_seconds(lambda: [toeplitz_hash(bits, seed, length).size for _ in range(16)], 1) / 16


def figures() -> Iterator[Figure]:
    results = _results(MANY)
    rounds = [(_bare_seconds(results[0].secure_length), _exchange(results)) for _ in range(ROUNDS)]
    bare, few = SIZE / 1e6 / min(seconds for seconds, _ in rounds), _exchange(results[:FEW])
    for side in few:
        rate = MANY * SIZE / 1e6 / min(costs[side].seconds for _, costs in rounds)
        yield Figure(f"`keys {side}` on {MANY} blocks of 1e7 bits", rate, "Mbit/s", "the bare hash", bare, at_least=0.7)
        peak = max(costs[side].megabytes for _, costs in rounds)
        yield Figure(f"Peak memory of `keys {side}`", peak, "MB", f"{FEW} blocks", few[side].megabytes, at_most=1.1)


if __name__ == "__main__":
    sys.exit(report(figures()))
