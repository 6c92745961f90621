"""The checker against certificates from a separate solver, whole and broken."""

import math
from itertools import product

import pytest

from qkdpost import secure_length
from qkdpost.core.receivers import priors
from qkdpost.core.receivers.checker import check_bet, proved_bits
from qkdpost.core.renyi.bound import labels_of
from qkdpost.core.renyi.certificate import Flaw, InvalidCertificate
from qkdpost.core.renyi.checker import fixed_costs, what_is_left
from qkdpost.core.renyi.priors import SIZES
from tests.receivers.cases import VECTORS, case, each_vector


def length(bound, counts, certificate):
    """With the certificate's prior taken as given, since it comes from another grid."""
    bits = proved_bits(bound.devices, certificate, bound.seen(counts), bound.eps_sec, lambda bet: bet.prior)
    costs = counts.reported_bits + fixed_costs(labels_of(counts.key, counts.test), bound.eps_cor)
    return what_is_left(bits, costs, sum(counts.key[0]))


@each_vector
def test_a_reference_certificate_proves_its_length(vector):
    assert abs(length(*case(vector)) - vector["secure_length"]) <= 1


@each_vector
def test_our_own_designs_come_near_a_bet_that_was_fitted_to_the_counts(vector):
    result = secure_length(vector["record"], vector["config"])
    assert max(vector["at_least"], 0.99 * vector["secure_length"]) <= result.secure_length
    assert result.secure_length <= 1.005 * vector["secure_length"]


def raised(name, setting, by):
    """A change that adds a share of the order to one weight of some vectors."""

    def change(bet):
        vectors = {one: list(getattr(bet.weights, one)) for one in name.split()}
        for vector in vectors.values():
            vector[setting] += by * bet.order
        return bet._replace(weights=bet.weights._replace(**{one: tuple(x) for one, x in vectors.items()}))

    return change


def scaled(names, factor):
    def change(bet):
        vectors = {name: tuple(factor * x for x in getattr(bet.weights, name)) for name in names.split()}
        return bet._replace(weights=bet.weights._replace(**vectors))

    return change


def weights(**vectors):
    return lambda bet: bet._replace(weights=bet.weights._replace(**vectors))


KEY = "key_right key_wrong"
BROKEN = [
    ("passive, equal", lambda bet: bet._replace(order=0.0), Flaw.ORDER),
    ("passive, equal", lambda bet: bet._replace(order=0.51), Flaw.ORDER),
    ("passive, equal", lambda bet: bet._replace(order=math.nan), Flaw.ORDER),
    ("passive, equal", lambda bet: bet._replace(phase=1.0), Flaw.PHASE),
    ("passive, equal", weights(key_cross=()), Flaw.NUMBER_OF_WEIGHTS),
    ("passive, equal", weights(key_plus=(0.0,) * 3), Flaw.NUMBER_OF_WEIGHTS),
    ("active, equal", weights(key_cross=(0.0, 0.1, 0.0)), Flaw.NUMBER_OF_WEIGHTS),
    ("three states, active", weights(key_minus=()), Flaw.NUMBER_OF_WEIGHTS),
    ("passive, equal", weights(test_cross=(-1.0, 0.0, 0.0)), Flaw.WEIGHT),
    ("passive, equal", weights(test_cross=(math.nan, 0.0, 0.0)), Flaw.WEIGHT),
    ("passive, equal", raised("key_wrong", 0, -0.1), Flaw.UNEQUAL_KEY_WEIGHTS),
    ("passive, equal", raised(KEY, 0, 1e-3), Flaw.KEY_MANY_PHOTONS),
    ("passive, equal", raised("key_cross", 0, 0.1), Flaw.KEY_MANY_PHOTONS),
    ("three states, active", raised("key_plus", 0, 0.1), Flaw.KEY_MANY_PHOTONS),
    ("three states, active", raised("key_minus", 0, 0.1), Flaw.KEY_MANY_PHOTONS),
    ("passive, equal", raised("test_right", 0, 1e-2), Flaw.TEST_MANY_PHOTONS),
    ("passive, equal", weights(test_wrong=(1e-9, 0.0, 0.0)), Flaw.TEST_MANY_PHOTONS),
    ("passive, equal", weights(test_cross=(1e-9, 0.0, 0.0)), Flaw.TEST_MANY_PHOTONS),
    ("active, equal", raised("test_wrong", 2, 1000), Flaw.NO_PHOTON_ENTERS),
    ("passive, equal", raised("test_wrong", 2, 1000), Flaw.NO_PHOTON_ENTERS),
    ("active, 5% mismatch", lambda bet: bet._replace(order=bet.order * 0.999), Flaw.ONE_PHOTON_ENTERS),
    ("active, 5% mismatch", lambda bet: bet._replace(phase=bet.phase * 0.99), Flaw.ONE_PHOTON_ENTERS),
    ("active, 5% mismatch", lambda bet: bet._replace(phase=bet.phase * 1.01), Flaw.ONE_PHOTON_ENTERS),
    ("passive, tolerances", lambda bet: bet._replace(order=bet.order * 0.999), Flaw.ONE_PHOTON_ENTERS),
    ("passive, tolerances", lambda bet: bet._replace(phase=bet.phase * 0.99), Flaw.ONE_PHOTON_ENTERS),
    ("passive, one decoy", lambda bet: bet._replace(phase=bet.phase * 1.01), Flaw.ONE_PHOTON_ENTERS),
    ("three states, active", raised("key_plus", 1, 0.1), Flaw.NO_PHOTON_ENTERS),
    ("three states, active", lambda bet: bet._replace(phase=bet.phase * 1.01), Flaw.ONE_PHOTON_ENTERS),
    ("three states, active", scaled("test_wrong", 0.99), Flaw.NO_PHOTON_ENTERS),
    ("three states, active", lambda bet: bet._replace(phase=bet.phase * 0.99), Flaw.ONE_PHOTON_ENTERS),
    ("passive, 90:10", scaled("key_cross test_cross", 0.99), Flaw.MANY_PHOTONS_ENTER),
    ("three states, passive", scaled("key_cross", 0.99), Flaw.MANY_PHOTONS_ENTER),
]


