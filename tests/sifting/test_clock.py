"""Finding the pulses, keeping them, and finding them again."""

import numpy as np
import pytest

from qkdpost.model.tags import Lost, Tags
from qkdpost.planning.tagging import Cause
from qkdpost.runs import sifting as joining
from qkdpost.sifting.blunders import Blunder
from tests.sifting.plain import true_totals
from tests.sifting.runs import (
    DELAYS,
    GIGAHERTZ,
    SYNC,
    changed,
    in_order,
    link,
    only,
    refusal,
    sifted,
    simulated,
)

BOTH_CLOCKS = pytest.mark.parametrize("clock", [{}, SYNC], ids=["preamble", "sync"])


def share_found(out, run, config):
    """The share of the true detections that the records have. Their bits must agree as the link's do."""
    assert (out.bits("sender.bits") != out.bits("receiver.bits")).mean() < 0.018
    return sum(out.summary.detections.values()) / true_totals(run, config)[0]


def jumped(run, pulse, picoseconds):
    return in_order(run._replace(times=run.times + picoseconds * (run.pulses >= pulse)))


@BOTH_CLOCKS
def test_a_clock_that_wanders_by_many_periods_is_followed(clock, tmp_path):
    config = link(20, sifting=GIGAHERTZ | clock | {"gate_ps": 300})
    run = simulated(config, 3_000_000)
    run = run._replace(times=run.times + np.rint(3000 * np.sin(run.pulses / 3e5)).astype(int))
    out = sifted(tmp_path, run, config)
    assert share_found(out, run, config) == pytest.approx(1, abs=0.005)
    assert np.ptp(out.summary.clock[:, 1]) > 5000


@pytest.mark.parametrize("jump_ps", [0, 30_000, -10_000, 4321])
def test_after_a_dropout_the_pulses_are_found_again_however_the_clock_slipped(jump_ps, tmp_path):
    config = link(channel={"dropouts": [[0.002, 0.003]], "dark_count_hz": 5000})
    run = jumped(simulated(config), 250_000, jump_ps)
    out = sifted(tmp_path, run, config)
    assert 0.97 < share_found(out, run, config) < 1
    assert out.summary.locks == 2
    assert not any(first < 300_000 and stop > 200_600 for first, stop in out.edges(config))


def test_the_pulses_that_chose_the_new_place_never_count(tmp_path, monkeypatch):
    asked, publish = [], joining.SenderHalf.publish
    monkeypatch.setattr(joining.SenderHalf, "publish", lambda *both: asked.append(both[1]) or publish(*both))
    config = link(channel={"dropouts": [[0.002, 0.003]]})
    spans = sifted(tmp_path, simulated(config), config).edges(config)
    assert max(request.first for request in asked) > 290_000
    assert not any(first < request.stop and request.first < stop for first, stop in spans for request in asked)


def test_a_stretch_that_fits_nowhere_is_dropped(tmp_path):
    config = link(channel={"dropouts": [[0.002, 0.003]]})
    run = jumped(simulated(config), 250_000, 500_000_000)
    out = sifted(tmp_path, run, config)
    assert out.edges(config)[-1][1] < 200_600
    assert "fit no place" in out.summary.warnings[0]


@pytest.mark.parametrize("clock", [{}, SYNC], ids=["preamble", "sync"])
def test_a_slip_with_no_pause_refuses_the_run(clock, tmp_path):
    config = link(sifting=clock)
    run = simulated(config)
    error = refusal(tmp_path, run._replace(pattern=np.delete(run.pattern, 250_000)), config)
    assert error.blunder == Blunder.SLIP
    assert int(str(error).partition("about pulse ")[2].split()[0].replace(",", "")) == pytest.approx(250_000, abs=5000)


@BOTH_CLOCKS
def test_a_lost_stretch_is_dropped_with_a_hold_off_after_it(clock, tmp_path, monkeypatch):
    config = link(sifting=clock | {"hold_off_ns": 300})
    run = simulated(config)
    before, after = only(run, run.pulses < 200_000), only(run, run.pulses >= 210_000)
    lost = Lost(int(before.times[-1]), int(after.times[0]), "run.ptu, record 7: the tagger overflowed")
    items = [Tags(before.times, before.channels), lost, Tags(after.times, after.channels)]
    monkeypatch.setattr(joining, "read_tags", lambda *_: iter(items))
    out = sifted(tmp_path, only(run, (run.pulses < 200_000) | (run.pulses >= 210_000)), config)
    assert not any(first <= 210_030 and stop > before.pulses[-1] + 1 for first, stop in out.edges(config))
    assert 0.94 < share_found(out, run, config) < 0.98
    assert lost.cause in out.summary.warnings[0]


