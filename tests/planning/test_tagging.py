"""Simulated pulses and time tags."""

import numpy as np
import pytest

from qkdpost import Config
from qkdpost.planning import simulate
from qkdpost.planning.tagging import Cause, Stretch, completed, simulate_tags
from qkdpost.planning.tagging.dead_time import NO_PARENT, registered
from qkdpost.planning.tagging.draws import Chooser
from qkdpost.support.errors import InputError
from qkdpost.tags import read_tags
from tests.support import PROTOCOL

PERIOD, GATE = 10_000, 1000
SIFTING = {
    "period_ps": PERIOD,
    "gate_ps": GATE,
    "hold_off_ns": 100,
    "channels": {"X": [0, 1], "Z": [2, 3]},
    "preamble_pulses": 1000,
}
TWO_CHANNELS = {"channels": {"X": [0, 1], "Z": [0, 1]}}
RECEIVER = {"key_share": 0.8, "efficiencies": {"X": [0.8, 0.6], "Z": [0.7, 0.5]}, "dark_counts": 1e-3}
BRIGHT = {"loss_db": 0, "detector_efficiency": 0.5}


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr("qkdpost.planning.tagging.run._STRETCH_PULSES", 9973)


def run_of(pulses=200_000, seed=1, sifting=(), protocol=(), receiver=None, **channel):
    config = {
        "protocol": PROTOCOL | {"sender_key_probability": 0.6} | dict(protocol),
        "sifting": SIFTING | dict(sifting),
        "receiver": receiver,
        "channel": BRIGHT | {"start_ns": 20_000} | channel,
    }
    return config, Stretch.joined(simulate_tags(config, pulses=pulses, seed=seed))


def assert_poisson(counts, means):
    assert (np.abs(np.asarray(counts) - means) < 4.5 * np.sqrt(np.asarray(means) + 1)).all(), (counts, means)


def test_chances_finer_than_the_table_are_kept():
    chances = np.array([0.3, 0, 5e-6, 0.7 - 5e-6])
    assert_poisson(np.bincount(Chooser(chances).draw(np.random.default_rng(0), 10**7)), 1e7 * chances)


@pytest.mark.parametrize("dead", [0.05, 1, 30])
def test_dead_time_equals_the_plain_loop(dead):
    random = np.random.default_rng(3)
    times, rows = np.cumsum(random.exponential(1, 5000)), np.arange(5000)
    parents = np.where(random.random(5000) < 0.3, np.maximum(NO_PARENT, rows - random.integers(1, 9, 5000)), NO_PARENT)
    expected, blind = [], 4.0
    for time, parent in zip(times, parents, strict=True):
        expected.append(time >= blind and (parent == NO_PARENT or expected[parent]))
        blind = time + dead if expected[-1] else blind
    assert registered(times, times + dead, parents, 4.0).tolist() == expected


