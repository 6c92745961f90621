import json
import re
import tomllib

import pytest

from qkdpost import Config, process_file, secure_length
from tests.support import PROTOCOL_TOML, ROOT, make_config, make_records, write_jsonl


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_demo_reports_its_file_and_its_suggestions_work(cli, tmp_path):
    demo = cli("demo")
    results = process_file("qkdpost-demo/run.h5")
    assert demo.status == 0
    assert len(results) > 1
    assert f"{sum(result.secure_length for result in results):,} secure bits" in demo.out
    kl = Config.parse(Config.load("qkdpost-demo/link.toml").portable() | {"security": {"bound": "kl"}})
    assert f"would have given {sum(r.secure_length for r in process_file('qkdpost-demo/run.h5', kl)):,}" in demo.out
    suggestions = re.findall(r"^  qkdpost (.*)$", demo.out, re.MULTILINE)
    assert [cli(*line.split()).status for line in suggestions] == [0] * 4

    edited = tmp_path / "qkdpost-demo/link.toml"
    edited.write_text("# mine")
    assert cli("demo").out == demo.out
    assert edited.read_text() == "# mine"


def test_init_writes_a_config_whose_comments_are_valid_too(cli, tmp_path):
    assert cli("init").status == 0
    text = (tmp_path / "link.toml").read_text()
    assert cli("init", "-").out == text
    assert "already exists" in cli("init").err
    uncommented = Config.parse(tomllib.loads(re.sub(r"^# (?=\[|\w+ = )", "", text, flags=re.MULTILINE)))
    assert uncommented.protocol.Z is not None
    assert uncommented.receiver.passive
    assert uncommented.security == Config.load("link.toml").security.model_copy(update={"bound": "renyi"})


def test_compare_gives_each_bound_its_own_length_and_no_parameters(cli, tmp_path):
    (tmp_path / "link.toml").write_text(PROTOCOL_TOML + '[security]\nbound = "rusca2018"\n')
    (record,) = make_records(1, pulses=10**9)
    path = write_jsonl(tmp_path / "run.jsonl", [record])
    outcome = cli("compare", path, "-c", "link.toml", "--json")
    lengths = {line["bound"]: line["secure_length"] for line in map(json.loads, outcome.out.splitlines())}
    bounds = ["mcdiarmid", "kl", "renyi", "chau2018", "chau2018-hoeffding", "lim2014", "lim2014-chernoff"]
    assert lengths == {b: secure_length(record, make_config(security={"bound": b})).secure_length for b in bounds}
    assert "seed" not in outcome.out
    assert "before you see the data" in outcome.err
    table = cli("compare", path, "-c", "link.toml").out
    assert table.splitlines()[1].split()[2:] == [f"{length:,}" for length in lengths.values()]
    assert '"rusca2018" needs exactly 2 intensities' in table


def test_the_readme_shows_what_the_demo_prints(cli):
    shown = re.search(r"qkdpost demo\n```\n```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    assert set(shown.splitlines()) - set(cli("demo").out.splitlines()) == {"…"}
