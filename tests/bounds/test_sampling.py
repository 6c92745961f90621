"""The sampling steps against exact hypergeometric tails."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import hypergeom

from qkdpost.core.hypergeometric import log_tail
from qkdpost.core.sampling import exact, fung, lim, most_errors, phase_error
from tests.bounds.oracles import exact_tail, precise_log_tail


def worst_failure(step, test, key, exponent):
    """The exact chance that the key bits' error rate exceeds φ, at the worst number of errors."""
    seen = np.arange(test // 4)
    rates = np.array([phase_error(step, int(x), test, key, exponent) or 0.5 for x in seen])
    totals = np.unique(seen + np.floor(rates * key) + 1)[:, None]  # the chance peaks just past each limit
    fails = (rates < 0.5) & ((totals - seen) / key > rates)
    return (np.exp(hypergeom.logpmf(seen, test + key, totals, test)) * fails).sum(axis=1).max()


@pytest.mark.parametrize(("test", "key"), [(300, 300), (400, 5000), (1000, 100_000), (1000, 20_000)])
@pytest.mark.parametrize("exponent", [10, 20, 50])
def test_the_exact_step_keeps_its_word_and_the_papers_approximation_does_not(test, key, exponent):
    assert 0.01 < worst_failure(exact, test, key, exponent) / math.exp(-exponent) <= 1
    # The paper states e^(−L) for a formula that takes 2L.
    assert worst_failure(fung, test, key, 2 * exponent) / math.exp(-exponent) > 2


@pytest.mark.parametrize(("step", "excess"), [(fung, 1e6), (lim, 1e3)])
def test_the_gaussian_steps_are_far_off_for_few_errors(step, excess):
    exponent = math.log(9 / 1e-10)
    errors = 5 + math.ceil(step(5, 1000, 100_000, 2 * exponent) * 100_000)
    assert exact_tail(5, errors, 1000, 100_000) > excess * math.exp(-exponent)
    assert phase_error(step, 0, 1000, 100_000, exponent) is None


def test_the_tail_is_an_upper_bound_on_every_small_table():
    for test, key in product((1, 2, 7, 33), (1, 3, 8, 40)):
        for errors, seen in product(range(test + key + 1), range(test + 1)):
            assert math.exp(log_tail(seen, errors, test, key)[0]) >= exact_tail(seen, errors, test, key)


def test_the_most_errors_match_exact_fractions():
    for test, key, exponent in product((5, 60, 400), (1, 45, 900), (5, 20, 60)):
        for seen in {0, 1, test // 10, test // 3}:
            most = most_errors(seen, test, key, exponent)
            assert most == seen + key or exact_tail(seen, most + 1, test, key) <= math.exp(-exponent)
            assert exact_tail(seen, most, test, key) > 0.95 * math.exp(-exponent)


@pytest.mark.parametrize("power", range(3, 14))
def test_the_tail_is_a_tight_upper_bound_up_to_1e13_bits(power):
    rng = np.random.default_rng(power)
    for _ in range(60 if power < 11 else 12):
        test, key = map(int, rng.permutation([10**power, int(10 ** rng.uniform(max(2, power - 5), power))]))
        seen, exponent = int(test * 10 ** rng.uniform(-5, -0.5)), 10 ** rng.uniform(1.3, 3)
        most = most_errors(seen, test, key, exponent)
        for errors in range(most, min(most + 1, seen + key) + 1):
            precise = precise_log_tail(seen, errors, test, key)
            assert 0 <= log_tail(seen, errors, test, key)[0] - precise < 0.02
            assert precise > -exponent - 0.02 if errors == most else precise <= -exponent


sizes = st.floats(0, 12).map(lambda power: int(10**power))


@pytest.mark.slow
@settings(max_examples=500)
@given(sizes, sizes, st.floats(-6, -0.3), st.floats(4.8, 200), st.one_of(st.integers(1, 3), sizes))
def test_the_phase_error_covers_fewer_errors_and_more_bits(test, key, log_rate, exponent, more):
    seen = int(test * 10**log_rate)
    rate = phase_error(exact, seen, test, key, exponent)
    assert phase_error(exact, seen + more, test, key, exponent) >= rate
    assert phase_error(exact, seen, test + more, key, exponent) <= rate
    assert rate == 0.5 or (most_errors(seen, test, key + more, exponent) - seen) / (key + more) <= rate


@pytest.mark.parametrize("exponent", [4.8, 12, 50])
def test_the_added_error_absorbs_every_integer_step_in_the_key_bits(exponent):
    keys = np.array([*range(1, 200), 10**3, 10**5, 10**9])
    for test, seen in ((20, 0), (100, 3), (300, 60), (5000, 0), (5000, 400)):
        bare = np.array([most_errors(seen, test, key, exponent) - seen for key in keys.tolist()]) / keys
        worst_from_here = np.maximum.accumulate(bare[::-1])[::-1]
        assert all(
            exact(seen, test, key, exponent) >= worst for key, worst in zip(keys.tolist(), worst_from_here, strict=True)
        )
        assert (bare < worst_from_here).any()


@pytest.mark.parametrize("step", [exact, fung, lim])
@pytest.mark.parametrize(
    ("errors", "test", "key"), [(500, 1000, 1e6), (999, 1000, 1e6), (5e3, 1000, 1e6), (0, 0.9, 1e6), (1, 1000, -4)]
)
def test_a_total_attack_or_no_single_photons_leave_no_secrecy(step, errors, test, key):
    assert phase_error(step, errors, test, key, 50) == 0.5
