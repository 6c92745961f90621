"""From tags to the same key at both ends, and the files on the way."""

import json
import os

import numpy as np
import pytest

from qkdpost import Config, InputError, read_results
from qkdpost.amplify import check_result, make_keys
from qkdpost.keystore.scrutiny import recheck
from qkdpost.sifting.messages import Announcement, Request
from qkdpost.sifting.pattern import PulseFile
from qkdpost.sifting.sender import SenderHalf
from qkdpost.sifting.setup import Setup
from tests.sifting.runs import SYNC, changed, link, only, saved, sifted, simulated

CONFIG = """
[protocol]
intensities = [0.5, 0.15, 0.001]
probabilities = [0.5, 0.35, 0.15]
key_basis = "Z"
sender_key_probability = 0.6
[receiver]
choice = "passive"
key_share = 0.6
efficiencies = 0.8
dark_counts = 1e-6
[block]
sifted_bits = 100_000
[channel]
loss_db = 9
detector_efficiency = 1.0
p_ap = 0.0
[sifting]
period_ps = 10000
gate_ps = 1000
hold_off_ns = 8
channels = { Z = [0, 1], X = [2, 3] }
preamble_pulses = 50_000
"""


@pytest.mark.slow
def test_from_tags_to_keys(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(CONFIG)
    assert cli("simulate", "-c", "link.toml", "--tags", "run", "--pulses", "1.3e7").status == 0
    sift = "sift", "-c", "link.toml", "--pulses", "run/pulses.bin", "--tags", "run/tags.npz", "-o", "out"
    done = cli(*sift, "--json", "--plot", "out/clock.png")
    summary = json.loads(done.out)
    assert sorted(os.listdir("out")) == ["clock.png", "receiver.bits", "records.h5", "sender.bits"]
    assert os.name != "posix" or not os.stat("out/sender.bits").st_mode & 0o077
    assert cli("process", "out/records.h5", "--flush", "-o", "results.jsonl").status == 0
    results = read_results("results.jsonl")
    again = cli("process", "out/records.h5", "--flush", "-c", "link.toml", "--json").out.splitlines()
    assert [json.loads(line)["id"] for line in again] == [result.id for result in results]
    assert sum(result.sifted_length for result in results) == summary["clicks"]["key"]

    wrong = np.unpackbits(np.fromfile("out/sender.bits", "u1") ^ np.fromfile("out/receiver.bits", "u1"))
    for result in results:
        assert wrong[result.sifted_offset :][: result.sifted_length].sum() == sum(result.observed["Z"].errors)
    keys = "--raw", "out/sender.bits", "--tickets", "tickets"
    made = cli("keys", "make", "--result", "results.jsonl", "--store", "a", "--accept-estimate", *keys)
    assert made.status == 0
    assert "Block 0:" in cli("keys", "match", "--store", "b", "-c", "link.toml", *keys).out
    assert json.loads(cli("keys", "list", "--store", "b", "--json").out.splitlines()[0])["status"] == "ready"

    before = (tmp_path / "out/receiver.bits").read_bytes()
    refused = cli(*sift)
    assert (refused.status, "will not be overwritten" in refused.err) == (2, True)
    assert (tmp_path / "out/receiver.bits").read_bytes() == before


def test_the_summary_of_tags_in_two_files_and_an_empty_folder(cli, tmp_path):
    (tmp_path / "link.toml").write_text(CONFIG)
    run = simulated(tmp_path / "link.toml")
    run.pattern.tofile(tmp_path / "pulses")
    for number, part in enumerate(np.array_split(np.column_stack([run.times, run.channels]), 2)):
        np.savetxt(tmp_path / f"tags_{number}.csv", part, "%d", ",", header="time,channel", comments="")
    (tmp_path / "out").mkdir()
    files = "--pulses", tmp_path / "pulses", "--tags", *sorted(tmp_path.glob("tags_*"))
    assert cli("sift", "-c", tmp_path / "link.toml", *files, "-o", tmp_path / "out", "--plot", "a.bmp").status == 2
    done = cli("sift", "-c", tmp_path / "link.toml", *files, "-o", tmp_path / "out")
    assert (done.status, done.out.splitlines()[0]) == (0, f"Of {len(run.times):,} clicks:")
    assert "That costs" in done.out


def test_two_siftings_of_one_run_cannot_both_count(cli, tmp_path):
    config = link(sifting=SYNC)
    run = simulated(config)
    outs = sifted(tmp_path / "a", run, config), sifted(tmp_path / "b", run, changed(config, gate_ps=200))
    done = cli("process", *(out.folder / "records.h5" for out in outs), "--whole-run")
    assert (done.status, done.out) == (2, "")


def tiled(config, length, turns):
    """A run whose pattern is played so many times, with fresh jitter each time."""
    run, rng = (
        simulated(changed(config, "channel", clock_error_ppm=0, clock_drift_ppm_per_s=0), length),
        np.random.default_rng(0),
    )
    run = only(run, (run.pulses >= 0) & (run.pulses < length))
    turn = np.arange(turns).repeat(len(run.times))
    run = only(run, np.tile(np.arange(len(run.times)), turns))
    run = run._replace(times=run.times + turn * length * config["sifting"]["period_ps"])
    return only(run, (rng.random(len(turn)) < 0.5) | (run.channels == 9))


@pytest.mark.parametrize("clock", [{}, SYNC], ids=["preamble", "sync"])
@pytest.mark.parametrize("length", [5000, 100_000])
def test_a_pattern_is_played_again_only_if_that_is_declared_or_written_out(clock, length, tmp_path):
    config = link(sifting=clock)
    run = tiled(config, length, 400_000 // length)
    declared = sifted(tmp_path / "a", run, changed(config, pattern_repeats=True))
    written = sifted(tmp_path / "b", run._replace(pattern=np.resize(run.pattern, 400_000)), config)
    for out in (declared, written):
        assert out.summary.repeats
        assert out.summary.pulses > 360_000
        assert out.summary.errors["Z"] < 0.03 * out.summary.detections["Z"]
        assert out.results(whole_run=True)[0].demonstration
    if length > 30_000:
        once = sifted(tmp_path / "c", run, config)
        assert once.edges(config)[-1][1] == length
        assert not once.summary.repeats
        assert "past the end of the pattern" in once.summary.warnings[0]


@pytest.mark.parametrize("copied", [slice(0, 3000), slice(30_000, 33_000)])
def test_a_pattern_that_ends_with_its_own_start_repeats(copied, tmp_path):
    pattern = np.random.default_rng(0).integers(12, size=1_000_003, dtype=np.uint8)
    for ending, expected in ((pattern[copied][::-1], False), (pattern[copied], True)):
        np.append(pattern, ending).tofile(tmp_path / "pulses")
        with PulseFile(tmp_path / "pulses") as file:
            assert file.recurs(30_000) == expected


@pytest.mark.slow
def test_no_key_store_takes_a_demonstration(tmp_path):
    config = link(8, sifting=SYNC | {"hold_off_ns": 0}, channel={"e_mis": 0.002})
    out = sifted(tmp_path, simulated(config, 8_000_000), changed(config, pattern_repeats=True))
    (result,) = out.results({"protocol": config["protocol"]}, whole_run=True)
    assert result.secure_length > 0
    assert any("demonstration" in warning for warning in result.warnings)
    places = {"raw": out.folder / "sender.bits", "store": tmp_path / "store", "tickets": tmp_path / "tickets"}
    (event,) = make_keys([result], accept_estimate=True, **places)
    assert (event.kind, os.listdir(tmp_path / "tickets")) == ("refused", [])
    with pytest.raises(InputError, match="edited"):
        check_result(result.model_copy(update={"demonstration": False}), accept_estimate=True)
    ticket = type("Ticket", (), {"result": result, "block": result.block, "id": result.id})
    with pytest.raises(InputError, match="takes no demonstration"):
        recheck(ticket, accept_low_leakage=False)


def test_the_sender_publishes_no_key_bit_and_sifts_no_pulse_twice(tmp_path):
    config = link()
    run = simulated(config, 50_000)
    setup = Setup.of(Config.of(config))

    def announcement(first, stop):
        return Announcement(np.array([first, stop]), np.array([[first, stop]]), np.array([first]), np.ones(1, "u1"))

    with PulseFile(saved(tmp_path, run, config)["pulses"]) as file:
        sender = SenderHalf(setup, file)
        symbols = sender.publish(Request(0, 50_000))
        assert symbols[:30_000].tolist() == run.pattern[:30_000].tolist()
        assert symbols[30_000:].tolist() == [
            12 + code - code % 2 if code & 2 else code for code in run.pattern[30_000:]
        ]
        for first, stop, is_allowed in (
            (29_999, 40_000, 0),
            (30_000, 40_000, 1),
            (39_999, 45_000, 0),
            (40_000, 50_001, 0),
        ):
            if is_allowed:
                assert sender.reply(announcement(first, stop))[0].sent.sum() == stop - first
            else:
                with pytest.raises(InputError, match="twice"):
                    sender.reply(announcement(first, stop))
