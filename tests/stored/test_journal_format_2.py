"""Journals in format 2, each left by a kill. They must work in every later release: never regenerate them.

Each holds the first of its messages. Its results are those of a service that took them all without a stop.
"""

import json
import shutil
from pathlib import Path

import pytest

from qkdpost import Config, read_results
from qkdpost.stream.journal import Journal

STORED = Path(__file__).with_name("journal-format-2")


@pytest.mark.parametrize(("name", "results", "held"), [("totals-of-both-bases", 2, 0), ("held-in-doubt", 1, 2)])
def test_a_journal_goes_on_as_if_it_had_never_stopped(name, results, held, tmp_path):
    path = Path(shutil.copy(STORED / f"{name}.db", tmp_path))
    expected = read_results(STORED / f"{name}.results.jsonl")
    assert list(read_results(path)) == expected[:results]
    messages = map(json.loads, (STORED / f"{name}.messages.jsonl").read_text().splitlines())
    with Journal(path, Config.load(STORED / f"{name}.toml")) as journal:
        assert len(list(journal.processor.held)) == held
        later = [result for message in messages for result in journal.processor.push_message(message)]
    assert [(r.id, r.secure_length) for r in later] == [(r.id, r.secure_length) for r in expected[results:]]
    assert len(later) > held
