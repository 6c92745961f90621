"""Counts that contradict the settings are refused, and honest ones never are."""

import mpmath as mp
import numpy as np
import pytest
from scipy.stats import binom

from qkdpost.core.binomial import TAIL, interval
from qkdpost.core.decoy import decoy_weights
from qkdpost.core.mixture import MOST_PHOTONS, Mixtures
from tests.bounds.links import ONE_DECOY, counts, judged, protocol_of, record
from tests.bounds.oracles import label_law, least_violation
from tests.support import PROTOCOL


@pytest.mark.parametrize("total", [1, 2, 40, 5000, 10**6, 10**9, 10**12])
def test_intervals_hold_the_exact_ones_with_at_most_one_count_to_spare(total):
    for hits in {0, 1, 2, 30, 999, 1000, total // 100, total // 2}:
        if hits <= total:
            low, high = (end / total for end in interval(hits, total - hits))
            assert hits == 0 or binom.sf(hits - 1, total, low) <= TAIL * (1 + 1e-6)
            assert binom.sf(hits - 2, total, low) >= TAIL * (1 - 1e-6)
            assert hits == total or binom.cdf(hits, total, high) <= TAIL * (1 + 1e-6)
            assert binom.cdf(hits + 1, total, high) >= TAIL * (1 - 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("total", [1e2, 1e5, 1e9, 1e13])
@pytest.mark.parametrize("size", range(2, 11))
def test_the_solver_puts_the_edge_where_an_exact_linear_program_does(size, total):
    rng = np.random.default_rng(size)
    protocol = protocol_of(size)
    mixtures = Mixtures(decoy_weights(**protocol))
    with mp.workdps(50):
        laws = [label_law(protocol, photons) for photons in (*range(MOST_PHOTONS + 1), 10_000)]
    honest = np.array(counts(total, protocol, rng=rng)["detections"])

    def violation(row):
        return least_violation(laws, [np.array(interval(n, sum(row) - n)) / sum(row) for n in row])

    for dead in {0, size // 2} - {size - 1}:  # move one intensity's counts onto the next dimmer one
        wrong = honest.copy()
        wrong[dead : dead + 2] = 0, 5 * (honest[dead] + honest[dead + 1]) + 300
        inside, outside = honest.tolist(), wrong.tolist()
        assert mixtures.any_photons_explain(inside)
        assert not mixtures.explain(outside)
        for _ in range(50):
            middle = [(a + b) // 2 for a, b in zip(inside, outside, strict=True)]
            explained = mixtures.any_photons_explain(middle)
            assert explained or not mixtures.few_photons_explain(middle)
            inside, outside = (middle, outside) if explained else (inside, middle)
        assert violation(inside) < 1e-3
        assert violation(outside) > -1e-3


@pytest.mark.parametrize("size", range(2, 11))
def test_any_true_mixture_is_explained(size):
    rng = np.random.default_rng(size)
    for trial in range(12):
        steps = np.arange(size, 0, -1)
        mu = [np.sort(rng.uniform(0, 10, size))[::-1], 0.3 + 1e-6 * steps, 8.0 ** (steps - size)][trial % 3]
        p = 10 ** rng.uniform(-11 if trial % 2 else -1, 0, size)
        protocol = {"intensities": mu.tolist(), "probabilities": (p / p.sum()).tolist()}
        mixtures = Mixtures(decoy_weights(**protocol))
        laws = np.array([label_law(protocol, photons) for photons in rng.integers(0, 8, 1 + trial // 4)], float)
        for total in (1, 50, 10**4, 10**9, 10**13, 10**17):
            drawn = rng.multinomial(total, laws).sum(axis=0) if total < 1e14 else np.rint(total * laws.sum(axis=0))
            row = [int(count) for count in drawn]
            assert mixtures.explain(row)
            assert mixtures.any_photons_explain(row)


@pytest.mark.parametrize("vacuum", [999, 1000, 1001])
def test_no_particular_count_upsets_the_solver(vacuum):
    protocol = {"intensities": [0.5, 0.15, 0.0], "probabilities": [0.6, 0.28, 0.12]}
    row = counts(1e13, protocol, dark=1e-12)["detections"]
    assert Mixtures(decoy_weights(**protocol)).any_photons_explain([*row[:2], vacuum])


@pytest.mark.parametrize("size", range(2, 7))
def test_an_ordinary_block_needs_no_solver(size):
    rng, protocol = np.random.default_rng(size), protocol_of(size)
    mixtures = Mixtures(decoy_weights(**protocol))
    rows = [row for power in range(3, 10) for _ in range(10) for row in counts(10**power, protocol, rng=rng).values()]
    assert np.mean([mixtures.few_photons_explain(row) for row in rows]) > 0.97


def spoiled(basis, field, change, protocol=PROTOCOL):
    block = record(1e7, protocol=protocol)
    for name in ("detections", "errors") if field == "detections" else ("errors",):
        block[basis][name] = change(block[basis][name])
    return block


@pytest.mark.parametrize(
    ("basis", "field", "change", "named", "cause"),
    [
        ("X", "detections", lambda n: [n[1], n[0], n[2]], "key-basis (X) detections", "swapped"),
        ("Z", "detections", lambda n: n[::-1], "test-basis (Z) detections", "swapped"),
        ("X", "detections", lambda n: [n[0], 0, n[2]], "key-basis (X) detections", "dead"),
        ("X", "detections", lambda n: [n[0], n[1] * 3 // 2, n[2]], "key-basis (X) detections", "intensity or prob"),
        ("Z", "errors", lambda m: [0, m[1], m[2]], "test-basis (Z) errors", "dead"),
        ("X", "errors", lambda m: [0, m[1], m[2]], "key-basis (X) errors", "dead"),
    ],
)
def test_a_blunder_is_refused_with_its_counts_and_cause(basis, field, change, named, cause):
    block = spoiled(basis, field, change)
    result = judged(block)
    assert (result.status, result.secure_length, result.privacy_amplification) == ("inconsistent", 0, None)
    assert named in result.reason
    assert cause in result.reason
    assert f"{block[basis][field][0]:,} at μ = 0.5" in result.reason


def test_key_errors_are_checked_only_where_the_length_uses_them():
    measured = {"leaked_bits": 10**6}
    assert judged(spoiled("X", "errors", lambda m: [0, *m[1:]]) | measured).status == "key"
    assert judged(spoiled("X", "errors", lambda m: [0, m[1]], ONE_DECOY) | measured, ONE_DECOY).status == "inconsistent"


def test_warn_lets_unexplained_counts_through_but_never_impossible_bounds():
    mild = judged(spoiled("X", "errors", lambda m: [0, *m[1:]]), on_inconsistent="warn")
    assert mild.status == "key"
    assert "No photon-number distribution explains" in mild.warnings[0]
    for block, complaint in (
        (spoiled("X", "detections", lambda n: [n[1], n[0], n[2]]), "single-photon key bits among only"),
        (spoiled("Z", "detections", lambda n: [n[1], n[0], n[2]]), "single-photon test bits among only"),
        (spoiled("Z", "errors", lambda m: [0, 0, 1000]), "negative number of single-photon errors"),
    ):
        result = judged(block, on_inconsistent="warn")
        assert (result.status, result.secure_length) == ("inconsistent", 0)
        assert complaint in result.reason


def test_a_dead_error_counter_that_an_attack_could_explain_costs_the_key_until_it_is_allowed():
    dead = spoiled("Z", "errors", lambda m: [m[0], 0, 0])
    assert (judged(dead).secure_length, judged(dead).reason_code) == (0, "silent_error_counter")
    honest, result = judged(record(1e7)), judged(dead, on_inconsistent="warn")
    assert result.secure_length > honest.secure_length
    assert "no test-basis (Z) errors at μ = 0.15" in result.warnings[0]
    assert not honest.warnings


def test_a_miscalibrated_decoy_passes_and_lengthens_the_key():
    block = record(1e7)
    result = judged(block, PROTOCOL | {"intensities": [0.5, 0.14, 0.001]})
    assert (result.status, result.warnings) == ("key", [])
    assert result.secure_length > 1.1 * judged(block).secure_length
