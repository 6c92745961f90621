import re
import tracemalloc
from itertools import pairwise, product

import numpy as np
import pytest

from qkdpost import Config, InputError, Processor, Sender, secure_length
from qkdpost.model.result import Period
from qkdpost.output.report import render_report
from qkdpost.output.report.charts import charts_of
from qkdpost.output.report.placing import Abscissa, Clock
from qkdpost.output.report.run import Run
from qkdpost.saved.files import result_writer
from tests.report.pages import Page
from tests.support import PROTOCOL, make_config, make_records, read_vectors

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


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


@pytest.mark.slow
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
        "2023-11-14 22:13:20 to 22:14:09 UTC",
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
    assert page.tags.count("svg") == 8
    assert str(tmp_path) not in page.text


def test_the_charts_plot_the_results(results):
    charts = charts_of(Run(results, "run"))
    key, no_key, missing = charts["key"][0].axes.lines
    assert key.get_xdata().tolist() == [0, 8, 8, 18, 18, 26, 26, 34, 34, 42, 42, pytest.approx(50)]
    assert key.get_ydata().tolist() == [result.secure_length for result in results for _ in range(2)]
    assert no_key.get_xdata().tolist() == [30, 38]
    assert missing.get_xdata().tolist() == [13]
    per_second = charts["key"][1].axes.lines[0].get_ydata()[::2]
    assert per_second[[0, 2, 5]] == pytest.approx([results[block].rates.per_second for block in (0, 2, 5)])
    assert charts["key"][2].axes.lines[0].get_ydata()[::2].tolist() == [r.estimates.phase_error for r in results]
    by_title = {chart.title: chart.axes.lines[1].get_ydata()[::2] for chart in charts["rates"]}
    assert by_title["Gain Q in X (key)"] == pytest.approx([r.observed["X"].gain[1] for r in results])
    assert by_title["Error rate E in Z (test)"] == pytest.approx([r.observed["Z"].error_rate[1] for r in results])


def test_one_block_has_the_rate_of_its_result(results):
    page = Page(render_report(results[:1], "run"))
    assert f"{results[0].rates.per_second:,.0f} bit/s" in page.text
    assert "Gain Q against intensity" in page.text


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_long_run_takes_bounded_memory_and_hides_no_block(results):
    def peak(blocks):
        tracemalloc.start()
        Run(long_run(results, blocks), "run")
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1600) < 1.5 * peak(400)
    html = render_report(long_run(results, 2400), "run")
    assert len(html.encode()) < 300_000
    text = Page(html).text
    assert f"Secure bits {400 * sum(r.secure_length for r in results):,} " in text
    assert "800 blocks: 3–4, 9–10" in text
    assert "and 776 more" in text
    assert "800 records missing, in 400 gaps (the first 50 are listed)" in text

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
        ([-2, -1, 0, 1], "time (s)", []),
        ([1e18, 2e18, 3e18, 4e18], "seconds since the first record", []),
        ([0, 5, 2, 7], "block", []),
        ([5, 5, 5, 5], "block", []),
        ([0, None, 2, 3], "block", []),
    ],
)
def test_blocks_are_placed_by_time_when_it_makes_sense(results, times, label, pauses):
    periods = [None if time is None else Period(first=time, last=time) for time in times]
    run = Run([r.model_copy(update={"time": period}) for r, period in zip(results[:4], periods, strict=True)], "run")
    abscissa = Abscissa.of_blocks(run, Clock.of(run, None))
    assert (abscissa.label, abscissa.pauses) == (label, pauses)
    assert np.all(np.diff(abscissa.middles) > 0)
    assert np.all(abscissa.places[:, 1] > abscissa.places[:, 0])


@pytest.mark.slow
def test_a_withheld_block_says_so_and_has_no_phase_error():
    records = make_records(30)
    for earlier, record in pairwise(records):
        for basis, name in product("XZ", ("sent", "detections", "errors")):
            record[basis][name] = np.add(record[basis][name], earlier[basis][name]).tolist()
    results = results_of(records)
    assert results[-1].withheld
    text = Page(render_report(results, "run")).text
    assert f"Key was withheld from {len(results)} blocks" in text
    assert "Phase error bound – " in text
    assert f"{results[-1].block} withheld " in text
    assert not re.search(r"\b(nan|None)\b", text)


@pytest.mark.slow
def test_both_bases_count_their_bits_twice_and_their_pulses_once():
    records = make_records(48, pulses=10**8)
    del records[3]
    config = make_config(protocol=PROTOCOL | {"key_basis": "both"}, block={"pulses": 16 * 10**8})
    processor = Processor(config)
    results = [result for record in records for result in processor.push(record)] + processor.flush()
    x, z = (sum(result.secure_length for result in results[basis::2]) for basis in (0, 1))
    assert (len(results), min(x, z) > 0) == (6, True)
    text = Page(render_report(results, "run")).text
    for expected in (
        f"Secure bits {x + z:,} ",
        f"{x:,} secure bits came from X, and {z:,} from Z",
        f"{(x + z) / 48:,.0f} bit/s {(x + z) / 47e8:.3g} bit per pulse",
        "6e-10 for secrecy",
        f" {sum(record['Z']['detections'][0] for record in records):,} ",
        "1 record missing, in 1 gap",
        "key_basis both",
        f"5 Z {results[5].secure_length:,} ",
    ):
        assert expected in text
    assert "leaves out" not in text
    lines = charts_of(Run(results, "run"))["key"][0].axes.lines
    assert [line.get_ydata()[::2].sum() for line in lines[:3]] == [x + z, x, z]

    cut = Run(results[1:-1], "run")  # the first and the last have lost their partners
    assert (cut.blocks, cut.pulses, cut.secure) == (3, 47 * 10**8, sum(r.secure_length for r in results[1:-1]))
    with pytest.raises(InputError, match="other settings"):
        Run([results[0], results_of(make_records(16))[1]], "run")


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("sent", [None, [0, 0, 0], [600, 280, 120]])
def test_a_dark_link_has_a_page(blocks, sent):
    nothing = {"sent": sent, "detections": [0, 0, 0], "errors": [0, 0, 0]}
    result = secure_length({"X": nothing, "Z": nothing}, make_config())
    text = Page(render_report([result.model_copy(update={"block": b}) for b in range(blocks)], "run")).text
    assert "No key-basis detections" in text
    assert not re.search(r"\b(nan|None)\b", text)


@pytest.mark.slow
def test_every_number_of_intensities_has_a_page():
    cases = {len(case["record"]["X"]["errors"]): case for case in read_vectors("lengths.jsonl")}
    for size in (min(cases), max(cases)):
        result = secure_length(cases[size]["record"], Config.parse(cases[size]["config"]))
        text = Page(render_report([result, result.model_copy(update={"block": 5})], "run")).text
        assert all(f"{2 * count:,}" in text for count in result.observed["Z"].detections)
        assert "leaves out 4 blocks" in text


@pytest.mark.slow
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
