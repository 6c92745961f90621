"""The model of a real receiver, and the records that are simulated with it."""

import json
from collections import Counter

import numpy as np
import pytest

from qkdpost.config.channel import Channel
from qkdpost.core.inputs import Arm, Receiver
from qkdpost.model import Config, ConfigError, PartialConfig
from qkdpost.planning import simulate
from qkdpost.planning.link import Link, Pulse, pulses_of, response
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config

# Every effect is large and no two figures are equal, so that a swap or an omission shows in a short run.
ROUGH = {
    "key_share": 0.7,
    "efficiencies": {"Z": [80, 50], "X": [35, 65]},
    "dark_counts": {"Z": [0.004, 0.012], "X": [0.02, 0.002]},
}
NOISY = {"loss_db": 1, "detector_efficiency": 0.9, "e_mis": 0.04, "e_mis_test": 0.11, "p_dc": 0.01, "p_ap": 0.15}
SOURCE = {"intensities": [2.5, 0.6, 0.0], "probabilities": [0.4, 0.35, 0.25], "key_basis": "Z"}
SENDER, DEAD = 0.6, 2


def rough_link(choice, states):
    return make_config(
        protocol=SOURCE | {"sender_key_probability": SENDER, "states": states},
        receiver=ROUGH | {"choice": choice},
        channel=NOISY | {"dead_time_ns": 10 * DEAD + 5, "clock_hz": 1e8},
    )


def photon_by_photon(choice, states, pulses, rng):
    """Counts by basis, label and intensity, from following each photon to its detector. Z is arm 0 and X is arm 1."""
    arm = (rng.random(pulses) > SENDER).astype(int)
    setting = rng.choice(3, pulses, p=SOURCE["probabilities"])
    bit = rng.integers(2, size=pulses) * ((states == 4) | (arm == 0))
    switch = (rng.random(pulses) > ROUGH["key_share"]).astype(int)

    sent = np.repeat(np.arange(pulses), rng.poisson(np.array(SOURCE["intensities"])[setting]))
    sent = sent[rng.random(len(sent)) < 10 ** (-NOISY["loss_db"] / 10)]
    # Enough unpolarised photons to give each of two best detectors the chance p_dc.
    stray = rng.integers(pulses, size=rng.poisson(-2 * np.log(1 - NOISY["p_dc"]) / 0.9 * pulses))
    of, is_stray = np.append(sent, stray), np.arange(len(sent) + len(stray)) >= len(sent)
    path = switch[of] if choice == "active" else (rng.random(len(of)) > ROUGH["key_share"]).astype(int)
    flips = np.where(is_stray | (path != arm[of]), 0.5, np.array([NOISY["e_mis"], NOISY["e_mis_test"]])[path])
    port = bit[of] ^ (rng.random(len(of)) < flips)
    efficiency, dark = (np.array([ROUGH[name]["Z"], ROUGH[name]["X"]]) for name in ("efficiencies", "dark_counts"))
    seen = rng.random(len(of)) < 0.9 * efficiency[path, port] / 80

    clicks = rng.random((pulses, 2, 2)) < dark
    clicks[of[seen], path[seen], port[seen]] = True
    if choice == "active":
        clicks[np.arange(pulses), 1 - switch] = False
    when, side, detector = np.nonzero(clicks & (rng.random(clicks.shape) < NOISY["p_ap"]))
    later = (when + rng.integers(DEAD + 1, 2000, len(when))) % pulses
    clicks[later, switch[later] if choice == "active" else side, detector] = True

    counts, ready, coins = Counter(), 0, rng.integers(2, size=pulses).tolist()
    arm, setting, bit, fired = arm.tolist(), setting.tolist(), bit.tolist(), clicks.tolist()
    for i in np.flatnonzero(clicks.any(axis=(1, 2))).tolist():
        if i < ready:
            continue
        ready, basis, arms = i + DEAD + 1, "ZX"[arm[i]], [a for a in (0, 1) if any(fired[i][a])]
        read = coins[i] if all(fired[i][arms[0]]) else int(fired[i][arms[0]][1])
        if len(arms) == 2:
            counts[basis, "cross_clicks", setting[i]] += 1
        elif arms[0] == arm[i]:
            counts[basis, "detections", setting[i]] += 1
            counts[basis, "errors", setting[i]] += read != bit[i]
        else:
            counts[basis, ("plus_clicks", "minus_clicks")[read], setting[i]] += 1
    return counts


@pytest.mark.parametrize("states", [4, 3])
@pytest.mark.parametrize("choice", ["passive", "active"])
@pytest.mark.exhaustive
def test_simulated_counts_are_those_of_single_photons_and_detectors(choice, states):
    pulses, times = 600_000, 10**6
    followed = photon_by_photon(choice, states, pulses, np.random.default_rng(states))
    (record,) = next(simulate(rough_link(choice, states), records=1, pulses=pulses * times)).records()
    crosses, unsifted = {"cross_clicks"} if choice == "passive" else set(), {"plus_clicks", "minus_clicks"}
    assert record["X"].keys() == {"sent", "detections", "errors"} | crosses
    assert record["Z"].keys() == record["X"].keys() | (unsifted if states == 3 else set())
    deviations = [
        (followed[basis, label, j] - count / times) / np.sqrt(count / times)
        for basis in "XZ"
        for label in record[basis].keys() - {"sent"}
        for j, count in enumerate(record[basis][label])
    ]
    assert np.abs(deviations).max() < 4
    assert np.mean(np.square(deviations)) < 2


