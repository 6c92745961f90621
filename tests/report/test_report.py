import re
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest

from qkdpost import Config, Processor, Sender, secure_length
from qkdpost.model.result import Period
from qkdpost.output.report import render_report
from qkdpost.output.report.charts import charts_of
from qkdpost.output.report.drawing import Abscissa
from qkdpost.output.report.run import Run
from qkdpost.output.result_files import result_writer
from tests.support import PROTOCOL, make_config, make_records, read_vectors

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self._text = [], [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._text).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self._text.append(data)


def results_of(records, **sections):
    processor = Processor(make_config(block={"sifted_bits": 430_000}, **sections))
    return [result for record in records for result in processor.push(record)]


def save(path, results):
    with result_writer(path, make_config()) as write:
        for result in results:
            write(result)
    return path


@pytest.fixture(scope="module")
def records():
    """Six blocks. Block 1 lacks two records, and blocks 3 and 4 are too noisy."""
    records = make_records(26)
    del records[10:12]
    return records + make_records(16, error_rate=0.1, first_seq=26) + make_records(8, first_seq=42, seed=2)


@pytest.fixture(scope="module")
def results(records):
    return results_of(records)


def long_run(results, blocks):
    for block in range(blocks):
        changes = {"block": block, "time": Period(first=1.7e9 + 10 * block, last=1.7e9 + 10 * block + 9)}
        yield results[block % len(results)].model_copy(update=changes)


@pytest.mark.parametrize("name", ["results.jsonl", "results.h5"])
def test_the_page_tells_the_run(cli, tmp_path, records, results, name):
    outcome = cli("report", save(tmp_path / name, results), "--output", tmp_path / "page.html")
    assert (outcome.status, outcome.out) == (0, "")
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    secure, sifted = sum(r.secure_length for r in results), sum(r.sifted_length for r in results)
    sent, detections, errors = (sum(r["Z"][name][1] for r in records) for name in ("sent", "detections", "errors"))
    for expected in (
        f"Secure bits {secure:,} {secure / sifted:.1%} of {sifted:,} sifted",
        "Blocks with key 4 of 6",
        f"{secure / (48 * 20_000_000):.3g} bit per pulse",
        "2023-11-14 22:13:20 to 2023-11-14 22:14:09 UTC",
        f"decoy 0.15 {detections / (0.35 * sent):.3e} {errors / detections:.2%} {detections:,} {errors:,}",
        f"finite size {sum(r.budget.finite_size for r in results):,}",
        f"2 blocks: 3–4 In block 3: {results[3].reason}",
        f"Block 1 {results[1].warnings[0]}",
        "1 run 10–11",
        "Leakage is estimated in 4 blocks",
        f"{len(results) * 1e-10:.3g} for secrecy",
        "bound mcdiarmid",
        "phase-randomised",
    ):
        assert expected in page.text
    assert page.tags.count("svg") == 7
    assert str(tmp_path) not in page.text


def test_the_charts_plot_the_results(results):
    charts = charts_of(Run(results, "run"))
    key, no_key, missing = charts["key"][0].axes.lines
    assert key.get_ydata().tolist() == [result.secure_length for result in results]
    assert no_key.get_xdata().tolist() == [33, 41]
    assert missing.get_xdata().tolist() == [17]
    assert charts["key"][1].axes.lines[0].get_ydata().tolist() == [r.estimates.phase_error for r in results]
    by_title = {chart.title: chart.axes.lines[1].get_ydata() for chart in charts["rates"]}
    assert by_title["Gain Q in X (key)"] == pytest.approx([r.observed["X"].gain[1] for r in results])
    assert by_title["Error rate E in Z (test)"] == pytest.approx([r.observed["Z"].error_rate[1] for r in results])


def test_one_block_has_the_rate_of_its_result(results):
    page = Page(render_report(results[:1], "run"))
    assert f"{results[0].rates.per_second:,.0f} bit/s" in page.text
    assert "Gain Q against intensity" in page.text


def test_users_text_stays_text_and_nothing_is_fetched():
    hostile = '<script>alert("$\\x$")</script>'
    records = make_records(17, source=hostile)
    results = results_of(records[:2] + records[3:], protocol=PROTOCOL | {"labels": [hostile, "{{7*7}}", "$\\x$"]})
    changes = {"status": "no_key", "reason": f"<img src=x> {hostile}", "warnings": [f"</p>\x1b{hostile}"]}
    html = render_report([results[0], results[1].model_copy(update=changes)], f"</title>{hostile}")
    page = Page(html)
    assert not {"script", "img"} & set(page.tags)
    for text in (changes["reason"], f"</p>\\x1b{hostile}", f"0 {hostile} 2", "{{7*7}} 0.15", "$\\x$ 0.001"):
        assert text in page.text
    links = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    identifiers = {value for name, value in page.attributes if name == "id"}
    assert all(link == "data:," or link.removeprefix("#") in identifiers for link in links)
    assert not re.search(r"https?:|url\((?!#)|@import", html)


