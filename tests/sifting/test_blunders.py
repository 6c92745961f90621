"""A run that does not fit its pattern or its settings is refused with the cause, and leaves nothing."""

import numpy as np
import pytest

from qkdpost import Config, ConfigError
from qkdpost.sifting.blunders import Blunder
from qkdpost.sifting.setup import Setup
from tests.sifting.runs import (
    ACTIVE,
    GIGAHERTZ,
    PASSIVE,
    SYNC,
    TWO_CHANNELS,
    changed,
    link,
    only,
    refusal,
    sifted,
    simulated,
)

LINK = link()


@pytest.fixture(scope="module")
def run():
    """It has sync tags, which a config without sync passes over."""
    return simulated(link(sifting=SYNC), 200_000)


@pytest.mark.parametrize(
    ("clock", "channels", "blunder"),
    [
        ({}, {"Z": [1, 0], "X": [2, 3]}, Blunder.INVERTED_BASIS),
        ({}, {"Z": [0, 1], "X": [3, 2]}, Blunder.INVERTED_BASIS),
        ({}, {"Z": [1, 0], "X": [3, 2]}, Blunder.INVERTED_BASIS),
        ({}, {"Z": [2, 3], "X": [0, 1]}, Blunder.SWAPPED_CHANNELS),
        ({}, {"Z": [0, 2], "X": [1, 3]}, Blunder.SWAPPED_CHANNELS),
        (SYNC, {"Z": [0, 1], "X": [3, 2]}, Blunder.INVERTED_BASIS),
        (SYNC, {"Z": [0, 2], "X": [1, 3]}, Blunder.SWAPPED_CHANNELS),
    ],
)
def test_wrong_channels_are_named_with_the_right_ones(clock, channels, blunder, run, tmp_path):
    error = refusal(tmp_path, run, changed(LINK, channels=channels, **clock))
    assert error.blunder == blunder
    assert "channels = { X = [2, 3], Z = [0, 1] }" in str(error)


@pytest.mark.parametrize("period_ps", [12_500, 10_050, 5000, 20_000])
def test_a_wrong_period_is_named_with_the_right_one(period_ps, run, tmp_path):
    error = refusal(tmp_path, run, changed(LINK, period_ps=period_ps))
    assert error.blunder == Blunder.WRONG_PERIOD
    assert "a period of 10,000.3" in str(error) or "a period of 10,000.4" in str(error)


def test_the_right_period_is_named_among_sparse_clicks_too(tmp_path):
    config = link(35, channel={"clock_error_ppm": 30})
    assert "a period of 10,000." in str(
        refusal(tmp_path, simulated(config, 20_000_000), changed(config, period_ps=8000))
    )


@pytest.mark.parametrize("clock", [{}, SYNC], ids=["preamble", "sync"])
def test_a_pattern_from_another_run(clock, run, tmp_path):
    other = np.random.default_rng(1).permutation(run.pattern)
    assert refusal(tmp_path, run._replace(pattern=other), changed(LINK, **clock)).blunder == Blunder.OTHER_PATTERN


@pytest.mark.parametrize(
    ("keys", "blunder", "words"),
    [
        ({"channels": {"Z": [4, 5], "X": [6, 7]}}, Blunder.NO_CLICKS, "[0, 1, 2, 3, 9]"),
        (SYNC | {"channels": {"Z": [4, 5], "X": [6, 7]}}, Blunder.NO_CLICKS, "[0, 1, 2, 3]"),
        (SYNC | {"sync": {"channel": 8, "every": 500}}, Blunder.NO_SYNC, "channels [9]"),
        (SYNC | {"sync": {"channel": 9, "every": 1000}}, Blunder.WRONG_PERIOD, "500.0"),
        (SYNC | {"sync": {"channel": 9, "every": 250}}, Blunder.WRONG_PERIOD, "500.0"),
        ({"preamble_pulses": 200_000}, Blunder.NOTHING_LEFT, "within the preamble"),
        ({"dead_time": "shared"}, Blunder.NOT_SHARED, '"charged"'),
    ],
)
def test_settings_that_the_run_contradicts(keys, blunder, words, run, tmp_path):
    error = refusal(tmp_path, run, changed(LINK, **keys))
    assert (error.blunder, words in str(error)) == (blunder, True)


def test_noise_shows_no_pulses(run, tmp_path):
    noise = np.sort(np.random.default_rng(0).integers(run.times[-1], size=len(run.times)))
    assert refusal(tmp_path, run._replace(times=noise), LINK).blunder == Blunder.NO_PULSES


def test_tags_that_end_within_the_preamble(run, tmp_path):
    assert refusal(tmp_path, only(run, run.pulses < 25_000), LINK).blunder == Blunder.NOTHING_LEFT


