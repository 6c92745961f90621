"""The relative-entropy region: its coverage by enumeration, and its dual against the primal."""

import math
from collections import defaultdict

import mpmath as mp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import rel_entr

from qkdpost.core.concentration import chernoff, hoeffding, mcdiarmid
from qkdpost.core.kl import kl, radius


def outcomes(laws):
    """Every vector of counts with its exact probability, for independent labels with these laws."""
    chances = {(0,) * len(laws[0]): 1.0}
    for law in laws:
        following = defaultdict(float)
        for counts, chance in chances.items():
            for j, share in enumerate(law):
                following[(*counts[:j], counts[j] + 1, *counts[j + 1 :])] += chance * share
        chances = following
    possible = {counts: chance for counts, chance in chances.items() if chance}
    return np.array(list(possible)), np.array(list(possible.values()))


def unlike_laws(size, total):
    """Labels from nearly certain to nearly alike."""
    rng = np.random.default_rng([size, total])
    return [rng.dirichlet(np.full(size, likeness), total) for likeness in (0.05, 0.5, 5, 500)] + [
        rng.dirichlet([300] + [3] * (size - 1), total)
    ]


SMALL = [(2, 1), (2, 5), (2, 60), (3, 2), (3, 9), (3, 25), (4, 12), (5, 8), (10, 4)]


@pytest.mark.parametrize(("size", "total"), SMALL)
def test_the_region_covers_labels_that_are_not_identically_distributed(size, total):
    for laws in unlike_laws(size, total):
        counts, chances = outcomes(laws)
        divergences = rel_entr(counts, laws.sum(axis=0)).sum(axis=1)
        for exponent in (0.1, 1, 3, 8):
            assert chances[divergences > radius(size, exponent)].sum() <= math.exp(-exponent)

        counts, alike = outcomes([laws.mean(axis=0)] * total)
        alike_divergences = rel_entr(counts, laws.sum(axis=0)).sum(axis=1)
        for t in (0.2, 0.6, 0.95):  # the proof's two steps
            moment = alike @ np.exp(t * alike_divergences)
            assert chances @ np.exp(t * divergences) <= moment * (1 + 1e-12)
            assert moment <= (1 - t) ** -(size - 1)


def test_a_region_whose_radius_is_the_bare_exponent_does_not_cover():
    laws = unlike_laws(4, 12)[3]
    counts, chances = outcomes(laws)
    assert chances[rel_entr(counts, laws.sum(axis=0)).sum(axis=1) > 3].sum() > 2 * math.exp(-3)


@pytest.mark.parametrize("low", [kl, mcdiarmid, hoeffding, chernoff])
def test_each_lower_bound_fails_no_more_often_than_stated(low):
    weights = [-1.5, 4.0, -7.0]
    for laws in unlike_laws(3, 25):
        counts, chances = outcomes(laws)
        for exponent in (1, 4):
            fails = [low(weights, row, exponent) > laws.sum(axis=0) @ weights for row in counts.tolist()]
            assert chances[fails].sum() <= math.exp(-exponent)


@pytest.mark.parametrize("size", range(2, 11))
@pytest.mark.parametrize("exponent", [0.01, 2.5, 25, 1400])
def test_the_radius_solves_its_equation_from_above(size, exponent):
    with mp.workdps(50):
        r = mp.mpf(radius(size, exponent))
        assert r > size - 1
        assert 0 <= r - exponent - (size - 1) * (1 + mp.log(r / (size - 1))) < 1e-12 * r


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_the_dual_equals_the_primal(seed):
    rng = np.random.default_rng(seed)
    size, exponent = int(rng.integers(2, 7)), rng.uniform(1, 25)
    weights, counts = rng.normal(size=size), rng.integers(20, 2000, size)
    if seed % 2:
        counts[rng.integers(size)] = 0
    total, shares = int(counts.sum()), counts / counts.sum()
    primal = minimize(
        lambda q: weights @ q,
        0.999 * shares + 0.001 / size,
        jac=lambda q: weights,
        method="SLSQP",
        bounds=[(1e-12, 1)] * size,
        constraints=[
            {"type": "eq", "fun": lambda q: q.sum() - 1},
            {"type": "ineq", "fun": lambda q: radius(size, exponent) / total - rel_entr(shares, q).sum()},
        ],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert kl(weights.tolist(), counts.tolist(), exponent) / total == pytest.approx(primal.fun, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_rounding_errs_low_and_loses_little_up_to_1e15(seed):
    rng = np.random.default_rng(seed)
    size, exponent = int(rng.integers(2, 11)), 10 ** rng.uniform(0.3, 3)
    weights = (rng.normal(size=size) * 10 ** rng.uniform(-2, 3, size)).tolist()
    counts = [1 + int(10 ** rng.uniform(0, 15))] + [int(10 ** rng.uniform(-1, seed % 16)) for _ in range(size - 1)]
    with mp.workdps(60):
        total, least = sum(counts), mp.mpf(min(weights))

        def dual(log_shift):
            shift = mp.exp(log_shift)
            logs = mp.fdot(counts, [mp.log(weight - least + shift) for weight in weights])
            return total * (least - shift + mp.exp((logs - radius(size, exponent)) / total))

        left, right = -90.0, 40.0
        for _ in range(70):
            first, second = left + (right - left) * 0.4, left + (right - left) * 0.6
            left, right = (first, right) if dual(first) < dual(second) else (left, second)
        best = dual(left)
        allowed = 1e-5 * (mp.fdot(weights, counts) - best) + 1e-12 * total * max(map(abs, weights))
        assert -1e-20 <= best - kl(weights, counts, exponent) <= allowed


def test_no_counts_and_equal_or_vanishing_weights():
    assert kl([1.0, -2.0], [0, 0], 25) == 0
    assert kl([3.0, 3.0], [5, 7], 25) == pytest.approx(36)
    assert kl([0.0, 5e-324, 1.0], [100, 100, 0], 25) == pytest.approx(0)
