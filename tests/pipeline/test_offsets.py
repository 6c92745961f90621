"""sifted_offset is exact only where it surely locates the raw bits."""

import csv
import io

import pytest

from qkdpost import Processor, process_file, read_results
from qkdpost.pipeline.ledger import Ledger
from qkdpost.saved.files import result_writer
from tests.support import make_config, make_records, write_jsonl

RUN = make_records(24, pulses=10**8)


def results_of(records, lossy=False, **settings):
    processor = Processor(make_config(block={"sifted_bits": 500_000}, input=settings), ledger=Ledger(restarts=lossy))
    return [result for record in records for result in processor.push(record)]


def exact(results):
    return [result.sifted_offset_exact for result in results]


def keeping(records, *names):
    return [{name: record[name] for name in ("X", "Z", *names)} for record in records]


@pytest.mark.parametrize("kept", [(), ("time",), ("seq",)])
def test_files_in_the_shell_s_order(tmp_path, kept, caplog):
    config, records = make_config(block={"sifted_bits": 500_000}), keeping(RUN, *kept)
    paths = [write_jsonl(tmp_path / f"run_{n + 1}.jsonl", records[2 * n : 2 * n + 2]) for n in range(12)]
    assert exact(process_file(paths, config)) == [True] * 12
    assert exact(process_file(sorted(paths), config)) == [True] + [False] * 11
    assert "run_10.jsonl is given before" in caplog.text


def test_times_decide_where_names_do_not(tmp_path):
    config, records = make_config(block={"sifted_bits": 500_000}), keeping(RUN, "time")
    paths = [write_jsonl(tmp_path / name, records[2 * n : 2 * n + 2]) for n, name in enumerate(["10", "9", "x"])]
    assert exact(process_file(paths, config)) == [True] * 3
    assert exact(process_file([paths[0], paths[2], paths[1]], config)) == [True, False, False]


def test_time_that_runs_backwards():
    records = [record | {"time": record["seq"] % 5} for record in RUN[:8]]
    results = results_of(keeping(records, "time"))
    assert exact(results) == [True, True, False, False]
    assert [result.rates.per_second is None for result in results] == [False, False, True, False]
    assert exact(results_of(records)) == [True] * 4  # seq vouches for the order


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "settings", "is_exact"),
    [
        (0, {"lossy": True}, True),
        (1, {}, True),
        (1, {"lossy": True}, False),
        (1, {"first_seq": 0}, False),
        (2, {}, False),
        (5, {"first_seq": 5, "lossy": True}, True),
    ],
)
def test_a_run_that_starts_above_its_first_seq(start, settings, is_exact):
    assert set(exact(results_of(RUN[start:], **settings))) == {is_exact}


@pytest.mark.parametrize(("change", "timed"), [(4, [True] * 4), (5, [True, True, False, True])])
def test_one_source_stops_and_another_begins(change, timed):
    later = [record | {"source": "next", "seq": seq} for seq, record in enumerate(RUN[change:8])]
    results = results_of(RUN[:change] + later)
    assert exact(results) == [True, True, False, False]
    assert [result.rates.per_second is not None for result in results] == timed


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_way_of_splitting_a_result_csv_makes_a_formula(tmp_path, separator):
    results = results_of([record | {"source": "x;=1+1,=2\t@3\n-4"} for record in RUN[:2]])
    with result_writer(tmp_path / "r.csv", make_config()) as write:
        write(results[0])
    rows = csv.reader(io.StringIO((tmp_path / "r.csv").read_text()), delimiter=separator)
    assert not [cell for row in rows for cell in row if cell.strip().startswith(("=", "+", "-", "@"))]
    assert read_results(tmp_path / "r.csv") == results
