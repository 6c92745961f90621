"""The report's charts of the records themselves."""

import tracemalloc
from copy import deepcopy
from itertools import pairwise, product

import numpy as np
import pytest

from qkdpost import InputError, process_file
from qkdpost.model.batch import Batch
from qkdpost.output.report.charts import charts_of
from qkdpost.output.report.run import Run
from qkdpost.output.report.series import Series
from qkdpost.reporting import read_series, report_page
from tests.report.pages import Page
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config, make_records, write_jsonl

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
WHOLE = {"block": {"whole_run": True}}


def drawn(paths, config):
    """The run, its series, and each chart of the records by its title."""
    run = Run(process_file(paths, config), "run")
    series = read_series(run, paths, config, skip_invalid=False)
    return run, series, {chart.title: chart for chart in charts_of(run, series)["records"]}


def heights(chart, intensity=0):
    values = chart.axes.lines[intensity].get_ydata()
    return values[~np.isnan(values)]


def column(records, basis, name, intensity=0):
    return np.array([record[basis][name][intensity] for record in records])


@pytest.mark.parametrize("protocol", [{}, {"key_basis": "Z", "receiver_key_probability": 0.4}, {"key_basis": "both"}])
def test_one_block_is_drawn_record_by_record(tmp_path, protocol):
    records = [record | {"time": 100 + record["seq"] / 2} for record in make_records(40)]
    config = make_config(protocol=PROTOCOL | protocol, **WHOLE)
    run, series, charts = drawn([write_jsonl(tmp_path / "run.jsonl", records)], config)
    detections, gain, errors = (chart for title, chart in charts.items() if " in Z" in title)
    assert detections.title.startswith("Detections per second")
    assert detections.axes.lines[0].get_xdata().tolist() == [record["time"] for record in records]
    assert heights(detections, 1) == pytest.approx(2 * column(records, "Z", "detections", 1))
    assert heights(errors) == pytest.approx(column(records, "Z", "errors") / column(records, "Z", "detections"))
    share = protocol.get("receiver_key_probability", 0.35)
    assert heights(gain) == pytest.approx(column(records, "Z", "detections") / column(records, "Z", "sent") / share)
    assert heights(gain).mean() == pytest.approx(run.rows[0].observed["Z"].gain[0], rel=1e-4)
    assert (series.mismatch, series.outside.any()) == (None, False)


@pytest.mark.slow
@pytest.mark.parametrize("cumulative", [True, False])
def test_running_totals_and_repeats_are_read_as_process_reads_them(tmp_path, cumulative):
    records = make_records(30)
    totals = deepcopy(records)
    for (earlier, record), basis, name in product(pairwise(totals), "XZ", ("sent", "detections", "errors")):
        record[basis][name] = np.add(record[basis][name], earlier[basis][name]).tolist()
    first, second = (totals[:20], totals[20:]) if cumulative else (records[:20], records[15:])
    paths = [write_jsonl(tmp_path / "a.jsonl", first), write_jsonl(tmp_path / "b.jsonl", second)]
    run, series, charts = drawn(paths, make_config(input={"cumulative": cumulative}, **WHOLE))
    counted = heights(charts["Detections per second in X (key)"]).tolist()
    assert counted == column(records, "X", "detections").tolist()
    assert (series.bits, series.mismatch) == (run.sifted, None)


