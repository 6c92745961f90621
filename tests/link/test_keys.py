"""An undisturbed link: equal keys, counted leakage, and what its results are good for."""

import json
import shutil
import time

import numpy as np
import pytest

from qkdpost import read_results
from qkdpost.core.reasons import Reason
from qkdpost.link.conversation import FORGERY_CHANCE
from tests.link.lab import PROTOCOL, ROLES, Lab, with_tags
from tests.link.proxy import Proxy

pytestmark = pytest.mark.slow


def test_the_counts_are_those_of_the_rows_and_the_tags_are_paid_for(lab):
    sent, read = lab.measure(2.9, key_errors=0.01)
    with Proxy(lab) as proxy:
        ours, theirs = lab.run()
    keys, results = lab.common_keys(), lab.results["sender"]
    assert ours == theirs
    assert results == lab.results["receiver"] == read_results(lab.folder / "receiver.sqlite")
    assert list(keys) == [0, 1, 2]
    for intensity in range(3):
        rows = sent >> 1 == 2 * intensity
        assert sum(own.observed["X"].detections[intensity] for own in results) == rows.sum()
        assert sum(own.observed["X"].errors[intensity] for own in results) == (sent & 3 != read)[rows].sum()
    for own in results:
        assert len(keys[own.block]) == -(-(own.secure_length - own.authentication.bits) // 8)
        assert 1e-6 < 1e-6 + FORGERY_CHANCE <= own.eps_sec < 1e-6 + 2 * FORGERY_CHANCE
        assert not own.settings.security.vacuum_key
    # The last ticket, and the receipts that follow it, are paid for by the next block.
    tags = sum(bool(own.tag) for own in proxy.heard)
    assert tags == 9
    assert 256 * (tags - 4) <= sum(own.authentication.bits for own in results) <= 256 * tags


def test_two_processes_make_keys_from_time_tags_that_the_other_commands_take(lab, cli):
    with_tags(lab, 3_500_000)
    assert [process.wait(120) for process in [lab.start(role) for role in ROLES]] == [0, 0]
    assert len(keys := lab.common_keys()) >= 2
    assert "Key made: " in (lab.folder / "sender.log").read_text()
    journal = lab.folder / "sender.sqlite"
    listed = [json.loads(line) for line in cli("results", "-c", lab.config("sender"), "--json").out.splitlines()]
    assert [own["block"] for own in listed if own["secure_length"]] == list(keys)
    assert cli("report", journal, "--output", lab.folder / "report.html").status == 0
    assert cli("verify", journal).status == 0
    for role in ROLES:
        assert cli("keys", "export", "--store", lab.folder / role, "--output", lab.folder / f"{role}.key").status == 0
    assert (lab.folder / "sender.key").read_bytes() == (lab.folder / "receiver.key").read_bytes()


@pytest.mark.parametrize(
    "sections",
    [
        {"protocol": PROTOCOL | {"key_basis": "both"}},
        {"sifting": {"channels": {"X": [0, 1], "Z": [0, 1]}}},
        {"block": {"pulses": 1_500_000}, "channel": {"loss_db": 3, "dropouts": [[0.016, 0.02]]}},
        {
            "protocol": PROTOCOL | {"sender_key_probability": 0.7},
            "security": {"eps_sec": 1e-6},
            "block": {"sifted_bits": 30_000},
            "receiver": {"choice": "passive", "key_share": 0.7, "efficiencies": 0.9, "dark_counts": 1e-6},
            "sifting": {"hold_off_ns": 10},
        },
    ],
    ids=["both bases", "a switch", "blocks of pulses and a dropout", "a stated receiver and a hold-off"],
)
def test_other_devices(lab, sections):
    with_tags(lab, 3_500_000, **sections)
    ours, theirs = lab.run()
    assert ours.key_bits == theirs.key_bits > 0
    assert lab.common_keys()
    assert lab.results["sender"] == lab.results["receiver"]


def test_running_again_makes_key_only_from_what_is_new_even_with_new_stores(lab):
    lab.measure(1)
    lab.run()
    first = lab.common_keys()
    lab.run()
    assert lab.common_keys() == first != {}
    for role in ROLES:
        shutil.rmtree(lab.folder / role)
    sent, _ = lab.measure(0.9)
    ours, _ = lab.run()
    assert ours.sifted_bits == np.count_nonzero(sent & 2 == 0)


def test_time_tags_give_key_once(lab):
    with_tags(lab, 1_500_000)
    first, _ = lab.run()
    assert first.key_bits
    assert lab.run() == [first, first]


def test_it_follows_a_folder_of_tags(lab):
    written = with_tags(lab, 12_000_000)
    with np.load(written.tags) as saved:
        times, channels = saved["time"], saved["channel"]
    (folder := lab.folder / "tags").mkdir()
    lab.inputs["receiver"] = {"tags": folder}

    def write_in_parts():
        for part, rows in enumerate(np.array_split(np.arange(len(times)), 20)):
            np.savez(folder / f"{part:02}.npz", time=times[rows], channel=channels[rows])
            time.sleep(0.02)
        deadline = time.monotonic() + 60
        while len(lab.results["sender"]) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        lab.stop.set()

    lab.run(meanwhile=write_in_parts, follow=True)
    ours, theirs = map(lab.keys, ROLES)
    assert len(ours) >= 2
    assert all(theirs[block] == key for block, key in ours.items())


def test_a_block_whose_correction_fails_gives_no_key_at_either_end(lab):
    lab.measure(1, key_errors=0.5)
    lab.measure(2)
    lab.run()
    for results in lab.results.values():
        assert (results[0].secure_length, results[0].reason_code) == (0, Reason.CORRECTION_FAILED)
    assert 0 not in lab.common_keys()
    assert 2 in lab.common_keys()


def test_blocks_overlap_so_that_a_delay_does_not_stall_them(tmp_path):
    lab = Lab(tmp_path)
    lab.measure(5, key_errors=0)
    with Proxy(lab, delay=0.05) as proxy:
        lab.run()
    assert len(lab.common_keys()) >= 4
    order = [(own.kind, own.topic) for own in proxy.heard]
    assert order.index(("announce", 4)) < order.index(("tickets", 1))


def test_the_demo_shows_equal_keys(tmp_path, cli):
    outcome = cli("demo", "--link", "--folder", tmp_path)
    assert (outcome.status, outcome.err) == (0, "")
    assert "Both stores hold the same" in outcome.out
    assert outcome.out.count("Warning") == 1  # that the bound is our own


def test_the_receiver_gives_the_warnings_of_sifting(lab, caplog):
    with_tags(lab, 2_000_000, channel={"dropouts": [[0.008, 0.012]]})
    lab.run()
    assert "The pulses were lost and found again once" in caplog.text
    assert lab.common_keys()
