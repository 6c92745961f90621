"""What people try in a notebook."""

import subprocess
import sys
import tomllib
from xml.etree import ElementTree

import pandas as pd
import pytest

import qkdpost
from qkdpost import ConfigError, InputError, Processor, ResultReader, Results, Sender, process_file, read_results
from qkdpost.model import PartialConfig
from qkdpost.model.display import result_html
from tests.readers import writers as w
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config, make_records, write_jsonl

LINK = {"protocol": PROTOCOL, "block": {"sifted_bits": 300_000}}
RUN = make_records(12)


@pytest.fixture
def run(tmp_path):
    return write_jsonl(tmp_path / "run.jsonl", RUN)


@pytest.mark.slow
@pytest.mark.parametrize("form", [str, lambda path: path, PartialConfig.load, lambda p: tomllib.loads(p.read_text())])
def test_a_config_may_be_a_path_or_a_dict(service, run, form):
    live = service()
    config, expected = form(live.config_path), process_file(run, live.config)
    assert process_file(run, config) == expected != []
    processor = Processor(config)
    assert [result for record in RUN for result in processor.push(record)] == expected
    assert qkdpost.secure_length(RUN[0], config) == qkdpost.secure_length(RUN[0], live.config)
    with Sender(config) as sender:
        sender.send_many(RUN)
    with ResultReader(config) as reader:
        assert reader.read(timeout=60) == expected[0]


@pytest.mark.parametrize("config", [5, {}, {"protocol": PROTOCOL, "blok": {}}, "missing.toml"])
def test_what_is_no_config_is_a_config_error(config):
    with pytest.raises(ConfigError):
        Processor(config)


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (w.long_frame(), {}),
        (w.long_frame().set_index(["record", "basis"]), {}),
        (w.wide_frame(), {"names": w.WIDE_NAMES}),
        (w.RUN, {}),
        ({b: {name: w.RUN[f"{b}/{name}"].tolist() for name in ("detections", "errors")} for b in "XZ"}, {}),
    ],
)
def test_tables_in_memory_give_what_files_do(tmp_path, data, settings):
    expected = process_file(w.write_h5(tmp_path / "run.h5", w.RUN), LINK)
    found = process_file(data, LINK | {"input": settings})
    assert [result.secure_length for result in found] == [result.secure_length for result in expected] != []


def test_tables_in_memory_meet_the_guards():
    with pytest.raises(InputError, match=r"data, record [0-9]+: the counts look like running totals"):
        process_file({name: values.cumsum(axis=0) for name, values in w.RUN.items()}, LINK)
    with pytest.raises(InputError, match="may be meant as leaked_bits"):
        process_file(w.long_frame().assign(lEC=9000), LINK)
    with pytest.raises(ConfigError, match="give a config"):
        process_file(w.RUN)
    with pytest.raises(InputError, match="concat"):
        process_file([w.long_frame()] * 2, LINK)


def test_results_become_a_flat_frame(run):
    results = process_file(run, LINK)
    frame = results.to_frame()
    assert frame["secure_length"].tolist() == [result.secure_length for result in results]
    assert frame["X_detections_1"].sum() == sum(record["X"]["detections"][1] for record in RUN)
    assert frame["key_error_rate"].tolist() == pytest.approx([0.012] * 2, rel=0.1)
    assert frame.map(pd.api.types.is_scalar).all(axis=None)
    assert Results().to_frame()["secure_length"].sum() == 0


def test_displays_are_short_and_keep_text_as_text(run):
    results = Results(process_file(run, LINK) * 500)
    results[0] = results[0].model_copy(update={"reason": "<b>&"})
    assert len(repr(results)) < 120
    for html, rows in ((results._repr_html_(), 22), (result_html(results[0]), 9)):
        page = ElementTree.fromstring(f"<div>{html}</div>")
        assert len(page.findall(".//tr")) == rows
        assert "Block 0: <b>&" in [paragraph.text for paragraph in page.iter("p")]


@pytest.mark.slow
def test_a_run_shorter_than_one_block_says_so(run, tmp_path):
    results = process_file(run, make_config())
    assert results == []
    assert "Pass flush=True" in repr(results)
    (tmp_path / "link.toml").write_text(PROTOCOL_TOML)
    code = "import qkdpost; qkdpost.process_file('run.jsonl', 'link.toml')"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "No block closed: the input reached" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.h5", "out.jsonl"])
def test_a_journal_s_results_can_be_read_and_saved(service, cli, tmp_path, name):
    live = service(sifted_bits=200_000)
    with Sender(live.endpoint) as sender:
        sender.send_many(RUN)
    assert cli("results", "-c", live.config_path, "--output", tmp_path / name).status == 0
    assert read_results(tmp_path / name) == read_results(live.journal) == live.results != []