@pytest.mark.parametrize("passive", [True, False])
def test_equal_detectors_in_dim_light_give_the_plain_model(passive):
    channel, arm = Channel(loss_db=30, p_ap=0, p_dc=2e-7, e_mis=0.02), Arm((0.3, 0.3), (0.0, 0.0))
    (found,) = Link(channel).means([Pulse(1.0, 0.5, False)], Receiver(passive, 0.8, arm, arm))
    assert found[:2] == pytest.approx(response(channel, 0.5), rel=1e-3)


def test_a_pulse_has_one_outcome_at_most_even_in_bright_light():
    config = make_config(
        protocol=SOURCE | {"intensities": [10, 5, 0], "sender_key_probability": 0.5, "states": 3},
        receiver=ROUGH | {"choice": "passive", "dark_counts": 0},
        channel={"loss_db": 0, "detector_efficiency": 1, "p_ap": 1},
    )
    counts = next(simulate(config, records=500, pulses=20)).counters["Z"]
    outcomes = counts.detections + sum(counts.outcomes.values())
    assert (outcomes <= counts.sent).all()
    assert outcomes[:, 0].sum() > 0.99 * counts.sent[:, 0].sum()


def test_the_receiver_has_the_dark_counts_and_the_channel_adds_stray_light():
    def vacuum(**sections):
        receiver = {"choice": "passive", "key_share": 0.75, "efficiencies": 1, "dark_counts": 1e-7}
        protocol = SOURCE | {"intensities": [1e-8, 1e-9, 0], "sender_key_probability": 0.5}
        config = make_config(protocol=protocol, receiver=receiver, **sections)
        counts = next(simulate(config, records=1, pulses=10**14)).counters["Z"]
        return counts.detections[0, 2] / counts.sent[0, 2] / 1.04  # less the afterpulses

    assert vacuum() == pytest.approx(2e-7, rel=0.01)
    assert vacuum(channel={"loss_db": 3}) == pytest.approx(2e-7, rel=0.01)
    for stray in ({"p_dc": 4e-7}, {"dark_count_hz": 400, "gate_ns": 1}):
        assert vacuum(channel=stray) == pytest.approx(2e-7 + 0.75 * 8e-7, rel=0.01)


def test_a_pass_has_the_counts_of_its_moments(tmp_path):
    (profile := tmp_path / "pass.csv").write_text("time,loss_db\n0,1\n5,1\n5,7\n10,7\n")
    steady = rough_link("passive", 3)
    channel = dict(steady.channel) | {"loss_db": None, "loss_profile": profile}
    (batch,) = simulate(Config.parse(dict(steady) | {"channel": channel}), records=2)
    for row, loss in enumerate((1, 7)):
        link = Link(steady.channel.model_copy(update={"loss_db": loss}))
        means = np.array(link.means(pulses_of(steady.protocol, SENDER, "ZX"), steady.receiver.plain("Z")))[:3]
        counts = batch.counters["Z"]
        found = [values[row] for values in (counts.detections, counts.errors, *counts.outcomes.values())]
        assert np.transpose(found / counts.sent[row]) == pytest.approx(0.7 * means, rel=0.03)


def test_a_shorter_run_is_the_start_of_a_longer_one_and_each_receiver_has_its_own_source():
    def records(config, count):
        return list(next(simulate(config, records=count, pulses=10**5, seed=4)).records())

    assert records(rough_link("passive", 3), 5)[:2] == records(rough_link("passive", 3), 2)
    links = [rough_link(choice, states) for choice in ("passive", "active") for states in (3, 4)]
    assert len({records(link, 1)[0]["source"] for link in links}) == 4


def test_the_stated_sender_is_simulated_unless_the_channel_overrides_it(caplog):
    def share(**sections):
        config = make_config(protocol=PROTOCOL | {"sender_key_probability": 0.85}, **sections)
        return next(simulate(config, records=1, pulses=10**9)).counters["X"].sent.sum() / 1e9

    assert share() == pytest.approx(0.85, abs=1e-3)
    assert not caplog.records
    assert share(channel={"key_probability": 0.6}) == pytest.approx(0.6, abs=1e-3)
    assert "contradicts [protocol] sender_key_probability" in caplog.text


def test_the_papers_model_has_no_detectors():
    with pytest.raises(ConfigError, match="has no single detectors"):
        simulate(Config.parse(dict(rough_link("active", 4)) | {"channel": {"model": "chau2018"}}))


RECEIVER_TOML = """
[receiver]
choice = "passive"
key_share = 0.8
efficiencies = { X = [78, 74], Z = [80, 70] }
dark_counts = 1e-6
"""


@pytest.mark.parametrize("protocol", [PROTOCOL_TOML + "sender_key_probability = 0.7\n", "[protocol]\n"])
def test_the_file_carries_its_receiver(cli, tmp_path, protocol):
    (config := tmp_path / "link.toml").write_text(protocol + "states = 3\n" + RECEIVER_TOML)
    assert cli("simulate", "-c", config, "-o", tmp_path / "run.jsonl", "--records", 1).status == 0
    record = json.loads((tmp_path / "run.jsonl").read_text())
    carried = Config.parse(record["qkdpost"]["config"])
    assert (carried.receiver, carried.protocol.states) == (PartialConfig.load(config).receiver, 3)
    assert record["X"]["plus_clicks"][0] > record["X"]["minus_clicks"][0] > record["X"]["cross_clicks"][0] > 0
