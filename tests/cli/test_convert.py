"""`convert` changes no result, and its file is read strictly."""

import json

import h5py
import numpy as np
import pytest

from qkdpost import InputError, process_file
from qkdpost.pipeline import FileRun
from qkdpost.runs.converting import convert
from tests.readers import writers as w
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config, make_records, write_jsonl

RECORDS = make_records(24)


def less(records, *names):
    return [{name: value for name, value in record.items() if name not in names} for record in records]


def lines(*files):
    return lambda folder: [write_jsonl(folder / f"run_{name}.jsonl", records) for name, records in files]


def table(frame):
    return lambda folder: [w.write_csv(folder / "run.csv", frame)]


def _mixed(seed):
    """Records with any of the optional fields, from any source, with some repeated and some invalid."""
    rng, records = np.random.default_rng(seed), []
    for record in make_records(30, seed=seed):
        record |= {
            "source": rng.choice(["a", "b"]),
            "leaked_bits": 6500,
            "start": record["seq"],
            "end": record["seq"] + 1,
        }
        record["X"] |= {"followed": 5} if rng.random() < 0.9 else {}
        (record,) = less([record], *(name for name in record if name not in "XZ" and rng.random() < 0.2))
        records += [record] * (1 + ("seq" in record and rng.random() < 0.2)) + [{"X": 1}] * (rng.random() < 0.1)
    return records


_RATES = w.long_frame().assign(error_rate=lambda f: (f.errors / f.detections).round(3)).drop(columns="errors")
_TOTALS = {name: values.cumsum(axis=0) for name, values in w.arrays(30).items()}
_EVENTS = w.event_frame()
CASES = {
    **{f"mixed {seed}": (lines((0, _mixed(seed))), {}) for seed in range(5)},
    "numbered afresh in each file": (
        lines((0, less(RECORDS, "source")), (1, make_records(9, seed=2, source=None))),
        {},
    ),
    "out of order": (lines((0, less(RECORDS[12:], "seq")), (1, less(RECORDS[:12], "seq"))), {}),
    "rounded rates": (table(_RATES), {}),
    "totals that began elsewhere": (table(w.long_frame(_TOTALS)[60:]), {"input": {"cumulative": True}}),
    "the same, stated": (
        table(w.long_frame(_TOTALS)[60:]),
        {"input": {"cumulative": True, "first_totals_are_new": True}},
    ),
    "a model's counts": (
        lines((0, [RECORDS[0] | {"seq": n} for n in range(20)])),
        {"input": {"expected_counts": True}},
    ),
    "a model's counts, two to a tick of the clock": (
        lines((0, less([RECORDS[0] | {"time": n // 2} for n in range(20)], "seq"))),
        {"input": {"expected_counts": True}},
    ),
    "too few totals to tell": (
        table(w.long_frame(_TOTALS)[:18].drop(columns="sent")),
        {"block": {"sifted_bits": 100_000}},
    ),
    "events": (table(_EVENTS), {"block": {"sifted_bits": 700}}),
    "both bases": (lines((0, RECORDS)), {"protocol": PROTOCOL | {"key_basis": "both"}}),
    "by the clock": (lines((0, RECORDS)), {"block": {"seconds": 7}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_converted_file_gives_the_same_results(tmp_path, case):
    write, sections = CASES[case]
    paths, config = write(tmp_path), make_config(**{"block": {"sifted_bits": 400_000}} | sections)
    convert(FileRun(paths, config, skip_invalid=True), tmp_path / "run.h5")

    def essentials(results):
        return [result.model_dump(exclude={"warnings"} if case == "out of order" else {}) for result in results]

    expected = essentials(process_file(paths, config, flush=True, skip_invalid=True))
    assert len(expected) > 1
    assert essentials(process_file(tmp_path / "run.h5", flush=True)) == expected
    assert essentials(process_file(tmp_path / "run.h5", config, flush=True)) == expected


@pytest.mark.slow
def test_the_labs_files_keep_their_lengths(tmp_path, shared):
    folder = shared / "lab-files"
    paths = [path for path in folder.iterdir() if path.is_file() and path.suffix != ".toml" and path.stem != "expected"]
    assert len(paths) == 13
    for path in paths:
        config = own if (own := path.with_suffix(".toml")).exists() else folder / "link.toml"
        convert(FileRun([path], config), tmp_path / "run.h5")
        assert process_file(tmp_path / "run.h5", flush=True) == process_file(path, config, flush=True) != []


@pytest.fixture
def converted(tmp_path, cli):
    (tmp_path / "link.toml").write_text(PROTOCOL_TOML)
    data = write_jsonl(tmp_path / "run.jsonl", RECORDS + RECORDS[:2])
    outcome = cli("convert", data, "-c", tmp_path / "link.toml", "-o", tmp_path / "run.h5")
    assert (outcome.status, "Dropped 2 records" in outcome.err, "Wrote 24 records" in outcome.err) == (0, True, True)
    return tmp_path / "run.h5"


def test_the_file_is_plain(converted):
    with h5py.File(converted) as file:
        assert file["Z/errors"][:].tolist() == [record["Z"]["errors"] for record in RECORDS]
        assert json.loads(file.attrs["qkdpost_config"])["protocol"]["intensities"] == PROTOCOL["intensities"]


def test_a_run_that_is_refused_leaves_no_file_and_no_input_is_overwritten(tmp_path, cli, converted):
    data = write_jsonl(tmp_path / "twice.jsonl", less(RECORDS * 2, "seq", "time"))
    outcome = cli("convert", data, "-c", tmp_path / "link.toml", "-o", tmp_path / "twice.h5")
    assert (outcome.status, "line 25" in outcome.err, (tmp_path / "twice.h5").exists()) == (2, True, False)
    assert cli("convert", converted, "-o", converted).status == 2


def _replaced(name, change):
    def edit(file):
        values = change(file[name][:])
        del file[name]
        file[name] = values

    return edit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda file: file.create_dataset("lEC", data=np.arange(24)), "lEC is nothing that `convert` writes"),
        (lambda file: file.pop("Z/errors"), "is missing"),
        (lambda file: file.attrs.pop("records"), "is missing"),
        (lambda file: file.create_dataset("leaked_bits", (24,), np.int64), "never written"),
        (lambda file: file.create_dataset("source", data=np.arange(24)), "out of range"),
        (_replaced("Z/errors", lambda values: values[:-1]), r"should hold int64 of the shape \(24, 3\)"),
        (_replaced("Z/errors", lambda values: values / 1), "holds float64"),
        (_replaced("Z/errors", lambda values: -values), "record 0: Z errors .* negative"),
    ],
)
def test_the_reader_takes_nothing_else(converted, edit, cause):
    with h5py.File(converted, "r+") as file:
        edit(file)
    with pytest.raises(InputError, match=cause):
        process_file(converted)
