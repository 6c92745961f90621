"""The solver: what it may depend on, what it may cost, and what happens when it fails."""

import inspect

import numpy as np
import pytest

from benchmarks.renyi import against_kl
from qkdpost import Config, secure_length
from qkdpost.bounds.renyi import designs, search
from qkdpost.bounds.renyi.interior_point import Solution
from tests.bounds.links import judged, protocol_of, record
from tests.renyi.cases import source_of
from tests.support import PROTOCOL


@pytest.fixture(autouse=True)
def forget():
    def clear():
        designs.design.cache_clear()
        designs._conditions.cache_clear()
        search._candidates.cache_clear()

    clear()
    yield clear
    clear()


def test_a_design_takes_settings_and_an_index_and_no_counts():
    assert list(inspect.signature(designs.design).parameters) == ["source", "eps_sec", "role", "index"]


@pytest.mark.slow
def test_a_design_is_the_same_whatever_was_solved_before_it(forget):
    source, rng = source_of(PROTOCOL | {"intensity_tolerance": 0.01}), np.random.default_rng(1)
    members = [("main", (size, 6, 1, 0, rung)) for size in (6, 12, 30) for rung in (0, 7, 8)]
    members += [(role, (12, 6, 1, 0)) for role in ("high", "low")]
    alone = {}
    for member in members:
        forget()
        alone[member] = designs.design(source, 1e-10, *member)
    assert all(alone.values())
    for _ in range(3):
        forget()
        judged(record(10 ** rng.uniform(4, 9), rng=rng), PROTOCOL | {"intensity_tolerance": 0.01}, bound="renyi")
        for place in rng.permutation(len(members)):
            assert designs.design(source, 1e-10, *members[place]) == alone[members[place]]


@pytest.mark.slow
def test_a_result_is_the_same_whatever_was_judged_before_it(forget):
    rng = np.random.default_rng(2)
    blocks = [record(10 ** rng.uniform(5, 7), rng=rng) for _ in range(4)]
    forwards = [judged(block, bound="renyi") for block in blocks]
    forget()
    assert [judged(block, bound="renyi") for block in reversed(blocks)] == forwards[::-1]


@pytest.mark.slow
def test_solving_is_bounded_and_a_steady_link_soon_needs_none():
    rng = np.random.default_rng(3)
    solves = []
    for _ in range(200):
        before = designs.design.cache_info().misses
        assert judged(record(1e7, rng=rng), bound="renyi").status == "key"
        solves.append(designs.design.cache_info().misses - before)
    assert max(solves) <= 80
    assert sum(solves[100:]) < 50
    assert designs.design.cache_info().maxsize == designs.CACHED_BETS


def raises(problem):
    raise np.linalg.LinAlgError


FAILURES = {
    "raises": raises,
    "not a number": lambda problem: Solution(problem.start * np.nan, None),
    "zeros": lambda problem: Solution(problem.start * 0, None),
    "never starts": lambda problem: Solution(problem.start, None),
    "greedy": lambda problem: Solution(problem.start + 1, None),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_solver_costs_the_key_and_says_so(failure, monkeypatch):
    monkeypatch.setattr(designs, "minimise", FAILURES[failure])
    result = judged(record(1e7), bound="renyi")
    assert (result.status, result.secure_length) == ("no_key", 0)
    assert "the solver failed" in result.reason


def test_weights_that_a_solver_overstates_never_reach_a_result(monkeypatch, forget):
    def overstated(*arguments):
        bet = made_valid(*arguments)
        return bet._replace(order=bet.order / 2)

    made_valid = designs.made_valid
    monkeypatch.setattr(designs, "made_valid", overstated)
    result = judged(record(1e7), bound="renyi")
    assert (result.secure_length, result.certificate) == (0, None)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5, 10])
def test_any_number_of_intensities_in_any_order(size):
    protocol = protocol_of(size)
    block, order = record(1e9, protocol=protocol), np.random.default_rng(size).permutation(size)[::-1]

    def shuffled(table):
        return {name: [row[j] for j in order] for name, row in table.items()}

    length = judged(block, protocol, bound="renyi").secure_length
    assert length > judged(block, protocol, bound="kl").secure_length
    swapped = Config.parse({"protocol": shuffled(protocol) | {"key_basis": "Z"}, "security": {"bound": "renyi"}})
    result = secure_length({"Z": shuffled(block["X"]), "X": shuffled(block["Z"])}, swapped)
    assert result.secure_length == pytest.approx(length, rel=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_honest_links_get_at_least_the_key_of_kl():
    """The start of the benchmark's sweep, which covers saturating channels and blocks of up to 1e13 bits."""
    pairs = list(against_kl(60))
    assert len(pairs) > 30
    assert all(ours >= 0.97 * theirs for ours, theirs in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("leak", [0, 0.5, 1])
def test_a_long_block_keeps_its_key_whatever_light_the_faintest_pulses_hold(leak):
    stated = PROTOCOL | {"intensities": [0.5, 0.15, 0.005]}
    true = stated | {"intensities": [0.5, 0.15, 0.005 * leak]}
    block = record(1e10, protocol=true)
    assert judged(block, stated, bound="renyi").secure_length > 0.93 * judged(block, true, bound="kl").secure_length
