"""An adversary fixes each detection's photon number and error. Only the intensity labels are left to chance."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from qkdpost.bounds import FORMULAS
from qkdpost.core.decoy import decoy_weights
from qkdpost.core.leakage import entropy
from qkdpost.core.length import estimate
from qkdpost.model import Security
from tests.bounds.links import protocol_of
from tests.bounds.oracles import label_law

TRIALS, EPS_SEC = 400, 0.6
ATTACKS = {  # detections and errors with 0, 1, 2, … photons; a vacuum detection errs at random
    "photon-number splitting": ([20, 2000, 30_000, 5000, 600], [500, 0, 0, 0]),
    "no single photons": ([0, 0, 40_000, 0, 0], [0, 0, 0, 0]),
    "intercept-resend": ([100, 40_000, 8000, 0, 0], [10_000, 0, 0, 0]),
    "heavy dark counts": ([30_000, 10_000, 1000, 0, 0], [300, 0, 0, 0]),
}


def failures(formula, size, attack):
    """How many trials overstate each basis's single photons, understate their errors, and overstate the secret bits."""
    rng = np.random.default_rng(size)
    protocol, (detections, errors) = protocol_of(size), ATTACKS[attack]
    decoy, security = decoy_weights(**protocol), Security(eps_sec=EPS_SEC)
    laws = np.array([label_law(protocol, photons) for photons in range(len(detections))], float)

    def sample():
        wrong = np.array([rng.binomial(detections[0], 0.5), *errors])
        labelled = [rng.multinomial(part, laws).sum(axis=0) for part in (wrong, detections - wrong)]
        return decoy.sample(sum(labelled).tolist(), labelled[0].tolist())

    trials = [estimate(formula, security.plain(), sample(), sample(), EPS_SEC) for _ in range(TRIALS)]
    return [
        sum(bounds.single_photon_bits > detections[1] for bounds in trials),
        sum(bounds.single_photon_test_bits > detections[1] for bounds in trials),
        sum(bounds.single_photon_test_errors < errors[0] for bounds in trials),
        sum(
            bounds.secret_bits > detections[0] + detections[1] * (1 - entropy(bounds.phase_error)) for bounds in trials
        ),
    ]


def keeps_its_word(formula, size, attack):
    """With one decoy, a bound on single photons rests on three statements."""
    stated = np.array([3, 3, 1, 3] if size == 2 else [1, 1, 1, 2]) * EPS_SEC / formula.failure_events(size)
    return (failures(formula, size, attack) <= binom.ppf(0.999, TRIALS, stated)).all()


@pytest.mark.slow
@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("size", [2, 3, 4, 5])
@pytest.mark.parametrize("bound", ["mcdiarmid", "kl"])
def test_the_bounds_fail_no_more_often_than_stated(bound, size, attack):
    assert keeps_its_word(FORMULAS[bound], size, attack)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4, 5])
@pytest.mark.parametrize("bound", ["mcdiarmid", "kl"])
def test_an_overconfident_bound_is_caught(bound, size):
    honest = FORMULAS[bound]

    def tenth_of_the_margin(weights, counts, exponent):
        return 0.9 * math.fsum(np.multiply(weights, counts)) + 0.1 * honest.low(weights, counts, exponent)

    assert not keeps_its_word(replace(honest, low=tenth_of_the_margin), size, "intercept-resend")
