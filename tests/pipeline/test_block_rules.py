"""Blocks by the clock, and a whole run as one block."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import ConfigError, InputError, Processor, process_file
from qkdpost.model.batch import Batch
from qkdpost.runs.sending import file_records
from tests.support import PROTOCOL_TOML, make_config, make_records, write_jsonl


def timed(times):
    return [record | {"time": float(time)} for record, time in zip(make_records(len(times)), times, strict=True)]


def sizes(results):
    return [sum(span.last - span.first + 1 for span in result.records) for result in results]


@pytest.mark.parametrize(
    ("times", "seconds", "expected"),
    [
        (range(20), 10, [10, 10]),
        (range(19), 10, [10]),
        (np.cumsum([0.1] * 90), 3, [30, 30, 30]),
        (1.7e9 + 0.1 * np.arange(90), 3, [30, 30, 30]),
        ([0, 1, 2, 5000, 5001, 5002, 5020], 10, [3, 3]),
        ([3600, 3601, 0, 1, 9, 10, 11], 10, [5]),
    ],
)
def test_a_block_holds_the_records_of_so_many_seconds(times, seconds, expected, tmp_path):
    results = process_file(write_jsonl(tmp_path / "r.jsonl", timed(times)), make_config(block={"seconds": seconds}))
    assert sizes(results) == expected


@pytest.mark.slow
@given(st.lists(st.integers(0, 40), min_size=1, max_size=200), st.integers(1, 200))
def test_blocks_by_the_clock_do_not_depend_on_batching(times, size):
    records, expected, start = timed(times), [0], times[0]
    for time in times:
        if time - (start := min(start, time)) >= 35:
            expected, start = [*expected, 0], time
        expected[-1] += 1
    processor = Processor(make_config(block={"seconds": 35}))
    results = [r for n in range(0, len(times), size) for r in processor.push_batch(Batch.of(records[n : n + size]))]
    assert sizes(results + processor.flush()) == expected


def test_the_clock_needs_times():
    with pytest.raises(InputError, match=r"time is missing, and \[block\] seconds"):
        Processor(make_config(block={"seconds": 5})).push(make_records(1)[0] | {"time": None})


@pytest.mark.slow
def test_events_close_blocks_by_the_clock_from_a_file_from_messages_and_by_send(tmp_path):
    rng, config = np.random.default_rng(3), make_config(block={"seconds": 10})
    table = pd.DataFrame({"basis": rng.choice(["X", "Z"], 90_000), "intensity": rng.choice([0.5, 0.15], 90_000)})
    table = table.assign(error=(rng.random(90_000) < 0.02).astype(int), time=np.arange(90_000) / 2000)
    table.to_csv(tmp_path / "e.csv", index=False)
    expected = [result.observed for result in process_file(tmp_path / "e.csv", config)]
    assert len(expected) == 4
    live, sent = Processor(config), Processor(config)
    messages = (table[start : start + 7000].to_dict("list") for start in range(0, 90_000, 7000))
    assert [result.observed for message in messages for result in live.push_message(message)] == expected
    groups = file_records(tmp_path / "e.csv", config)
    results = [result for records, holds in groups for result in sent.push_batch(Batch.of(records, holds=holds))]
    assert [result.observed for result in results] == expected
    with pytest.raises(InputError, match="time is missing"):
        live.push_message(table[:5].drop(columns="time").to_dict("list"))


def test_a_whole_run_is_one_block_without_flush(cli, tmp_path):
    path = write_jsonl(tmp_path / "r.jsonl", make_records(50))
    (tmp_path / "link.toml").write_text(PROTOCOL_TOML)
    (result,) = process_file(path, make_config(block={"whole_run": True}))
    assert [result] == process_file(path, make_config(block={"sifted_bits": 10**12}), flush=True)
    assert (
        json.loads(cli("process", path, "-c", tmp_path / "link.toml", "--whole-run", "--json").out)["id"] == result.id
    )


def test_one_rule_at_a_time():
    with pytest.raises(ConfigError, match="give seconds or whole_run, not both"):
        make_config(block={"seconds": 5, "whole_run": True})
    assert make_config(block={"whole_run": False}).block.sifted_bits == 1_000_000


def test_a_missing_record_leaves_no_rate_per_second():
    processor, records = Processor(make_config(block={"whole_run": True})), make_records(10)
    processor.push_batch(Batch.of(records[:4] + records[5:]))
    (result,) = processor.flush()
    assert (result.status, result.rates.per_second) == ("key", None)
