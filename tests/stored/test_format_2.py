"""A converted run and results in format 2, and a journal in format 3, as first written. Never regenerate them.

The journal holds the first four of its messages, which are also the records of the run. Those have `followed`, for
which format 2 charged nothing, so its lengths now count for less.
"""

import json
import math
import shutil
from pathlib import Path

import pytest

from qkdpost import Config, InputError, process_file, read_results
from qkdpost.amplify import check_result
from qkdpost.stream.journal import Journal

STORED, JOURNAL = Path(__file__).with_name("format-2"), Path(__file__).with_name("journal-format-3")
RESULTS = [json.loads(line) for line in (STORED / "results.jsonl").read_text().splitlines()]
WRITTEN = [(result["id"], result["secure_length"], result["reason_code"]) for result in RESULTS]


def after_the_charge(result):
    sifted, (followed,) = result["sifted_length"], result["observed"]["X"]["outcomes"]["followed"]
    naming = sum(count * math.log2(sifted / count) for count in (followed, sifted - followed))
    return max(0, result["secure_length"] - naming - followed - math.log2(sifted) / 2 - 1)


EXPECTED = [(result["id"], pytest.approx(after_the_charge(result), abs=1), result["reason_code"]) for result in RESULTS]


def essentials(results):
    return [(result.id, result.secure_length, result.reason_code) for result in results]


def test_a_converted_run_gives_the_same_results_from_the_config_that_it_carries():
    assert essentials(process_file(STORED / "run.h5")) == EXPECTED
    assert [code for _, _, code in EXPECTED] == [None, "zero_leakage", None]


@pytest.mark.parametrize("name", ["results.h5", "results.jsonl", "results.csv"])
def test_results_open_whole_and_still_verify(name, cli):
    assert [result.model_dump(mode="json", exclude_unset=True) for result in read_results(STORED / name)] == RESULTS
    lines = [json.loads(line) for line in cli("verify", STORED / name, "--json").out.splitlines()]
    assert [(line["verified"], line["secure_length"]) for line in lines] == [(True, bits) for _, bits, _ in EXPECTED]


def test_a_result_that_paid_nothing_for_its_hold_off_pays_when_it_is_hashed():
    hashing = check_result(read_results(STORED / "results.jsonl")[0])
    assert hashing.output_length == EXPECTED[0][1] != RESULTS[0]["secure_length"]


def test_a_journal_remembers_its_counts_and_intervals_and_goes_on(tmp_path):
    path = Path(shutil.copy(JOURNAL / "journal.db", tmp_path))
    messages = [json.loads(line) for line in (JOURNAL / "messages.jsonl").read_text().splitlines()]
    assert essentials(read_results(path)) == WRITTEN[:1]
    with Journal(path, Config.load(JOURNAL / "link.toml")) as journal:
        with pytest.raises(InputError, match="exactly"):
            journal.processor.push(messages[1] | {"source": "another"})
        with pytest.raises(InputError, match="overlaps"):
            journal.processor.push(messages[8] | {"start": messages[1]["start"]})
        later = [result for message in messages for result in journal.processor.push(message)]
    assert essentials(later) == EXPECTED[1:]
