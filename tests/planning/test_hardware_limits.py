"""What a plan asks of a source: its extinction, and how exact its intensities must be."""

import csv
import math

import pytest

import qkdpost
from qkdpost.model import ConfigError
from qkdpost.planning import planned_config, simulate


def plan(**limits):
    return qkdpost.plan({"plan": limits})


@pytest.mark.parametrize(
    ("limits", "extinction"),
    [
        ({}, 30),
        ({"extinction_db": 23}, 23),
        ({"extinction_db": 23, "min_intensity": 1e-5}, 23),
        ({"extinction_db": 3, "intensities": 2}, 3),
        ({"extinction_db": 17, "intensities": [0.5, "free", "free", "free"]}, 17),
        ({"extinction_db": 10, "intensities": ["free", 0.05, "free"]}, 10),
    ],
)
def test_the_dimmest_intensity_lies_at_the_extinction_and_never_past_it(limits, extinction):
    found = plan(**limits)
    needed = 10 * math.log10(found.intensities[0] / found.intensities[-1])
    assert extinction - 0.05 < needed <= extinction + 1e-9
    assert found.extinction_db == found.sensitivity[-1].extinction_db == pytest.approx(needed, abs=0.005)
    assert not any("extinction" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("limits", "dimmest"),
    [
        ({"min_intensity": 1e-6}, 1e-6),
        ({"min_intensity": 0}, 0),
        ({"min_intensity": 0.0123456, "extinction_db": 30}, 0.0123456),
        ({"intensities": ["free", "free", 1e-5]}, 1e-5),
        ({"intensities": [0.5, 0.1, 4e-4, "free"]}, 1e-6),
    ],
)
def test_a_stated_intensity_keeps_its_meaning(limits, dimmest):
    found = plan(**limits)
    assert (found.intensities[-1], found.warnings) == (dimmest, [])


def test_a_pin_past_the_stated_extinction_is_kept_with_a_warning():
    for pin, needs in ((5e-5, "needs 40 dB of extinction"), (0, "needs perfect extinction")):
        found = plan(intensities=[0.5, "free", pin], extinction_db=25)
        assert found.intensities[-1] == pin
        assert needs in found.warnings[0]
    assert plan(intensities=[0.5, "free", 5e-5], extinction_db=40).warnings == []


@pytest.mark.parametrize(
    ("limits", "complaint"),
    [
        ({"extinction_db": -30}, "extinction_db: should be greater"),
        ({"extinction_db": 1000}, "extinction_db: should be less"),
        ({"extinction_db": 10, "intensities": [0.5, 0.04, "free"]}, "no room for intensity 3"),
    ],
)
def test_an_extinction_that_cannot_be_met_is_refused(limits, complaint):
    with pytest.raises(ConfigError, match=complaint):
        plan(**limits)


@pytest.mark.parametrize("key_basis", ["X", "both"])
def test_unearned_key_is_what_a_source_that_is_off_would_be_given(key_basis):
    link = {"channel": {"loss_db": 25}, "block": {"pulses": 10**12}, "plan": {"key_basis": key_basis}}
    found = qkdpost.plan(link)
    configured = planned_config(link, found).portable()
    for j, factor, stated in ((1, 1.01, found.sensitivity[1].if_brighter), (0, 0.99, found.sensitivity[0].if_dimmer)):
        intensities = [mu * factor if i == j else mu for i, mu in enumerate(found.intensities)]
        true = configured | {"protocol": configured["protocol"] | {"intensities": intensities}}
        (batch,) = simulate(true, records=1, pulses=found.pulses)
        given, earned = (
            sum(result.secure_length for result in qkdpost.Processor(config).push_batch(batch))
            for config in (configured, true)
        )
        assert stated == pytest.approx(given - earned, rel=0.02)
        assert stated > 0.02 * found.secure_length
    assert found.sensitivity[1].if_dimmer == found.sensitivity[0].if_brighter == 0


def test_a_tolerance_that_covers_the_error_leaves_no_key_unearned():
    pins = {"intensities": [0.45, 0.1, 0.001], "probabilities": [0.8, 0.15, 0.05], "key_probability": 0.8}
    exact, tolerant = (
        qkdpost.plan({"security": {"bound": "renyi"}, "plan": pins | {"intensity_tolerance": tolerance}})
        for tolerance in (0, 0.01)
    )
    assert exact.unearned_share > 0.01
    assert tolerant.unearned_share < 0.001


def test_the_command_shows_the_sensitivity_and_the_remedy(cli, tmp_path):
    text, found = " ".join(cli("plan", "-o", tmp_path / "plan.csv").out.split()), plan()
    decoy = found.sensitivity[1]
    assert f"{decoy.intensity} {decoy.extinction_db:.1f} dB {decoy.if_brighter / found.secure_length:.1%} 0.0%" in text
    assert 'intensity_tolerance in [plan], with bound = "renyi"' in text
    (row,) = csv.DictReader((tmp_path / "plan.csv").read_text().splitlines())
    assert (float(row["extinction_db"]), float(row["unearned_share"])) == (30, found.unearned_share)
