"""Files in format 1, as they were first written. They must open in every later release: never regenerate them."""

import json
import re
import shutil
from pathlib import Path

import h5py
import pytest

from qkdpost import InputError, process_file, read_results
from qkdpost.amplify import check_result
from qkdpost.saved.journal import stored_rejects

STORED = Path(__file__).with_name("format-1")
RESULTS = [json.loads(line) for line in (STORED / "results.jsonl").read_text().splitlines()]


def essentials(results):
    return [(result.id, result.secure_length) for result in results]


EXPECTED = [(result["id"], result["secure_length"]) for result in RESULTS]


@pytest.mark.parametrize("name", ["run.h5", "run.jsonl"])
def test_runs_give_the_same_results_from_the_config_that_they_carry(name):
    assert essentials(process_file(STORED / name, flush=True)) == EXPECTED


@pytest.mark.parametrize("name", ["results.h5", "results.jsonl", "results.csv"])
def test_results_open_whole_and_still_verify(name):
    results = read_results(STORED / name)
    assert [result.model_dump(exclude_unset=True) for result in results] == RESULTS
    assert check_result(results[0], accept_estimate=True).output_length == RESULTS[0]["secure_length"] > 0


@pytest.mark.slow
def test_a_journal_knows_its_records_and_goes_on_with_its_open_block(service, cli, tmp_path):
    shutil.copy(STORED / "journal.db", tmp_path / "link.sqlite")  # it holds the run's first five records
    running = service()
    assert cli("send", STORED / "run.h5", "-c", running.config_path).status == 0
    running.kill()
    assert cli("journal", "--flush", "-c", running.config_path).status == 0
    assert essentials(running.results) == EXPECTED
    assert (running.totals.records, running.totals.repeats) == (7, 5)
    assert [reject.sample for reject in stored_rejects(running.journal)] == [b"junk"]


def test_a_later_format_is_refused_with_the_way_out(tmp_path):
    (tmp_path / "later.jsonl").write_text(json.dumps(RESULTS[0] | {"format": 4}))
    with pytest.raises(InputError, match=r"format 4 .* Upgrade qkdpost"):
        read_results(tmp_path / "later.jsonl")


@pytest.mark.parametrize("name", ["results.h5", "results.csv"])
def test_a_length_that_was_edited_beside_its_result_is_refused(name, cli, tmp_path):
    path, length = Path(shutil.copy(STORED / name, tmp_path)), RESULTS[0]["secure_length"]
    if name.endswith("csv"):
        path.write_text(path.read_text().replace(f",{length},", f",{length + 5000},", 1))
    else:
        with h5py.File(path, "r+") as file:
            file["secure_length"][0] += 5000
    assert f"secure_length is {length + 5000}, but" in cli("verify", path).err


def test_a_run_that_was_saved_again_with_floats_keeps_its_format(tmp_path):
    text = (STORED / "run.jsonl").read_text()
    (tmp_path / "run.jsonl").write_text(resaved := re.sub(r'("format": ?1)\b', r"\1.0", text))
    assert resaved != text
    assert essentials(process_file(tmp_path / "run.jsonl", flush=True)) == EXPECTED


def test_a_result_whose_id_hashes_the_sentence_that_withheld_its_key_still_verifies(cli):
    (result,) = read_results(STORED / "withheld.jsonl")
    assert (result.format, result.secure_length, bool(result.withheld)) == (1, 0, True)
    assert "Verified 1 result" in cli("verify", STORED / "withheld.jsonl").out
