"""`qkdpost process` on large files, as a whole process, beside a bare read and tally of the same file."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import h5py
import numpy as np

from benchmarks.harness import QKDPOST, Cost, Figure, process_cost, report
from benchmarks.rules import measured
from qkdpost import process_file

RECORDS, EVENTS, CSV_EVENTS, CSV_LINES, JSON_LINES = 10**7, 5 * 10**8, 5 * 10**6, 10**6, 5 * 10**5
TURNS = 9
"""The two sides take turns, since a machine's speed drifts, and each side's best time counts."""
PULSES = 50_000
"""In one record, which then holds about 140 sifted bits: a 50 MHz source read out every millisecond."""
INTENSITIES, PROBABILITIES, SHARES = [0.5, 0.15, 0.001], [0.6, 0.28, 0.12], {"X": 0.65, "Z": 0.35}
CONFIG = (
    f"[protocol]\nintensities = {INTENSITIES}\nprobabilities = {PROBABILITIES}\n[block]\nsifted_bits = 10_000_000\n"
)

_DARK = 4e-6
_SIGNAL = -np.expm1(-0.02 * np.array(INTENSITIES))
_GAINS, _ERROR_RATES = _SIGNAL + _DARK, (0.012 * _SIGNAL + _DARK / 2) / (_SIGNAL + _DARK)
_STRETCH = 10**5
"""So many records are drawn at once, or ten times as many events."""
_COUNTERS = ("sent", "detections", "errors")

BARE_RECORDS = """
import sys, h5py, numpy as np
with h5py.File(sys.argv[1]) as file:
    for name in ("seq", *(f"{b}/{c}" for b in "XZ" for c in ("sent", "detections", "errors"))):
        data = file[name]
        slabs = (data[start : start + 2**15] for start in range(0, len(data), 2**15))
        print(sum(np.einsum("ij->j", slab.reshape(len(slab), -1)) for slab in slabs))
"""
BARE_CSV_EVENTS = """
import sys, numpy as np, pandas as pd
frame = pd.read_csv(sys.argv[1], usecols=["basis", "intensity", "error"], dtype={"basis": "category"})
print(np.bincount(frame.basis.cat.codes * 6 + frame.intensity * 2 + frame.error, minlength=12))
"""
BARE_CSV_TABLE = """
import sys, pandas as pd
frame = pd.read_csv(sys.argv[1], dtype={"basis": "category"})
print(frame.groupby(["basis", "intensity"], observed=True).sum())
"""
BARE_JSON_LINES = """
import sys, json
with open(sys.argv[1]) as file:
    for line in file:
        json.loads(line)
"""
BARE_EVENTS = """
import sys, h5py, numpy as np
with h5py.File(sys.argv[1]) as file:
    basis, intensity, error = file["basis"], file["intensity"], file["error"]
    slabs = (slice(start, start + 2**20) for start in range(0, len(basis), 2**20))
    print(sum(np.bincount(basis[s] * 6 + intensity[s] * 2 + error[s], minlength=12) for s in slabs))
"""


def _stretches(records: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each stretch's first number, and its counts, shaped (records, bases, sent and detections and errors, levels)."""
    rng = np.random.default_rng(1)
    for start in range(0, records, _STRETCH):
        yield start, measured(rng, np.full(min(_STRETCH, records - start), 0.02), PULSES)


def write_native(path: Path, records: int) -> None:
    with h5py.File(path, "w") as file:
        file["seq"] = np.arange(records)
        datasets = [file.create_dataset(f"{b}/{name}", (records, 3), np.int64) for b in SHARES for name in _COUNTERS]
        for start, counts in _stretches(records):
            for dataset, values in zip(datasets, counts.reshape(len(counts), -1, 3).swapaxes(0, 1), strict=True):
                dataset[start : start + len(values)] = values


