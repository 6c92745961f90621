"""Tolerances in the config, and counts that contradict them."""

import numpy as np
import pytest

from qkdpost import Config, ConfigError, process_file
from qkdpost.amplify.verification import verify
from qkdpost.core.renyi.mixture import Explanations
from tests.bounds.links import ONE_DECOY, counts, judged, record
from tests.renyi.cases import source_of
from tests.support import PROTOCOL

RANGES = [[0.49, 0.51], [0.147, 0.153], [0, 0.002]]


def ranges(basis="X", **keys):
    return Config.parse({"protocol": PROTOCOL | keys}).protocol.ranges_of(basis)


def test_how_the_settings_become_ranges():
    assert ranges() == [(0.5, 0.5), (0.15, 0.15), (0, 0.001)]
    assert ranges(intensities=[0.5, 0.15, 0.025])[2] == (0.025, 0.025)
    assert np.allclose(ranges(intensity_tolerance=0.02), [[0.49, 0.51], [0.147, 0.153], [0, 0.00102]])
    assert np.allclose(ranges(intensity_tolerance=[0, 0.1, 0.5]), [[0.5, 0.5], [0.135, 0.165], [0, 0.0015]])
    assert ranges(intensity_ranges=[*RANGES[:2], [0.001, 0.001]])[2] == (0.001, 0.001)
    own = {"intensity_ranges": RANGES, "Z": {"intensity_tolerance": 0}}
    assert (ranges("X", **own), ranges("Z", **own)) == ([*map(tuple, RANGES)], ranges())


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"intensity_tolerance": 5}, "For 5%, write 0.05"),
        ({"intensity_tolerance": "1%"}, "For 5%, write 0.05"),
        ({"intensity_tolerance": [0.1, -0.1, 0]}, "not a relative error"),
        ({"intensity_tolerance": float("nan")}, "not a relative error"),
        ({"power_tolerance": 1}, "not a relative error"),
        ({"power_tolerance": [0.1]}, "power_tolerance"),
        ({"intensity_tolerance": [0.1, 0.1]}, "2 entries, but there are 3"),
        ({"intensity_tolerance": 0.6}, "overlap"),
        ({"intensity_tolerance": 0.1, "intensity_ranges": RANGES}, "not both"),
        ({"intensity_ranges": RANGES[::-1]}, "outside its range"),
        ({"intensity_ranges": [[0.51, 0.49], *RANGES[1:]]}, "not a range"),
        ({"intensity_ranges": RANGES, "Z": {"intensities": [0.4, 0.15, 0]}}, "0.4 of Z is outside"),
        ({"Z": {"power_tolerance": 0.1}}, "unknown key"),
    ],
)
def test_unusable_tolerances_are_refused(keys, complaint):
    with pytest.raises(ConfigError, match=complaint):
        ranges(**keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"intensity_tolerance": 0.01},
        {"power_tolerance": 0.01},
        {"intensity_ranges": RANGES},
        {"Z": {"intensity_tolerance": [0, 0.1, 0]}},
    ],
)
def test_another_bound_refuses_a_tolerance_and_names_renyi(keys):
    for bound in ("mcdiarmid", "lim2014"):
        with pytest.raises(ConfigError, match='Use bound = "renyi"'):
            judged(record(1e6), PROTOCOL | keys, bound=bound)
    assert (
        0
        < judged(record(1e8), PROTOCOL | keys, bound="renyi").secure_length
        < judged(record(1e8), bound="renyi").secure_length
    )


@pytest.mark.parametrize("security", [{"kappa": 1e-15}, {"accounting": "variable-length"}])
def test_renyi_takes_neither_kappa_nor_accounting(security):
    with pytest.raises(ConfigError, match=next(iter(security))):
        judged(record(1e6), bound="renyi", **security)


def test_vacuum_key_is_off_unless_asked_for():
    usual, off, on = (judged(record(1e10, dark=2e-4), bound="renyi", vacuum_key=value) for value in (None, False, True))
    assert usual.secure_length == off.secure_length < 0.97 * on.secure_length


def test_every_result_gives_its_standing_and_a_weakest_intensity_of_0_draws_a_warning():
    assert ["not peer reviewed" in warning for warning in judged(record(1e6), bound="renyi").warnings] == [True]
    dark = PROTOCOL | {"intensities": [0.5, 0.15, 0]}
    assert "exactly 0" in judged(record(1e6, protocol=dark), dark, bound="renyi").warnings[1]


