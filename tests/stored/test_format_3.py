"""A run and its results in format 3, for a passive receiver, as first written. Never regenerate them."""

import json
from pathlib import Path

import pytest

from qkdpost import process_file, read_results
from qkdpost.amplify import check_result

STORED = Path(__file__).with_name("format-3")
RESULTS = [json.loads(line) for line in (STORED / "results.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("name", ["results.h5", "results.jsonl", "results.csv"])
def test_results_open_whole_and_still_verify(name, cli):
    results = read_results(STORED / name)
    assert [result.model_dump(mode="json", exclude_unset=True) for result in results] == RESULTS
    assert cli("verify", STORED / name).status == 0
    assert check_result(results[0], accept_estimate=True).output_length == RESULTS[0]["secure_length"] > 0


def test_the_run_gives_the_same_blocks_from_the_config_that_it_carries():
    again = process_file(STORED / "run.h5")
    assert [(own.id, own.assumed_receiver) for own in again] == [(own["id"], "passive") for own in RESULTS]
    assert all(own.secure_length >= 0.99 * old["secure_length"] for own, old in zip(again, RESULTS, strict=True))
