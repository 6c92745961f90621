"""The records and the bits are those of the plain definitions."""

import numpy as np
import pytest

from qkdpost.sifting import gates, sender, spans, sync
from tests.sifting.plain import clear_cut, plain_sift, true_totals
from tests.sifting.runs import (
    ACTIVE,
    DELAYS,
    GIGAHERTZ,
    PASSIVE,
    SYNC,
    TWO_CHANNELS,
    changed,
    link,
    only,
    sifted,
    simulated,
)

BUSY = {"dark_count_hz": 300_000, "p_ap": 0.03, "delays_ps": DELAYS}
CASES = {
    "passive": link(3, channel=BUSY, sifting={"preamble_pulses": 5000}, receiver=PASSIVE),
    "sync": link(3, channel=BUSY, sifting=SYNC | {"delays_ps": DELAYS, "hold_off_ns": 34.5}),
    "a hold-off that ends on a gate": link(3, channel=BUSY, sifting=SYNC | {"hold_off_ns": 39}),
    "no hold-off": link(3, channel=BUSY, sifting=SYNC | {"hold_off_ns": 0}),
    "1 GHz": link(
        8,
        channel={"dark_count_hz": 1e6, "delays_ps": DELAYS | {"X": [1400, 0]}},
        sifting=GIGAHERTZ | {"gate_ps": 500, "preamble_pulses": 5000},
    ),
    "three states": link(3, protocol={"states": 3}, channel=BUSY, sifting=SYNC, receiver=PASSIVE),
    "both bases": link(3, protocol={"key_basis": "both"}, channel=BUSY, sifting=SYNC),
    "key from X": link(3, protocol={"key_basis": "X"}, sifting=SYNC),
    "active, four channels": link(3, sifting=SYNC, receiver=ACTIVE),
    "active, two channels": link(3, channel={"dark_count_hz": 3e5}, sifting=TWO_CHANNELS, receiver=ACTIVE),
}


@pytest.mark.parametrize("name", CASES)
def test_a_plain_version_agrees_exactly(name, tmp_path, monkeypatch):
    monkeypatch.setattr(gates.secrets, "token_bytes", bytes)
    # Small batches put many of their ends within hold-offs.
    for module, limit, value in ((spans, "_BATCH", 300), (sender, "_STRETCH", 700), (sync, "_BATCH", 500)):
        monkeypatch.setattr(module, limit, value)
    monkeypatch.setattr(sync, "_WANTED", 4)
    config = CASES[name] | {"block": {"sifted_bits": 20_000}}
    run = clear_cut(simulated(config, 70_000), config["sifting"], 40)
    out = sifted(tmp_path, run, config)
    edges, protocol = out.edges(config), config["protocol"]
    assert [first for first, _ in edges[1:]] == [stop for _, stop in edges[:-1]]
    assert 0 <= edges[0][0] - (config["sifting"]["preamble_pulses"] or 0) < 10
    assert edges[-1][1] > 69_900
    columns, bits = plain_sift(run, config, edges)

    keys = "XZ" if protocol["key_basis"] == "both" else protocol["key_basis"]
    labels = ["sent", "detections", "errors", *["cross_clicks"] * (name != "active, two channels")]
    wanted = [f"{basis}/{label}" for basis in "XZ" for label in labels]
    wanted += ["Z/plus_clicks", "Z/minus_clicks"] * (name == "three states")
    assert {column for column in out.records if "/" in column} == {*wanted, *(f"{basis}/followed" for basis in keys)}
    for column in wanted:
        assert out.records[column].tolist() == columns[column].tolist(), column
    for basis in keys:
        unseen = out.records[f"{basis}/followed"] - columns[f"{basis}/followed"].sum(axis=1)
        assert not unseen[:-1].any()
        assert unseen[-1] in (0, 1)
        for side in ("sender", "receiver"):
            file = f"{side}.{basis}.bits" if len(keys) == 2 else f"{side}.bits"
            assert out.bits(file, basis).tolist() == bits[side, basis]
    fates = out.summary.clicks
    assert fates.key + fates.test == sum(columns[f"{basis}/detections"].sum() for basis in "XZ") > 500
    assert fates.crossed == 2 * sum(columns[f"{basis}/cross_clicks"].sum() for basis in "XZ")