@pytest.mark.slow
@pytest.mark.parametrize("sifted", [1e5, 1e8])
def test_tolerances_that_leave_no_key_are_named_as_the_cause(sifted):
    result = judged(record(sifted, error_rate=0.03), PROTOCOL | {"intensity_tolerance": 0.2}, bound="renyi")
    assert result.reason.startswith("Too wide tolerances")
    assert (result.reason_code, verify(result).status) == ("wide_tolerances", "no_key")


@pytest.mark.slow
def test_honest_counts_from_anywhere_in_the_ranges_are_explained():
    rng = np.random.default_rng(1)
    for _ in range(150):
        size, power = int(rng.integers(2, 11)), float(rng.choice([0, 0.1]))
        nominal = 10 ** rng.uniform(-1, 0.5) * np.linspace(1, 0.3 if size == 2 else rng.choice([0, 1e-3, 0.06]), size)
        chosen = 0.99 * rng.dirichlet([1] * size) + 0.01 / size
        keys = {"intensity_tolerance": float(rng.choice([0, 0.001, 0.02])), "power_tolerance": power}
        basis = source_of({"intensities": nominal, "probabilities": chosen} | keys).key
        true = np.array([ends[rng.integers(2)] for ends in basis.ranges]) * (1 + power * rng.choice([-1, 1]))
        light, dark = -np.expm1(-true * 10 ** min(0, rng.uniform(-5, 1))), 10 ** rng.uniform(-12, -5)
        wrong = rng.choice([0, 0.03])
        cells = np.concatenate([chosen * ((1 - wrong) * light + dark), chosen * (wrong * light + dark)])
        drawn = rng.multinomial(int(10 ** rng.uniform(0, 15)), cells / cells.sum())
        assert Explanations(basis, split=True).explain(drawn.tolist())
        assert Explanations(basis, split=False).explain((drawn[:size] + drawn[size:]).tolist())


def test_errors_and_detections_must_be_explained_together():
    """Dark counts that are never wrong pass a check of the errors alone, and a weighted sum would reward them."""
    exact = PROTOCOL | {"intensities": [0.5, 0.15, 0]}
    block = record(1e9, protocol=exact, dark=1e-4)
    assert judged(block, exact, bound="renyi").status == "key"
    block["Z"]["errors"] = counts(3e8, exact, dark=1e-7)["errors"]
    assert judged(block, exact).status == "key"
    result = judged(block, exact, bound="renyi")
    assert (result.status, result.secure_length) == ("inconsistent", 0)
    assert "half of all dark counts are wrong" in result.reason
    assert result.reason in judged(block, exact, bound="renyi", on_inconsistent="warn").warnings


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [PROTOCOL, ONE_DECOY, PROTOCOL | {"intensity_tolerance": 0.05}])
@pytest.mark.parametrize("basis", "XZ")
def test_swapped_columns_give_no_key_even_after_a_good_block(protocol, basis):
    block = record(1e7, protocol=protocol)
    assert judged(block, protocol, bound="renyi").status == "key"
    block[basis] = {name: [row[1], row[0], *row[2:]] for name, row in block[basis].items()}
    assert judged(block, protocol, bound="renyi").status == "inconsistent"
    assert judged(block, protocol, bound="renyi", on_inconsistent="warn").secure_length == 0


def test_a_wrong_decoy_is_refused_unless_its_range_allows_it():
    block, wrong = record(1e9), PROTOCOL | {"intensities": [0.5, 0.1, 0.001]}
    assert judged(block, wrong, bound="renyi").status == "inconsistent"
    allowed = judged(block, wrong | {"intensity_tolerance": [0, 0.55, 0]}, bound="renyi")
    assert 0 < allowed.secure_length < judged(block, bound="renyi").secure_length


@pytest.mark.slow
def test_measured_runs(shared):
    lengths = {}
    for path in (shared / "real-runs").glob("*.h5"):
        config = Config.load(path.with_suffix(".toml"))
        (result,) = process_file(
            path, config.model_copy(update={"security": config.security.under("renyi")}), flush=True
        )
        lengths[path.stem] = result.secure_length
    assert [name for name, length in lengths.items() if not length] == ["drone-noisy"]
    # What a separate solver proves at the same eps_sec and leakage. The faintest pulses are fainter than stated.
    for name, reference in {"drone-to-drone": 1_759_773, "drone-to-car": 514_416, "ground": 2_231_639}.items():
        assert 0.98 < lengths[name] / reference < 1.01
