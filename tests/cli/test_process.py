import csv
import json
import os
import shutil
import subprocess
import time

import numpy as np
import pytest

from qkdpost import Config, Processor, read_results
from tests.stream.running import wait_for
from tests.support import COMMAND, PROTOCOL_TOML, make_records, write_jsonl

RECORDS = make_records(20)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(PROTOCOL_TOML + "[block]\nsifted_bits = 500_000\n")
    write_jsonl(tmp_path / "run.jsonl", RECORDS)
    return tmp_path


@pytest.fixture
def process(cli):
    return lambda *arguments: cli("process", *arguments, "--config", "link.toml")


def pushed(records):
    processor = Processor(Config.load("link.toml"))
    return [result for record in records for result in processor.push(record)] + processor.flush()


def printed(outcome):
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


def without(name, records):
    return [{key: value for key, value in record.items() if key not in name} for record in records]


def test_json_equals_the_python_api_and_the_remainder_is_reported(process):
    outcome, expected = process("run.jsonl", "--json"), [result.model_dump() for result in pushed(RECORDS)]
    assert printed(outcome) == expected[:2]
    assert f"{expected[2]['sifted_length']:,} of 500,000 sifted bits" in outcome.err
    assert printed(process("run.jsonl", "--json", "--flush")) == expected


def test_the_table_gives_lengths_seeds_and_reasons(process, folder):
    records = RECORDS[:9] + make_records(1, pulses=100_000, first_seq=9)
    table, (first, short) = process(write_jsonl(folder / "run.jsonl", records), "--flush").out, pushed(records)
    assert f"{first.secure_length:,}" in table
    assert f"{first.privacy_amplification.seed_length:,}" in table
    assert short.reason in table


def test_a_file_short_of_the_threshold_says_how_far_it_got(process, folder):
    outcome = process(write_jsonl(folder / "short.jsonl", RECORDS[:2]))
    assert (outcome.status, outcome.out) == (0, "")
    assert "No block closed" in outcome.err
    assert "(22%). Add --flush" in outcome.err


@pytest.mark.slow
def test_standard_input():
    command = [*COMMAND, "process", "-", "-c", "link.toml", "--json"]
    with open("run.jsonl") as records:
        lines = subprocess.run(command, stdin=records, capture_output=True, check=True).stdout.splitlines()
    assert [json.loads(line)["id"] for line in lines] == [result.id for result in pushed(RECORDS)[:2]]


def test_several_files_are_one_run_and_their_overlap_counts_once(process, folder):
    outcome = process(write_jsonl(folder / "a", RECORDS[:12]), write_jsonl(folder / "b", RECORDS[7:]), "--json")
    assert printed(outcome) == printed(process("run.jsonl", "--json"))
    assert "Dropped 5 records" in outcome.err


def test_files_may_each_number_their_records_afresh_unless_they_name_one_source(process, folder):
    second = make_records(5, seed=2)
    paths = [write_jsonl(folder / n, without(["source"], r)) for n, r in (("a", RECORDS[:4]), ("b", second))]
    (result,) = printed(process(*paths, "--json"))
    assert [(span["first"], span["last"]) for span in result["records"]] == [(0, 3), (0, 4)]
    refusal = process("run.jsonl", write_jsonl(folder / "c.jsonl", second))
    assert refusal.status == 2
    assert "c.jsonl, line 1: seq 0 of source 'run' was already counted" in refusal.err


def test_the_same_file_twice_is_an_error_and_a_copy_counts_once_or_is_refused(process, folder):
    assert "given twice" in process("run.jsonl", folder / "run.jsonl").err
    assert len(printed(process("run.jsonl", shutil.copy("run.jsonl", "copy.jsonl"), "--json"))) == 2
    bare = write_jsonl(folder / "bare.jsonl", without(["seq"], RECORDS))
    assert process(bare, shutil.copy(bare, "copy.jsonl"), "--json").out == process(bare, "--json").out
    assert "Dropped 3 records" in process(bare, write_jsonl(folder / "part.jsonl", without(["seq"], RECORDS[:3]))).err
    assert "count twice" in process(bare, write_jsonl(folder / "part.jsonl", without(["seq", "time"], RECORDS[:3]))).err