def test_a_gap_is_no_dip_and_a_pause_breaks_the_line(tmp_path):
    records = make_records(100)
    records = records[:20] + records[23:60] + [record | {"time": record["time"] + 900} for record in records[60:]]
    _, _, charts = drawn([write_jsonl(tmp_path / "run.jsonl", records)], make_config(**WHOLE))
    chart = charts["Detections per second in X (key)"]
    assert heights(chart).tolist() == column(records, "X", "detections").tolist()
    assert (chart.x.label, chart.x.pauses) == ("time (UTC)", [57])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "label"),
    [
        ([None] * 12, "record"),
        ([0, 1, 2, None, 4, 5, 6, 7, 8, 9, 10, 11], "record"),
        ([0, 1, 2, 3, 4, 5] * 2, "record"),
        ([7] * 12, "record"),
        ([0, 1, 2, 3, 4, 5, 8, 11, 14, 17, 20, 23], "time (s)"),
        ([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], "time (s)"),
    ],
)
def test_without_even_times_or_pulses_there_is_no_rate(tmp_path, times, label):
    records = [record | {"time": time} for record, time in zip(make_records(12), times, strict=True)]
    for record in records:
        del record["Z"]["sent"]
    _, _, charts = drawn([write_jsonl(tmp_path / "run.jsonl", records)], make_config(**WHOLE))
    assert [title.partition(" in ")[0] for title in charts] == 2 * ["Detections per record"] + 2 * ["Error rate E"]
    assert {chart.x.label for chart in charts.values()} == {label}
    assert heights(charts["Detections per record in Z (test)"]).tolist() == column(records, "Z", "detections").tolist()


def test_records_outside_the_blocks_are_shaded(tmp_path):
    path, config = write_jsonl(tmp_path / "run.jsonl", make_records(29)), make_config(block={"sifted_bits": 430_000})
    series = read_series(Run(process_file(path, config)[1:], "run"), [path], None, skip_invalid=False)
    assert (series.outside.tolist(), series.mismatch) == ([1] * 8 + [0] * 16 + [1] * 5, None)


@pytest.mark.slow
def test_a_long_run_is_pooled_in_flat_memory(tmp_path):
    records = make_records(1001)
    run, _, _ = drawn([write_jsonl(tmp_path / "run.jsonl", records)], make_config(**WHOLE))
    batch, series = Batch.of(records), Series(run)
    for start, stop in pairwise([0, 1, 2, 199, 203, 204, 900, 1001]):
        series.add(batch[start:stop])
    expected = np.add.reduceat(column(records, "X", "errors"), np.arange(0, 1001, 8))
    assert series.rates.errors[:, 0, 0].tolist() == expected.tolist()
    assert series.times.tolist() == [record["time"] for record in records[::8]]
    assert (series.record_seconds, series.records_a_point[-1], series.mismatch) == (1, 1, None)

    tracemalloc.start()
    try:
        for _ in range(300):
            series.add(batch)
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()
    assert series.rates.errors[:, 0, 0].sum() == 301 * expected.sum()