def _events(count: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each stretch's first number, and its events' bases, intensities and errors."""
    weights = np.multiply.outer(np.square(list(SHARES.values())), PROBABILITIES * _GAINS)
    weights = np.stack([weights * (1 - _ERROR_RATES), weights * _ERROR_RATES], axis=2).ravel()
    cells = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(2**20) + 0.5) / 2**20)
    kinds, rng = np.array(np.unravel_index(cells, (2, 3, 2)), np.uint8), np.random.default_rng(1)
    for start in range(0, count, 10 * _STRETCH):
        yield start, kinds[:, rng.integers(2**20, size=min(10 * _STRETCH, count - start))]


def write_csv_events(path: Path, events: int) -> None:
    """As a time tagger exports them, each with its time in picoseconds."""
    with path.open("w") as file:
        file.write("time_ps,basis,intensity,error\n")
        for start, columns in _events(events):
            rows = enumerate(columns.T.tolist(), start)
            file.writelines(f"{5_000_011 * row},{'XZ'[basis]},{level},{error}\n" for row, (basis, level, error) in rows)


def write_events(path: Path, events: int) -> None:
    kinds = {"basis": h5py.enum_dtype({"X": 0, "Z": 1}, np.uint8), "intensity": np.uint8, "error": np.uint8}
    with h5py.File(path, "w") as file:
        datasets = [file.create_dataset(name, (events,), kind) for name, kind in kinds.items()]
        for start, columns in _events(events):
            for dataset, values in zip(datasets, columns, strict=True):
                dataset[start : start + len(values)] = values


def write_csv(path: Path, lines: int) -> None:
    with path.open("w") as file:
        file.write("seq,basis,intensity,sent,detections,errors\n")
        for start, counts in _stretches(lines // 6):
            for seq, record in enumerate(counts.swapaxes(2, 3).tolist(), start):
                for basis, rows in zip(SHARES, record, strict=True):
                    for mean, (sent, detections, errors) in zip(INTENSITIES, rows, strict=True):
                        file.write(f"{seq},{basis},{mean},{sent},{detections},{errors}\n")


def write_jsonl(path: Path, lines: int) -> None:
    with path.open("w") as file:
        for start, counts in _stretches(lines):
            for seq, record in enumerate(counts.tolist(), start):
                bases = {b: dict(zip(_COUNTERS, own, strict=True)) for b, own in zip(SHARES, record, strict=True)}
                file.write(json.dumps({"seq": seq} | bases) + "\n")


class Case(NamedTuple):
    name: str
    write: Callable[[Path, int], None]
    size: int
    baseline_name: str
    baseline: str
    at_most: float | None


CASES = [
    Case("native records", write_native, RECORDS, "h5py and `einsum`", BARE_RECORDS, 2.5),
    Case("events in HDF5", write_events, EVENTS, "h5py and `bincount`", BARE_EVENTS, 2.5),
    Case("events in CSV", write_csv_events, CSV_EVENTS, "`read_csv` and `bincount`", BARE_CSV_EVENTS, 1.5),
    Case("lines of a long CSV table", write_csv, CSV_LINES, "`read_csv` and `groupby`", BARE_CSV_TABLE, None),
    Case("records in JSON Lines", write_jsonl, JSON_LINES, "a `json.loads` loop", BARE_JSON_LINES, 1.5),
]


def _figures_of(case: Case) -> Iterator[Figure]:
    costs: list[Cost] = []
    with TemporaryDirectory() as folder:
        path, config = Path(folder, "run"), Path(folder, "link.toml")
        config.write_text(CONFIG)
        ours = [*QKDPOST, "process", path, "--config", config]
        for rows in (case.size // 10, case.size):
            case.write(path, rows)
            os.sync()  # or writing it out would compete with the first turns
            if not costs and not process_file(path, config, whole_run=True)[0].secure_length:
                raise RuntimeError(f"{case.name}: the run gave no key, so the work is not typical")
            costs.append(process_cost(ours))
        bare = [sys.executable, "-c", case.baseline, path]
        turns = [(process_cost(ours).seconds, process_cost(bare).seconds) for _ in range(TURNS)]
    (tenth, full), (seconds, baseline) = costs, map(min, zip(*turns, strict=True))
    title = f"`process`, {case.size:.0e} {case.name}".replace("e+0", "e")
    yield Figure(f"{title}: time", seconds, "s", case.baseline_name, baseline, at_most=case.at_most)
    yield Figure(f"{title}: memory", full.megabytes, "MB", "a run a tenth as long", tenth.megabytes, at_most=1.25)


def figures() -> Iterator[Figure]:
    for case in CASES:
        yield from _figures_of(case)


if __name__ == "__main__":
    sys.exit(report(figures()))
