"""Results of renyi as first written. Their certificates must hold in every release: never regenerate them."""

import json
from pathlib import Path

import pytest

from qkdpost import read_results
from qkdpost.amplify.verification import verify

STORED = Path(__file__).with_name("renyi-format-1")


def written(name):
    return [json.loads(line) for line in (STORED / name).read_text("utf-8").splitlines()]


@pytest.mark.parametrize("name", ["results.h5", "results.jsonl", "results.csv", "other-settings.jsonl"])
def test_results_open_whole_and_their_certificates_still_prove_their_lengths(name):
    results = read_results(STORED / name)
    expected = written(name if name.startswith("other") else "results.jsonl")
    assert [result.model_dump(mode="json", exclude_unset=True) for result in results] == expected
    assert results[0].secure_length > 0
    for result in results:
        assert abs(verify(result).length - result.secure_length) <= 1
