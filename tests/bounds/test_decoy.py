"""The decoy inequalities, one photon number at a time, in high precision."""

import mpmath as mp
import numpy as np
import pytest

from qkdpost.core.concentration import ROUNDING
from qkdpost.core.decoy import decoy_weights
from qkdpost.core.photons import single_photons_lim
from tests.bounds.links import protocol_of
from tests.bounds.oracles import label_law

SLACK = mp.mpf(1e-100)


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(300):
        yield


def sources(size):
    """An ordinary source, a random one, and bright, nearly equal and tiny intensities, all falling."""
    rng = np.random.default_rng(size)
    steps = np.arange(size, 0, -1)
    yield protocol_of(size)
    for mu in (np.sort(rng.uniform(0, 1, size))[::-1], 10 * steps / size, 0.3 + 1e-8 * steps, 10.0 ** (steps - size)):
        yield {"intensities": mu.tolist(), "probabilities": rng.dirichlet(np.ones(size)).tolist()}


def weights_picking(protocol, photons, count, first=0):
    """Weights on the `count` dimmest intensities that see `photons` and no other of `count` lowest photon numbers."""
    numbers = range(first, first + count)
    laws = mp.matrix([label_law(protocol, m)[-count:] for m in numbers])
    return [0] * (len(protocol["intensities"]) - count) + list(mp.lu_solve(laws, [m == photons for m in numbers]))


def assert_rounded_from(ours, precise):
    for weight, expected in zip(ours, precise, strict=True):
        assert abs(weight - expected) <= ROUNDING * abs(expected) + SLACK


@pytest.mark.slow
@pytest.mark.parametrize("size", range(2, 11))
def test_decoy_inequalities_hold_up_to_60_photons(size):
    for protocol in sources(size):
        decoy = decoy_weights(**protocol)
        even, odd = size - size % 2, size - 1 + size % 2
        vacuum, single_errors = weights_picking(protocol, 0, even), weights_picking(protocol, 1, even)
        single = weights_picking(protocol, 1, 2, first=1) if size == 2 else weights_picking(protocol, 1, odd)
        vacuum_cost = mp.fdot(single, label_law(protocol, 0))
        assert_rounded_from(decoy.vacuum, vacuum)
        assert_rounded_from(decoy.single, single)
        assert_rounded_from(decoy.single_errors, single_errors)
        assert_rounded_from([decoy.vacuum_cost], [vacuum_cost])
        for photons in range(61):
            law = label_law(protocol, photons)
            assert mp.fdot(vacuum, law) <= (photons == 0) + SLACK
            assert mp.fdot(single, law) - vacuum_cost * (photons == 0) <= (photons == 1) + SLACK
            assert mp.fdot(single_errors, law) >= (photons == 1) - SLACK


def test_an_even_set_would_overcount_single_photons():
    protocol = protocol_of(4)
    assert mp.fdot(weights_picking(protocol, 1, 4), label_law(protocol, 4)) > 0.01


@pytest.mark.parametrize("photons", range(61))
def test_lims_single_photon_bound_holds(photons):
    protocol = protocol_of(3)
    sample = decoy_weights(**protocol).sample([float(share) for share in label_law(protocol, photons)], [0, 0, 0])
    bound = single_photons_lim(sample, lambda weights, counts, exponent: np.dot(weights, counts), 0.0)
    assert bound <= (photons == 1) + 1e-12
    assert photons != 1 or bound > 0.99
