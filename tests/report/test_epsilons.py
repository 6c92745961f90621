"""Wherever key is totalled, so are the failure probabilities, over blocks with key and without."""

import pytest

from qkdpost.config import Security
from qkdpost.output.epsilons import EpsilonTotal
from tests.support import PROTOCOL_TOML, make_records, write_jsonl

TOTAL = "3 blocks, with key or without, the failure probabilities add up to 3e-10 for secrecy and 3e-15 for correctness"


@pytest.mark.slow
def test_blocks_without_key_count_in_every_total(cli, tmp_path):
    records = make_records(1, pulses=10**9) + make_records(2, pulses=10**9, error_rate=0.2, first_seq=1)
    run, config = write_jsonl(tmp_path / "run.jsonl", records), tmp_path / "link.toml"
    config.write_text(PROTOCOL_TOML)
    printed = cli("process", run, "-c", config, "--output", tmp_path / "results.jsonl").out
    assert "with key in 1 of 3 blocks" in printed
    assert TOTAL in printed
    assert TOTAL in cli("compare", run, "-c", config).out
    cli("report", tmp_path / "results.jsonl", "--output", tmp_path / "run.html")
    assert TOTAL in (tmp_path / "run.html").read_text("utf-8")


def test_a_total_from_the_settings_alone():
    assert TOTAL in str(EpsilonTotal.of_run(Security(), 3, 10**7))
    assert EpsilonTotal.of_run(Security(kappa=1e-15), 3, 10**7).eps_sec == pytest.approx(1e-8)
    assert "guarantees nothing" in str(EpsilonTotal.of_run(Security(eps_sec=1e-3), 1000, 10**9))