def test_an_invalid_record_stops_the_run_or_is_skipped_with_a_warning(process, folder):
    broken = RECORDS[11] | {"Z": {"detections": [9, 9, 9], "errors": [0, 0, 31]}}
    path = write_jsonl(folder / "bad.jsonl", [*RECORDS[:11], broken, *RECORDS[12:]])
    (folder / "out.jsonl").write_text("earlier results")
    refusal = process(path, "--output", "out.jsonl")
    assert refusal.status == 2
    assert "bad.jsonl, line 12: Z errors (31) exceed detections (9) at intensity 0.001" in refusal.err
    assert (folder / "out.jsonl").read_text() == "earlier results"
    assert not list(folder.glob(".*"))
    first, second = printed(process(path, "--skip-invalid", "--json"))
    assert (first["skipped"], first["warnings"], second["skipped"]) == (0, [], 1)
    assert any("skipped" in warning for warning in second["warnings"])
    assert second["secure_length"] == pushed(RECORDS[:11] + RECORDS[12:])[1].secure_length


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.h5", "out.jsonl", "out.csv"])
def test_each_output_format_holds_results_whole(process, folder, name):
    records = [record | {"source": '=cmd|"µ",\n'} for record in RECORDS]
    assert process(write_jsonl(folder / "run.jsonl", records), "--flush", "--output", name).status == 0
    assert read_results(name) == pushed(records)
    if name.endswith("csv"):
        with open(name, newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        assert [int(row["secure_length"]) for row in rows] == [result.secure_length for result in pushed(records)]
        assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row.values())
    assert process(write_jsonl(folder / "short.jsonl", RECORDS[:1]), "--output", name).status == 0
    assert read_results(name) == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run.jsonl", "-o", "./run.jsonl"], "that is the input"),
        (["run.jsonl", "-o", "out.xlsx"], "must end in .h5, .jsonl or .csv"),
        (["run.jsonl", "-o", "nowhere/out.csv"], "cannot write there"),
        (["missing.h5"], "missing.h5"),
        (["run.jsonl", "--flsh"], "--flush"),
    ],
)
def test_mistakes_exit_with_2_and_a_cause(process, folder, arguments, cause):
    outcome = process(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
    assert (folder / "run.jsonl").read_text().count("\n") == 20


def test_a_file_without_settings_needs_a_config(cli):
    outcome = cli("process", "run.jsonl")
    assert outcome.status == 2
    assert "give --config" in outcome.err


def test_swapped_columns_withhold_every_bit(process, folder):
    swapped = [r | {"X": {name: [b, a, c] for name, (a, b, c) in r["X"].items()}} for r in RECORDS[:9]]
    (result,) = printed(process(write_jsonl(folder / "swapped.jsonl", swapped), "--json"))
    assert (result["status"], result["secure_length"], result["privacy_amplification"]) == ("inconsistent", 0, None)
    assert result["budget"]["withheld"] == result["sifted_length"] == sum(result["budget"].values())


def test_the_measured_runs(cli, shared):
    for name, expected in json.loads((shared / "real-runs/expected.json").read_text()).items():
        stem = shared / "real-runs" / name
        (result,) = printed(cli("process", f"{stem}.h5", "--config", f"{stem}.toml", "--json"))
        refused = name in ("drone-miscalibrated", "drone-noisy")
        assert result["status"] == ("inconsistent" if refused else "key")
        assert result["secure_length"] == (0 if refused else expected["secure_length"]["mcdiarmid"])


def test_skipping_leaves_unnumbered_records_their_positions(process, folder):
    records = without(["source", "seq"], RECORDS[:10])
    records[3] = {"X": records[3]["X"]}
    (result,) = printed(process(write_jsonl(folder / "bare.jsonl", records), "--skip-invalid", "--json"))
    assert [(span["first"], span["last"]) for span in result["records"]] == [(0, 2), (4, 9)]


def test_files_that_both_open_with_an_empty_record_may_still_restart(process, folder):
    empty = {"seq": 0} | {basis: {"detections": [0, 0, 0], "errors": [0, 0, 0]} for basis in "XZ"}
    runs = [make_records(3, source=None, seed=seed, first_seq=1) for seed in (1, 2)]
    paths = [write_jsonl(folder / name, [empty, *records]) for name, records in zip("ab", runs, strict=True)]
    (result,) = printed(process(*paths, "--flush", "--json"))
    assert result["sifted_length"] == sum(sum(record["X"]["detections"]) for record in runs[0] + runs[1])


def test_running_totals_carry_on_from_file_to_file(process, folder):
    (folder / "link.toml").write_text((folder / "link.toml").read_text() + "[input]\ncumulative = true\n")
    running = [
        {b: {n: np.sum([r[b][n] for r in RECORDS[:end]], axis=0).tolist() for n in RECORDS[0][b]} for b in "XZ"}
        for end in range(1, 21)
    ]
    outcome = process(
        write_jsonl(folder / "a", running[:12]), write_jsonl(folder / "b", running[12:]), "--json", "--flush"
    )
    assert [result["secure_length"] for result in printed(outcome)] == [r.secure_length for r in pushed(RECORDS)]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_sigterm_leaves_no_half_written_output(folder):
    command = [*COMMAND, "process", "-", "-c", "link.toml", "-o", "out.jsonl"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as waiting:
        wait_for(lambda: list(folder.glob(".out*")))
        time.sleep(0.2)
        waiting.terminate()
        assert waiting.wait(60) == 1
    assert not list(folder.glob("*out*"))