@pytest.mark.parametrize(("choice", "states"), [("passive", 4), ("passive", 3), ("active", 4)])
def test_perfect_sifting_agrees_with_the_model_of_counts(choice, states):
    pulses, active = 10**6, choice == "active"
    config, run = run_of(
        pulses,
        sifting=TWO_CHANNELS if active else {},
        protocol={"states": states},
        receiver=RECEIVER | {"choice": choice},
        **{"p_ap": 0, "dead_time_ns": 0, "e_mis": 0.03, "e_mis_test": 0.08},
    )
    gated = (np.abs(run.offsets_ps) < GATE / 2) & (run.pulses >= 0) & (run.pulses < pulses)
    hit, outputs = run.pulses[gated], run.channels[gated]
    clicks = np.zeros((4, pulses), bool)
    clicks[outputs + 2 * run.bases[hit] if active else outputs, hit] = True
    arms = clicks[::2] | clicks[1::2]
    model = next(simulate(config, records=1, pulses=pulses * 10**6))
    for side, basis in enumerate("XZ"):
        sent = run.pattern // 2 % 2 == side
        detected = sent & arms[side] & ~arms[1 - side]
        right, wrong = (clicks[2 * side + (run.pattern + flip) % 2, np.arange(pulses)] for flip in (0, 1))
        errors = detected * wrong * (1 - right / 2)
        for ours, name in ((sent, "sent"), (detected, "detections"), (errors, "errors")):
            assert_poisson(np.bincount(run.pattern // 4, ours), getattr(model.counters[basis], name)[0] / 1e6)
    assert (run.pattern % 4 == 3).any() == (states == 4)


def test_the_truth_explains_every_tag():
    delays = {"X": [0, 30_000], "Z": [-25_000, 120]}
    _, run = run_of(
        sifting={"period_ps": 1000.25, "gate_ps": 500, "sync": {"channel": 4, "every": 700}, "preamble_pulses": None},
        **{"delays_ps": delays, "clock_error_ppm": -30, "clock_drift_ppm_per_s": 5000, "jitter_ps": 400},
        **{"dark_count_hz": 2e6, "dropouts": [[5e-5, 6e-5]]},
    )
    sender = run.pulses * 1000.25 + run.offsets_ps
    late = np.array([*delays["X"], *delays["Z"], 0])[run.channels]
    assert np.abs(2e7 + sender * (1 - 30e-6 + 5e-15 * sender / 2) + late - run.times).max() <= 0.501
    assert run.times[0] >= 0
    assert (np.diff(run.times) >= 0).all()
    light = run.causes == Cause.LIGHT
    assert run.offsets_ps[light].std() == pytest.approx(400, rel=0.03)
    assert run.pulses[run.channels == 4].tolist() == list(range(0, 200_000, 700))
    during = (run.pulses >= 49_988) & (run.pulses <= 59_985)
    assert set(run.causes[during]) == {Cause.DARK, Cause.AFTERPULSE, Cause.SYNC}
    assert_poisson(np.sum((run.pulses < 0) & (run.causes == Cause.DARK)), 4 * 2e6 * 20e-6 / (1 + 2e6 * 50e-9))


@pytest.mark.parametrize("receiver", [None, RECEIVER | {"choice": "active"}])
def test_each_detector_has_its_own_dead_time(receiver):
    _, run = run_of(receiver=receiver, dead_time_ns=80, clock_error_ppm=0, jitter_ps=3000, p_ap=0.2, afterpulse_ns=0.01)
    detectors = run.channels % 2 if receiver else run.channels
    for detector in set(detectors):
        gaps, causes = np.diff(run.times[detectors == detector]), run.causes[detectors == detector][1:]
        assert 79_999 <= gaps.min() < 80_010
        assert gaps[causes == Cause.AFTERPULSE].max() < 80_200
    assert np.diff(run.times).min() < 1000
    assert_poisson(np.sum(run.causes == Cause.AFTERPULSE), 0.2 * len(run.times))
    if receiver:
        during = (run.pulses >= 0) & (run.pulses < len(run.bases))
        assert (run.bases[run.pulses[during]] == run.channels[during] // 2).all()


def test_a_shared_pause_lets_its_gate_finish_and_ends_whole_pulses_later():
    _, run = run_of(sifting={"dead_time": "shared", "hold_off_ns": 95}, dark_count_hz=1e6)
    sender, gated = run.pulses * PERIOD + run.offsets_ps, np.abs(run.offsets_ps) <= GATE / 2
    together = (np.diff(run.pulses) == 0) & gated[1:] & gated[:-1]
    assert together.sum() > 100
    assert (np.diff(run.channels)[together] != 0).all()
    closed = (run.pulses + (run.offsets_ps > GATE / 2)) * PERIOD + GATE / 2
    assert 10 * PERIOD <= (sender[1:] - closed[:-1])[~together].min() < 10 * PERIOD + 50


def test_the_seed_fixes_the_run_and_the_pattern_never_repeats():
    first, again, other = (run_of(50_000, seed)[1] for seed in (1, 1, 2))
    assert all(map(np.array_equal, first, again))
    windows = [np.lib.stride_tricks.sliding_window_view(run.pattern, 32) for run in (first, other)]
    assert len({row.tobytes() for rows in windows for row in rows}) == 2 * len(windows[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pulses": 0}, "pulses must be"),
        ({"clock_hz": 1e9}, "contradicts"),
        ({"p_ap": 1}, "p_ap must be"),
        ({"dropouts": [[2, 1]]}, "does not end after"),
        ({"pulses": 10**12, "clock_drift_ppm_per_s": 100}, "over 1%"),
        ({"sifting": TWO_CHANNELS, "receiver": RECEIVER | {"choice": "passive"}}, "passive"),
    ],
)
def test_what_cannot_be_simulated_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        run_of(**settings)


@pytest.mark.parametrize("choice", [None, "passive", "active"])
def test_the_command_writes_the_run_and_its_config(choice, cli, tmp_path):
    given = tmp_path / "link.toml"
    receiver = f'[receiver]\nchoice = "{choice}"\nkey_share = 0.7\nefficiencies = 1\ndark_counts = 1e-6\n'
    given.write_text(f"{receiver}[channel]\ndropouts = [[0, 1e-4]]" if choice else "")
    folder = tmp_path / "run"
    arguments = ["simulate", "--tags", folder, "--pulses", "1e5", "--seed", 4, *(["--config", given] if choice else [])]
    assert cli(*arguments).status == 0
    config = Config.load(folder / "config.toml")
    assert config.portable() == completed(given).portable()
    run = Stretch.joined(simulate_tags(config, pulses=10**5, seed=4))
    assert (folder / "pulses.bin").read_bytes() == run.pattern.tobytes()
    assert [file.read_bytes() for file in folder.glob("bases.bin")] == [run.bases.tobytes()] * (choice == "active")
    assert np.array_equal(np.load(folder / "tags.npz")["channel"], run.channels)
    assert np.array_equal(np.concatenate([t.times for t in read_tags(folder / "tags.npz", config.sifting)]), run.times)
    assert "already exists" in cli(*arguments).err
    assert [cli(*arguments, "--records", 2).status, cli("simulate").status] == [2, 2]