@pytest.mark.parametrize(("clock", "first"), [({}, 20_000), ({}, 100_000), (SYNC, 100_200)])
def test_tags_may_begin_after_pulse_0(clock, first, tmp_path):
    config = link(sifting=clock)
    run = simulated(config)
    run = only(run, run.pulses >= first)
    share = share_found(sifted(tmp_path, run, config), run, config)
    assert share == pytest.approx(1, abs=0.005 if first < 30_000 else 0.1)


def test_sync_tags_may_be_missing_stray_or_late_and_other_channels_are_passed_over(tmp_path):
    config, rng = link(sifting=SYNC), np.random.default_rng(0)
    run = simulated(config)
    missing = (rng.random(len(run.times)) < 0.2) | (abs(run.pulses - 200_000) < 20_000)
    run = only(run, (run.causes != Cause.SYNC) | ~missing | (run.pulses < 1000) | (run.pulses > 398_000))
    channels, times = run.channels.copy(), run.times + 3300 * (run.channels == 9)
    channels[rng.integers(len(times), size=60)] = [9, 5] * 30
    times[(channels == 9) & (run.channels != 9)] += 7777
    run = in_order(run._replace(times=times, channels=channels))
    out = sifted(tmp_path, run, config)
    assert share_found(out, run, config) == pytest.approx(1, abs=0.01)
    assert (out.summary.locks, out.summary.other_tags) == (1, 30)
    assert out.summary.delays_ps == pytest.approx(dict.fromkeys(range(4), -3300), abs=10)


def test_with_sync_the_darkness_of_a_dropout_is_counted_and_is_no_slip(tmp_path):
    config = link(sifting=SYNC | GIGAHERTZ, channel={"dropouts": [[0, 2e-4], [6e-4, 14e-4]], "dark_count_hz": 1e6})
    run = simulated(config, 1_600_000)
    summary = sifted(tmp_path, run, config).summary
    assert sum(summary.detections.values()) == pytest.approx(true_totals(run, config)[0], rel=0.005)


def test_light_that_drifts_against_the_sync_stays_in_its_gate(tmp_path):
    config = link(5, sifting=SYNC | {"gate_ps": 400})
    run = simulated(config, 3_000_000)
    run = in_order(run._replace(times=run.times + run.pulses // 3000 * (run.channels != 9)))
    assert share_found(sifted(tmp_path, run, config), run, config) == pytest.approx(1, abs=0.01)


@BOTH_CLOCKS
def test_delays_of_several_periods_are_measured(clock, tmp_path):
    config = link(sifting=GIGAHERTZ | clock, channel={"delays_ps": {"X": [2700, 0], "Z": [1350, 5420]}})
    run = simulated(config)
    out = sifted(tmp_path, run, config)
    assert out.summary.delays_ps == pytest.approx({2: 2700, 3: 0, 0: 1350, 1: 5420}, abs=10)
    assert share_found(out, run, config) > (0.9 if clock else 0.995)


@pytest.mark.parametrize(("delay", "words"), [(700, "Channel 2 peaks"), (10_040, "channel 2 may be off by whole")])
def test_a_wrong_delay_gets_a_warning(delay, words, tmp_path):
    config = link(channel={"delays_ps": DELAYS})
    out = sifted(tmp_path, simulated(config), changed(config, delays_ps=DELAYS | {"X": [delay, 0]}))
    assert [words in warning for warning in out.summary.warnings] == [True]


def test_pulses_are_found_under_four_times_as_much_background(tmp_path):
    config = link(20, sifting={"preamble_pulses": 100_000}, channel={"dark_count_hz": 350_000})
    run = simulated(config, 2_000_000)
    summary = sifted(tmp_path, run, config).summary
    assert sum(summary.detections.values()) == pytest.approx(true_totals(run, config)[0], rel=0.01)


@BOTH_CLOCKS
def test_nothing_depends_on_the_key_bits_after_the_preamble(clock, tmp_path):
    config = link(sifting=clock, channel={"dropouts": [[0.002, 0.003]]})
    run = simulated(config)
    other = run.pattern.copy()
    other[30_000 * (not clock) :] ^= other[30_000 * (not clock) :] >> 1 & 1
    one, two = sifted(tmp_path / "a", run, config), sifted(tmp_path / "b", run._replace(pattern=other), config)
    assert (one.bits("sender.bits") != two.bits("sender.bits")).all()
    for name in ("Z/detections", "Z/sent", "start", "source_names"):
        assert one.records[name].tolist() == two.records[name].tolist()
    assert "Z are wrong" in two.summary.warnings[-1]
