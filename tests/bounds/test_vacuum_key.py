"""[security] vacuum_key, and the cap on the single-photon errors."""

import math

import pytest

from qkdpost.bounds import FORMULAS
from qkdpost.core.leakage import entropy
from tests.bounds.links import counts, judged, record

DARK = record(1e10, dark=2e-4)


@pytest.mark.parametrize("bound", [name for name, formula in FORMULAS.items() if 3 in formula.sizes])
def test_without_vacuum_key_only_single_photons_count(bound):
    usual, stated, strict = (judged(DARK, bound=bound, vacuum_key=value) for value in (None, True, False))
    assert usual.secure_length == stated.secure_length > 1.03 * strict.secure_length > 0
    bits = strict.estimates.single_photon_bits * (1 - entropy(strict.estimates.phase_error))
    costs = strict.leakage.bits + strict.budget.fixed_costs
    assert math.isclose(strict.secure_length, bits - costs, abs_tol=3)
    assert strict.budget.finite_size < 1.2 * usual.budget.finite_size
    assert strict.id != usual.id


def test_the_cap_on_errors_can_more_than_double_the_papers_key():
    block = {"X": counts(1e7), "Z": counts(6e4)}
    capped, paper = judged(block), judged(block, bound="chau2018")
    assert capped.estimates.single_photon_test_errors == sum(block["Z"]["errors"])
    assert capped.secure_length > 2 * paper.secure_length > 0
