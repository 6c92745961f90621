from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

from qkdpost import toeplitz_hash
from qkdpost.amplify.tag import tag_length, verification_tag


def strings(length):
    return [np.array(bits, np.uint8) for bits in product((0, 1), repeat=length)]


@pytest.mark.slow
@pytest.mark.parametrize(("size", "rows"), [(1, 1), (5, 1), (5, 2), (4, 3), (4, 4), (6, 3)])
def test_any_two_strings_collide_under_exactly_one_seed_in_two_to_the_t(size, rows):
    seeds = strings(size + rows - 1)
    tags = [np.array([verification_tag(bits, seed) for seed in seeds]) for bits in strings(size)]
    for one, other in combinations(tags, 2):
        assert np.all(one == other, axis=1).sum() * 2**rows == len(seeds)


@pytest.mark.parametrize(("size", "rows"), [(64, 1), (65, 64), (1000, 50), (4099, 129), (100_003, 997)])
def test_the_tag_is_the_toeplitz_hash(size, rows):
    rng = np.random.default_rng(size)
    bits, seed = rng.integers(2, size=size, dtype=np.uint8), rng.integers(2, size=size + rows - 1, dtype=np.uint8)
    assert np.array_equal(verification_tag(bits, seed), toeplitz_hash(bits, seed, rows))


@pytest.mark.parametrize("eps_cor", [0.99, 0.5, 1e-9, 1e-15, 1e-300, 2.0**-50, *np.nextafter(2.0**-50, [0, 1])])
def test_the_tag_meets_eps_cor_within_the_bits_that_the_length_pays(eps_cor):
    rows = tag_length(eps_cor)
    assert Fraction(1, 2**rows) <= Fraction(eps_cor)
    assert 2**rows <= 2 / Fraction(eps_cor)