def test_the_number_of_states_must_be_the_pattern_s(run, tmp_path):
    three = link(protocol={"states": 3}, receiver=PASSIVE)
    assert refusal(tmp_path, run, three).blunder == Blunder.FOURTH_STATE
    assert refusal(tmp_path, simulated(three, 100_000), LINK).blunder == Blunder.THREE_STATES


def test_a_byte_that_is_no_code_is_named_with_its_place(tmp_path):
    run = simulated(LINK, 700_000)
    run.pattern[123_456] = 12
    error = refusal(tmp_path, run, LINK)
    assert (error.blunder, "pulses.bin, pulse 123,456: its byte is above 11" in str(error)) == (
        Blunder.UNKNOWN_BYTE,
        True,
    )


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda file: None, "holds no pulses"),
        (lambda file: np.save(file, np.zeros(99_000)), "float64"),
        (lambda file: np.save(file, np.zeros((300, 300), int)), "not a flat array"),
        (lambda file: np.save(file, np.full(99_000, 260)), "from 0 to 255"),
        (lambda file: np.savez(file, pulses=[0]), ".npz"),
        (lambda file: (np.save(file, np.zeros(99_000, "u1")), file.truncate(5000)), "cut short"),
        (lambda file: file.write(b"\x93NUMPY\x01\x00\x04\x00{'a\n"), "header is damaged"),
    ],
)
def test_a_file_that_holds_no_pattern(write, words, run, tmp_path):
    with (tmp_path / "wrong").open("wb") as file:
        write(file)
    assert words in str(refusal(tmp_path, run, LINK, pulses=tmp_path / "wrong"))


def test_two_channels_need_the_switch_s_bases(run, tmp_path):
    config = link(sifting=TWO_CHANNELS, receiver=ACTIVE)
    own = simulated(config, 100_000)
    assert refusal(tmp_path, own, config, bases=None).blunder == Blunder.NO_BASES
    assert refusal(tmp_path, run, LINK, bases=tmp_path / "bases.bin").blunder == Blunder.NO_BASES
    assert "neither 0 (X) nor 1 (Z)" in str(refusal(tmp_path, own._replace(bases=own.bases * 2), config))
    assert "--bases" in str(refusal(tmp_path, own._replace(bases=1 - own.bases), config))


def test_cross_clicks_contradict_an_active_receiver(run, tmp_path):
    out = sifted(tmp_path, run, LINK | {"receiver": ACTIVE})
    assert "contradicts [receiver]" in out.summary.warnings[0]
    assert out.results(whole_run=True)[0].reason_code == "cross_clicks_without_splitter"


@pytest.mark.parametrize("rate", [{}, GIGAHERTZ | {"hold_off_ns": 5}], ids=["100 MHz", "1 GHz"])
def test_a_dead_time_that_outlasts_the_hold_off(rate, tmp_path):
    config = link(sifting=rate)
    config = changed(config, "channel", dead_time_ns=2 * config["sifting"]["hold_off_ns"])
    run = simulated(config)
    assert refusal(tmp_path, run, config).blunder == Blunder.SHORT_HOLD_OFF
    assert "are dead for longer" in sifted(tmp_path, run, changed(config, dead_time="ignored")).summary.warnings[0]


def test_afterpulses_that_outlast_the_hold_off(tmp_path):
    config = link(20, channel={"p_ap": 0.05, "afterpulse_ns": 150, "dead_time_ns": 20})
    run = simulated(config, 6_000_000)
    assert "have afterpulses" in sifted(tmp_path / "a", run, config).summary.warnings[0]
    assert sifted(tmp_path / "b", run, changed(config, hold_off_ns=1500)).summary.warnings == []


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"protocol": LINK["protocol"]}, r"no \[sifting\]"),
        (changed(LINK, preamble_pulses=None), "preamble_pulses or sync"),
        (changed(LINK, gate_ps=10_001), "gates would overlap"),
        (changed(LINK, channels={"X": [0, 1], "Z": [1, 2]}), "four different channels"),
        (changed(LINK, sync={"channel": 2, "every": 5}), "both the sync channel"),
        (changed(LINK, **TWO_CHANNELS) | {"receiver": PASSIVE}, "four detectors"),
        (changed(LINK, **TWO_CHANNELS, delays_ps={"X": [0, 9], "Z": [0, 9]}), "two different delays"),
        (changed(LINK, codes={"X": [[0, 1]], "Z": [[2, 3]]}), "each of the 3 intensities"),
        (changed(LINK, codes={"X": [[0, 1]], "Z": [[2, 1]]}), "two different pulses"),
    ],
)
def test_settings_that_do_not_fit_together(config, words):
    with pytest.raises(ConfigError, match=words):
        Setup.of(Config.of(config))