def test_a_long_run_takes_bounded_memory_and_hides_no_block(results):
    def peak(blocks):
        tracemalloc.start()
        Run(long_run(results, blocks), "run")
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(3000) < 1.5 * peak(500)
    html = render_report(long_run(results, 6000), "run")
    assert len(html.encode()) < 300_000
    text = Page(html).text
    assert f"Secure bits {1000 * sum(r.secure_length for r in results):,} " in text
    assert "2,000 blocks: 3–4, 9–10" in text
    assert "and 1,976 more" in text
    assert "2,000 records missing, in 1,000 gaps (the first 50 are listed)" in text

    run = Run(long_run([results[0]] * 700 + [results[3]], 1001), "run")
    assert sum(part.blocks for part in run.timeline.bins) == 1001
    assert [index for index, part in enumerate(run.timeline.bins) if part.least[0] == 0] == [700 // 8]


def test_many_kinds_of_warning_make_a_short_list(results):
    run = Run((r.model_copy(update={"warnings": ["w" * (r.block + 1)]}) for r in long_run(results, 100)), "run")
    notices = run.warnings.commonest_first()
    assert [notice.blocks for notice in notices] == [80] + [1] * 20


@pytest.mark.parametrize(
    ("times", "label", "pauses"),
    [
        ([1.7e9, 1.7e9 + 60, 1.7e9 + 120, 1.7e9 + 9000], "time (UTC)", [3]),
        ([0, 1, 2, 3], "seconds since the first record", []),
        ([1e18, 2e18, 3e18, 4e18], "seconds since the first record", []),
        ([0, 5, 2, 7], "block", []),
        ([5, 5, 5, 5], "block", []),
        ([0, None, 2, 3], "block", []),
    ],
)
def test_blocks_are_placed_by_time_when_it_makes_sense(results, times, label, pauses):
    periods = [None if time is None else Period(first=time, last=time) for time in times]
    run = Run([r.model_copy(update={"time": period}) for r, period in zip(results[:4], periods, strict=True)], "run")
    abscissa = Abscissa.of(run)
    assert (abscissa.label, abscissa.pauses) == (label, pauses)
    assert np.all(np.diff(abscissa.values) > 0)


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("sent", [None, [0, 0, 0], [600, 280, 120]])
def test_a_dark_link_has_a_page(blocks, sent):
    nothing = {"sent": sent, "detections": [0, 0, 0], "errors": [0, 0, 0]}
    result = secure_length({"X": nothing, "Z": nothing}, make_config())
    text = Page(render_report([result.model_copy(update={"block": b}) for b in range(blocks)], "run")).text
    assert "No key-basis detections" in text
    assert not re.search(r"\b(nan|None)\b", text)


def test_every_number_of_intensities_has_a_page():
    cases = {len(case["record"]["X"]["errors"]): case for case in read_vectors("lengths.jsonl")}
    for size in (min(cases), max(cases)):
        result = secure_length(cases[size]["record"], Config.parse(cases[size]["config"]))
        text = Page(render_report([result, result.model_copy(update={"block": 5})], "run")).text
        assert all(f"{2 * count:,}" in text for count in result.observed["Z"].detections)
        assert "leaves out 4 blocks" in text


def test_a_running_service_s_journal(cli, service, tmp_path):
    running = service(sifted_bits=430_000)
    assert "holds no results" in cli("report", running.journal, "-o", tmp_path / "page.html").err
    with Sender(running.endpoint) as sender:
        sender.send_many(make_records(24))
    assert cli("report", running.journal, "-o", tmp_path / "page.html").status == 0
    text = Page((tmp_path / "page.html").read_text("utf-8")).text
    assert f"Secure bits {sum(result.secure_length for result in running.results):,} " in text
    assert "Blocks with key 3 of 3" in text


def test_bad_input_leaves_the_old_page(cli, tmp_path, results):
    page, source = tmp_path / "page.html", tmp_path / "results.jsonl"
    page.write_text("the old page")
    other = results_of(make_records(16), security={"bound": "kl"})[1]
    huge = results[0].model_copy(update={"secure_length": 10**400})
    for bad, complaint in (
        ([], "holds no results"),
        ([*results, results[-1]], "block 5 follows block 5"),
        ([results[0], other], "block 1 has other settings"),
        ([huge], "block 0 is damaged"),
    ):
        outcome = cli("report", save(source, bad), "-o", page)
        assert outcome.status == 2
        assert complaint in outcome.err
    source.write_text(results[0].model_dump_json() + "\n" + results[1].model_dump_json()[:99])
    assert "line 2" in cli("report", source, "-o", page).err
    assert "cannot read" in cli("report", tmp_path / "absent", "-o", page).err
    assert "that is the input" in cli("report", page, "-o", page).err
    assert "must end in .html" in cli("report", source, "-o", tmp_path / "run.h5").err
    assert page.read_text() == "the old page"
    assert sorted(tmp_path.iterdir()) == [page, source]