def test_single_detections_show_their_error_rate(tmp_path):
    rng, size = np.random.default_rng(0), 60_000
    basis, intensity = rng.choice(["X", "Z"], size), rng.choice([0.5, 0.15, 0.001], size, p=[0.877, 0.122, 0.001])
    error = rng.random(size) < np.where(np.arange(size) < size // 2, 0.02, 0.2)
    rows = (f"{b},{mu},{int(e)}\n" for b, mu, e in zip(basis, intensity, error, strict=True))
    (path := tmp_path / "events.csv").write_text("basis,intensity,error\n" + "".join(rows))
    _, series, charts = drawn([path], make_config(**WHOLE))
    assert list(charts) == ["Error rate E in X (key)", "Error rate E in Z (test)"]
    rates = series.rates.basis_error_rate[:, 1]
    assert (rates[:45].mean(), rates[-45:].mean()) == pytest.approx((0.02, 0.2), rel=0.2)
    assert (series.rates.errors.sum(), series.mismatch) == (error.sum(), None)


@pytest.mark.slow
def test_single_detections_in_blocks_by_the_clock_are_drawn_against_time(tmp_path):
    times = np.concatenate([np.arange(0, 10, 1 / 1000), np.arange(10, 20, 1 / 3000)])
    rows = [f"{50 + time:.6f},{'XZ'[row % 2]},0.5,{int(row % 20 == 0)}\n" for row, time in enumerate(times)]
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, part in zip(paths, (rows[:15_001], rows[15_001:]), strict=True):
        path.write_text("time,basis,intensity,error\n" + "".join(part))
    config = make_config(block={"seconds": 4.9})
    run, series, charts = drawn(paths, config)
    chart = charts["Detections per second in X (key)"]
    x, y = chart.axes.lines[0].get_data()
    assert (chart.x.label, x[0]) == ("time (s)", 50)
    assert y[x < 59.7] == pytest.approx(500, rel=0.02)
    assert y[x > 60][:-1] == pytest.approx(1500, rel=0.02)
    assert heights(charts["Error rate E in X (key)"]).mean() == pytest.approx(0.1, rel=0.02)
    assert (series.rates.detections.sum(), series.mismatch) == (len(rows), None)
    with pytest.raises(InputError, match="before the end of the file before it"):
        read_series(run, paths[::-1], config, skip_invalid=False)


@pytest.fixture
def lab(cli, tmp_path, monkeypatch):
    """A run in two files under a lab's own names, and its results."""
    monkeypatch.chdir(tmp_path)
    names = {f"{b}.{n}": [f"{b}{n[0]}{j}" for j in "abc"] for b in "XZ" for n in ("detections", "errors")}
    mapping = "".join(f'"{role}" = {columns}\n' for role, columns in names.items())
    (tmp_path / "link.toml").write_text(f"{PROTOCOL_TOML}[input.names]\n{mapping}")
    header = ",".join(name for columns in names.values() for name in columns)
    for name, seed in (("a.csv", 1), ("b.csv", 2), ("other.csv", 3)):
        records = make_records(10, seed=seed)
        rows = [",".join(str(n) for role in names for n in r[role[0]][role[2:]]) for r in records]
        (tmp_path / name).write_text("\n".join([header, *rows, ""]))
    assert cli("process", "a.csv", "b.csv", "-c", "link.toml", "--whole-run", "-o", "results.jsonl").status == 0
    return tmp_path / "report.html"


@pytest.mark.slow
@pytest.mark.parametrize("files", [["--run", "a.csv", "b.csv"], ["--run", "a.csv", "--run", "b.csv"]])
def test_the_command_takes_the_run_and_a_title(cli, lab, files):
    title = "</title><script>Pass {{7*7}} & $x$"
    outcome = cli("report", "results.jsonl", *files, "--config", "link.toml", "--title", title)
    assert (outcome.status, outcome.err) == (0, "Saved the report to report.html.\n")
    page = Page(lab.read_text("utf-8"))
    assert f"{title} results.jsonl · Block 0" in page.text
    assert "script" not in page.tags
    assert "20 records. They lack times" in page.text
    assert page.tags.count("svg") == 4
    assert report_page("results.jsonl", ["a.csv", "b.csv"], "link.toml", title=title) == lab.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("files", [["a.csv"], ["a.csv", "other.csv", "b.csv"]])
def test_other_records_get_a_warning(cli, lab, files):
    warning = "not exactly those that gave these results"
    assert warning in cli("report", "results.jsonl", "-c", "link.toml", "--run", *files).err
    assert warning in lab.read_text("utf-8")


def test_a_note_about_a_file_comes_once(cli, lab):
    (path := lab.with_name("a.csv")).write_text(path.read_text().replace("\n", ",21\n").replace(",21", ",temp", 1))
    assert cli("report", "results.jsonl", "-c", "link.toml", "--run", "a.csv", "b.csv").err.count("'temp'") == 1


@pytest.mark.slow
def test_bad_input_is_refused_as_process_refuses_it(cli, lab):
    with open("b.csv", "a") as file:
        file.write("5,5,5,9,0,0,5,5,5,0,0,0\n")
    both = ["--run", "a.csv", "b.csv", "-c", "link.toml"]
    for arguments, complaint in (
        (both, cli("process", *both[1:]).err),
        (["--run", "absent.csv"], "absent.csv"),
        (["--run", "a.csv", "a.csv", "-c", "link.toml"], "given twice"),
        (["a.csv"], "after a single --run"),
        (["--run", "a.csv", "b.csv", "--run", "other.csv"], "after a single --run"),
        (["-c", "link.toml"], "give those with --run"),
    ):
        outcome = cli("report", "results.jsonl", *arguments)
        assert (outcome.status, complaint in outcome.err, lab.exists()) == (2, True, False), outcome.err
    assert cli("report", "results.jsonl", *both, "--skip-invalid").status == 0
    assert "not exactly" not in lab.read_text("utf-8")