@pytest.mark.parametrize("clock", [{}, SYNC], ids=["preamble", "sync"])
@pytest.mark.parametrize("rate", [{"gate_ps": 300}, GIGAHERTZ | {"gate_ps": 300}], ids=["100 MHz", "1 GHz"])
@pytest.mark.parametrize(("loss_db", "pulses"), [(5, 600_000), pytest.param(35, 40_000_000, marks=pytest.mark.slow)])
def test_the_counts_are_the_simulator_s_truth(loss_db, pulses, rate, clock, tmp_path):
    sifting = {"preamble_pulses": pulses // 40} | rate | clock
    channel = {"delays_ps": DELAYS, "clock_error_ppm": 50 if clock else -50, "start_ns": 2e9 * (not clock)}
    config = link(loss_db, sifting=sifting, channel=channel)
    run = simulated(config, pulses)
    summary, (detections, errors) = sifted(tmp_path, run, config).summary, true_totals(run, config)
    found = sum(summary.detections.values())
    assert found == pytest.approx(detections, rel=0.005)
    assert sum(summary.errors.values()) / found == pytest.approx(errors / detections, abs=0.001)
    assert (summary.locks, summary.warnings) == (1, [])
    assert summary.rate_error_ppm == pytest.approx(-channel["clock_error_ppm"], abs=0.3)
    assert summary.jitter_ps == pytest.approx(50, abs=4)
    assert summary.delays_ps == pytest.approx({2: 40, 3: 0, 0: 310, 1: 120}, abs=12)


def test_a_double_click_gets_a_fresh_random_bit(tmp_path):
    bright = {"protocol": {"intensities": [3, 1, 0.001]}, "channel": {"e_mis": 0.2}, "receiver": ACTIVE}
    config = link(0, sifting=SYNC | {"hold_off_ns": 0}, **bright)
    run = simulated(config, 60_000)
    one, other = (sifted(tmp_path / name, run, config) for name in "ab")
    assert one.bits("sender.bits").tolist() == other.bits("sender.bits").tolist()
    sent_in_z = run.pattern[run.pulses.clip(0, 59_999)] & 2 > 0
    clicks = [{*run.pulses[(run.channels == channel) & sent_in_z].tolist()} for channel in (0, 1)]
    share = len(clicks[0] & clicks[1]) / len(clicks[0] | clicks[1])
    assert (one.bits("receiver.bits") != other.bits("receiver.bits")).mean() == pytest.approx(share / 2, rel=0.2)


def test_a_detection_whose_hold_off_was_not_observed_is_followed(tmp_path):
    config = link(20, sifting=SYNC | {"delays_ps": DELAYS}, channel={"dark_count_hz": 0})
    run = simulated(config)
    is_key = (run.channels < 2) & (run.pattern[run.pulses] & 2 > 0)
    last = np.flatnonzero(is_key[:-1] & (np.diff(run.times) > 1e5) & (run.channels[1:] == 9))[-1]
    cut, seen = (sifted(tmp_path / str(stop), only(run, slice(stop)), config).summary for stop in (last + 1, last + 2))
    assert cut.detections == seen.detections
    assert cut.followed["Z"] == seen.followed["Z"] + 1


@pytest.mark.parametrize("block", [{"sifted_bits": 10_000}, {"pulses": 500_000}, {"seconds": 0.005}])
def test_blocks_close_near_their_threshold(block, tmp_path):
    config = link(block=block)
    results = sifted(tmp_path, simulated(config, 2_200_000), config).results()
    assert len(results) >= 2
    for result in results:
        assert result.sifted_offset_exact
        filled = {
            "sifted_bits": result.sifted_length,
            "pulses": sum(sum(counts.sent) for counts in result.observed.values()),
            "seconds": result.time.last - result.time.first,
        }
        assert [filled[rule] for rule in block] == pytest.approx([*block.values()], rel=0.015)


def test_thousands_of_faint_records_pass_the_rules_on_counting_once(tmp_path):
    config = link(28, sifting={"preamble_pulses": 300_000}, block={"pulses": 1000})
    out = sifted(tmp_path, simulated(config, 9_000_000), config)
    (result,) = out.results(whole_run=True)
    assert out.summary.records > 2000
    assert (result.sifted_length, result.withheld) == (out.summary.clicks.key, None)


def test_another_code_and_a_wide_npy_array_give_the_same_records(tmp_path):
    config = link(sifting=SYNC)
    run = simulated(config, 100_000)
    table = np.arange(200, 80, -10)
    codes = {basis: table.reshape(3, 2, 2)[:, index].tolist() for index, basis in enumerate("XZ")}
    np.save(tmp_path / "coded.npy", table[run.pattern].astype(">i4"))
    usual = sifted(tmp_path / "a", run, config)
    coded = sifted(tmp_path / "b", run, changed(config, codes=codes), pulses=tmp_path / "coded.npy")
    assert coded.bits("sender.bits").tolist() == usual.bits("sender.bits").tolist()
    assert coded.records["X/sent"].tolist() == usual.records["X/sent"].tolist()