@pytest.mark.parametrize(("name", "change", "flaw"), BROKEN)
def test_a_bet_that_breaks_one_condition_is_refused(name, change, flaw):
    bound, _, certificate = case(VECTORS[name])
    check_bet(bound.devices, certificate.main)
    with pytest.raises(InvalidCertificate) as refusal:
        check_bet(bound.devices, change(certificate.main))
    assert refusal.value.flaw == flaw


@pytest.mark.parametrize(
    "change",
    [
        {"key_share": 0.81},
        {"key_share": 0.79},
        {"key_share_tolerance": 0.011},
        {"efficiency_tolerance": 0.011},
        {"efficiencies": {"X": [0.78, 0.73], "Z": [0.8, 0.7]}},
        {"efficiencies": {"X": [0.78, 0.74], "Z": [0.8, 0.69]}},
        {"dark_counts": {"X": [1e-6, 2e-4], "Z": [1.5e-6, 1e-6]}},
    ],
    ids=str,
)
def test_a_bet_does_not_hold_for_a_worse_receiver(change):
    vector = VECTORS["passive, tolerances"]
    worse = vector | {"config": vector["config"] | {"receiver": vector["config"]["receiver"] | change}}
    with pytest.raises(InvalidCertificate):
        length(*case(worse))


def test_a_prior_or_tolerances_that_are_not_the_true_ones_are_refused():
    bound, counts, certificate = case(VECTORS["passive, equal"])
    index, seen = (10, 12, 0, 2, 0, 0, 7), bound.seen(counts)
    sound = certificate._replace(main=certificate.main._replace(design=index, prior=priors.prior(index)))
    assert proved_bits(bound.devices, sound, seen, 1e-10) > 0
    for broken, flaw in (
        (sound._replace(main=sound.main._replace(prior=1.01 * sound.main.prior)), Flaw.PRIOR),
        (sound._replace(main=sound.main._replace(design=index[:5], prior=0.0)), Flaw.PRIOR),
        (sound._replace(power_tolerance=0.1), Flaw.TOLERANCES),
    ):
        with pytest.raises(InvalidCertificate) as refusal:
            proved_bits(bound.devices, broken, seen, 1e-10)
        assert refusal.value.flaw == flaw


def test_a_total_of_cross_clicks_pays_the_worst_weight_for_each():
    bound, counts, certificate = case(VECTORS["passive, 90:10"])
    total, x = sum(counts.further.key_cross + counts.further.test_cross), certificate.main.weights
    worst = [*x.key_cross, *x.test_cross].index(min(x.key_cross + x.test_cross))
    placed = [total * (place == worst) for place in range(6)]
    pooled = counts.further._replace(key_cross=None, test_cross=None, cross_total=total)
    at_worst = counts.further._replace(key_cross=placed[:3], test_cross=placed[3:])
    lengths = [length(bound, counts._replace(further=further), certificate) for further in (pooled, at_worst)]
    assert lengths[0] == lengths[1] < length(bound, counts, certificate)


def test_the_priors_sum_to_at_most_1():
    others = [(0, *index, 0) for index in product(*priors.TABLES[1:])]
    share = sum(map(priors.prior, others)) / priors.prior((0, 24, 0, 0, 0, 0, 0))
    rest = [(size, 24, 0, 0, 0, 0, rung) for size in range(-2, max(SIZES) + 3) for rung in range(-2, 500)]
    assert 0.85 < share * sum(map(priors.prior, rest)) <= 1
