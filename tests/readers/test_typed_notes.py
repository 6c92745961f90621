"""Remarks among typed counts, and names that stand outside the counts' group."""

import pandas as pd
import pytest

from qkdpost import InputError, process_file
from tests.support import PROTOCOL, PROTOCOL_TOML, make_records, write_jsonl

RUN = make_records(10)
TYPED = "".join(f"{b}_{name} = {RUN[0][b][name]}\n" for b in "XZ" for name in ("detections", "errors"))
LINK = {"protocol": PROTOCOL}


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("EC disclosed 9000 bits", "may be meant as leaked_bits"),
        ("leak_EC 9,000", "may be meant as leaked_bits"),
        ("# leak_EC = 9000", "may be meant as leaked_bits"),
        ("# f_EC = 1.45", "efficiency 1.45"),
        ("Cascade, f_EC = 1.45", "efficiency 1.45"),
        ("# nu = 0.16", "intensity 0.16"),
    ],
)
def test_a_remark_that_bears_on_the_length_is_not_passed_over(tmp_path, line, complaint):
    (path := tmp_path / "notes.txt").write_text(TYPED + "# no leak found on 2026-12-03\n")
    assert process_file(path, LINK, whole_run=True)[0].sifted_length == sum(RUN[0]["X"]["detections"])
    path.write_text(TYPED + line)
    with pytest.raises(InputError, match=complaint):
        process_file(path, LINK, whole_run=True)


def proposed(cli, data):
    (base := data.with_name("base.toml")).write_text(PROTOCOL_TOML)
    cli("init", config := data.with_name("link.toml"), "--from", data, "--config", base)
    return config


def test_a_disclosed_sample_is_not_taken_for_all_the_leakage(tmp_path, cli):
    (path := tmp_path / "notes.txt").write_text(TYPED + "sample disclosed for QBER = 9000\n")
    config = proposed(cli, path)
    assert "only a part of the leakage" in config.read_text()
    assert cli("process", path, "--config", config, "--flush").status == 2


def test_a_counter_outside_the_counts_group_is_proposed_as_seq(tmp_path, cli):
    rows = [{"tick": r["seq"] + 5, "cnt": {f"{b}_{k}": r[b][k] for b in "XZ" for k in r[b]}} for r in RUN]
    path = write_jsonl(tmp_path / "run.jsonl", rows)
    assert process_file(path, proposed(cli, path), whole_run=True)[0].records[0].first == 5
    with pytest.raises(InputError, match='write "/tick"'):
        process_file(path, LINK | {"input": {"names": {"seq": "tick"}}})


def test_the_advice_for_a_data_frame_names_no_file():
    with pytest.raises(InputError, match="a copy that is saved"):
        process_file(pd.DataFrame({"a": [1, 2], "b": [3, 4]}), LINK)
