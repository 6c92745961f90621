"""Lengths and rates against 50-digit reference values, the paper's Table I, and measured runs."""

import json
import math
import tomllib

import h5py
import numpy as np
import pytest

from qkdpost import Config, secure_length
from tests.bounds.links import judged
from tests.bounds.oracles import precise_log_tail
from tests.support import read_vectors

LENGTHS = read_vectors("lengths.jsonl")
TABLE = {cell["sifted_bits"]: cell for cell in read_vectors("table1.jsonl") if cell["k"] == 3}
CONTRADICTED = {"drone-miscalibrated": "key-basis (X) detections", "drone-noisy": "test-basis (Z) errors"}
RUNS = [*CONTRADICTED, "drone-to-drone", "drone-to-car", "car-to-car", "car-short", "ground", "tabletop"]


def assert_length(result, expected):
    own = result.settings.security.bound in ("mcdiarmid", "kl")
    below = 5 + 1e-4 * result.sifted_length if own else 1
    assert expected - below <= result.secure_length <= expected + 1
    assert result.status == ("key" if expected else "no_key")


@pytest.mark.slow
@pytest.mark.parametrize("case", LENGTHS, ids=lambda case: f"{case['name']}, {case['config']['security']['bound']}")
def test_reference_length(case):
    result, expected = secure_length(case["record"], Config.parse(case["config"])), case["expect"]
    assert_length(result, expected["secure_length"])
    assert result.estimates.single_photon_bits == pytest.approx(expected["single_photon_bits"], rel=1e-7, abs=0.01)
    assert result.estimates.phase_error == pytest.approx(expected["phase_error"], rel=1e-4)


def on_the_papers_channel(sifted, bound):
    """The result at the best settings known, and the pulses that it took."""
    best = TABLE[sifted]["best_known"][bound]
    mu, p, q = np.array(best["intensities"]), np.array(best["probabilities"]), best["key_probability"]
    gain = 1.04 * (2 * 6e-7 + 1e-3 * mu)
    error_gain = 1.04 * 6e-7 + (5e-3 * 1e-2 + 0.04 * 1e-3 / 2) * mu
    pulses = sifted / (q**2 * (p @ gain))
    record = {
        basis: {
            "detections": np.rint(pulses * share**2 * p * gain),
            "errors": np.rint(pulses * share**2 * p * error_gain),
        }
        for basis, share in (("X", q), ("Z", 1 - q))
    }
    protocol = {name: best[name] for name in ("intensities", "probabilities")}
    result = judged(record, protocol, bound=bound, kappa=1e-15, ec_efficiency=1, leakage_model="per-intensity")
    return result, pulses


def rate_on_the_papers_channel(sifted, bound):
    """In 1e-5 bit per pulse."""
    result, pulses = on_the_papers_channel(sifted, bound)
    return result.secure_length / pulses * 1e5


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["chau2018", "chau2018-hoeffding"])
@pytest.mark.parametrize("sifted", [10**power for power in range(5, 12)])
def test_the_papers_printed_rates(sifted, bound):
    assert rate_on_the_papers_channel(sifted, bound) == pytest.approx(TABLE[sifted]["printed"][bound], rel=0.01)


@pytest.mark.parametrize(("sifted", "factor"), [(10**5, 1.5), (10**6, 1.4)])
def test_kl_beats_the_printed_rate(sifted, factor):
    assert rate_on_the_papers_channel(sifted, "kl") >= factor * TABLE[sifted]["printed"]["chau2018"]


@pytest.mark.parametrize(("sifted", "cost"), [(10**5, 0.21), (10**6, 0.09), (10**9, 0.01)])
def test_what_the_defaults_repairs_cost(sifted, cost):
    kept = rate_on_the_papers_channel(sifted, "mcdiarmid") / rate_on_the_papers_channel(sifted, "chau2018")
    assert 1 - kept == pytest.approx(cost, abs=0.01)


@pytest.mark.parametrize("sifted", [10**5, 10**6, 10**7])
def test_the_papers_sampling_step_fails_too_often_at_its_own_optima(sifted):
    result, _ = on_the_papers_channel(sifted, "chau2018")
    bounds = result.estimates
    seen, test, key = map(
        round, (bounds.single_photon_test_errors, bounds.single_photon_test_bits, bounds.single_photon_bits)
    )
    tail = math.exp(precise_log_tail(seen, seen + math.ceil(bounds.phase_error * key), test, key))
    assert tail > 20 * result.eps_sec / 9


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_measured_run(shared, name):
    folder = shared / "real-runs"
    runs = json.loads((folder / "expected.json").read_text("utf-8"))
    assert set(runs) == set(RUNS)
    config = tomllib.loads((folder / f"{name}.toml").read_text("utf-8"))
    with h5py.File(folder / f"{name}.h5") as file:
        record = {basis: {field: rows[()].sum(axis=0) for field, rows in file[basis].items()} for basis in "XZ"}
    for bound, length in runs[name]["secure_length"].items():
        result = judged(record, config["protocol"], **config["security"], bound=bound)
        if name in CONTRADICTED:
            assert (result.status, result.secure_length) == ("inconsistent", 0)
            assert CONTRADICTED[name] in result.reason
            result = judged(record, config["protocol"], **config["security"], bound=bound, on_inconsistent="warn")
            assert any(CONTRADICTED[name] in warning for warning in result.warnings)
        assert result.sifted_length == runs[name]["sifted_length"]
        assert_length(result, length)
