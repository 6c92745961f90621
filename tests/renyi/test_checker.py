"""The checker against reference certificates, and against certificates that break one condition each."""

import math
from contextlib import contextmanager
from itertools import product

import pytest

from qkdpost import Config, secure_length
from qkdpost.core.renyi import checker, priors
from qkdpost.core.renyi.certificate import Bet, InvalidCertificate, Labels, Weights
from qkdpost.core.renyi.checker import check_bet, proved_bits
from qkdpost.explain.findings import FLAWS
from tests.renyi.cases import VECTORS, case, each_vector, source_of
from tests.support import PROTOCOL


@contextmanager
def refused_as(complaint):
    with pytest.raises(InvalidCertificate) as refusal:
        yield
    assert complaint in FLAWS[refusal.value.flaw]


def as_given(bet):
    """The reference certificates come from another grid."""
    return bet.prior


@pytest.mark.parametrize("vector", [v for v in VECTORS if v["certificate"]], ids=lambda vector: vector["name"])
def test_each_reference_certificate_proves_its_length(vector):
    config, source, counts, certificate = case(vector["name"])
    bits = proved_bits(source, certificate, counts, config.security.eps_sec, as_given)
    costs = vector["record"]["leaked_bits"] + checker.fixed_costs(counts, config.security.eps_cor)
    assert 0 <= vector["secure_length"] - checker.secure_length(bits, costs, certificate, counts) <= 1


@pytest.mark.slow
@each_vector
def test_our_own_designs_reach_the_reference(vector):
    result = secure_length(vector["record"], Config.parse(vector["config"]))
    assert result.secure_length >= vector["at_least"]
    assert result.status == ("key" if vector["at_least"] else "no_key")
    assert result.secure_length <= result.estimates.single_photon_bits <= result.sifted_length


def bet(key=(0, 0, 0), right=(0, 0, 0), wrong=(0, 0, 0), key_wrong=None, **terms):
    weights = Weights(key_right=key, key_wrong=key_wrong or key, test_right=right, test_wrong=wrong)
    return Bet(**{"design": (), "prior": 1, "order": 0, "phase": 0.5, "odds": 1} | terms, weights=weights)


LOSES = (-0.5, -0.5, -0.5)
BROKEN = {
    "order is not": [bet(LOSES, order=0.51), bet(LOSES, order=-0.01)],
    "phase is not": [bet(phase=0), bet(phase=1)],
    "odds are not": [bet(odds=0), bet(odds=-1), bet(odds=1e200)],
    "weight for each": [bet((0, 0)), bet(wrong=(0, 0, 0, 0))],
    "not above −1": [bet((-1, 0, 0)), bet(wrong=(0, 0, -1.5))],
    "right and wrong key bits differently": [bet(LOSES, key_wrong=(-0.6, -0.5, -0.5))],
    "vacuum in the key basis": [bet((-0.01, -0.01, 0.1))],
    "vacuum in the test basis": [bet(right=(-0.01, -0.01, 0.1)), bet(wrong=(-0.01, -0.01, 0.1))],
    "many photons in the key basis": [
        bet((-0.01, 0.2, -0.9), LOSES, LOSES),  # two photons
        bet((1e-7, -0.5, 0)),  # only from 13 photons on
    ],
    "many photons in the test basis": [bet(LOSES, right=(-0.01, 0.2, -0.9)), bet(wrong=(1e-7, -0.5, 0))],
    "single photons": [
        bet((-0.01, 0.1, -0.5)),
        bet(right=(-0.01, 0.1, -0.5)),
        bet(wrong=(-0.01, 0.1, -0.5)),
        bet(right=LOSES, order=0.1, phase=0.1),  # nothing pays for a phase error
        bet(wrong=LOSES, order=0.1, phase=0.9),
    ],
}


@pytest.mark.parametrize(("complaint", "broken"), [(text, one) for text, bets in BROKEN.items() for one in bets])
def test_each_condition_refuses_a_bet_that_breaks_it(complaint, broken):
    source = source_of(PROTOCOL)
    check_bet(source, bet())
    check_bet(source, bet(LOSES, LOSES, LOSES, order=0.1, phase=0.1))
    with refused_as(complaint):
        check_bet(source, broken)


def test_brightness_and_not_the_configs_order_decides_the_partial_sums():
    source = source_of({"intensities": [0.15, 0.5, 0.001], "probabilities": [0.28, 0.6, 0.12]})
    with refused_as("many photons"):
        check_bet(source, bet((-0.5, 1e-7, 0)))
    check_bet(source, bet((1e-7, -0.5, 0)))


def test_vacuum_gives_key_only_where_it_is_allowed():
    on_vacuum = bet((-1e-3, -1e-3, 0.3), LOSES, LOSES, order=0.1)
    check_bet(source_of(PROTOCOL, vacuum_key=True), on_vacuum)
    with refused_as("vacuum in the key basis"):
        check_bet(source_of(PROTOCOL), on_vacuum)
    assert not source_of({"intensities": [0.5, 0.1], "probabilities": [0.5, 0.5]}, vacuum_key=True).vacuum_key


@pytest.mark.parametrize("name", ["table1 1e5", "one decoy 1e+08 pulses 10 dB", "fibre, both", "four intensities"])
def test_no_change_to_a_reference_bet_proves_clearly_more(name):
    """The reference is within 3% of the best bet that there is."""
    config, source, counts, certificate = case(name)
    main, eps_sec = certificate.main, config.security.eps_sec
    best = proved_bits(source, certificate, counts, eps_sec, as_given)
    changes = [{term: getattr(main, term) * factor} for term in ("order", "phase", "odds") for factor in (0.7, 1.4)]
    groups = [["key_right"], ["key_wrong"]] if source.size == 2 else [["key_right", "key_wrong"]]
    for names, j in product([*groups, ["test_right"], ["test_wrong"]], range(source.size)):
        old = getattr(main.weights, names[0])
        raised = (*old[:j], old[j] + abs(old[j]) + main.order, *old[j + 1 :])
        changes.append({"weights": main.weights._replace(**dict.fromkeys(names, raised))})
    refused = 0
    for change in changes:
        changed = certificate._replace(**{"main": main._replace(**change)})
        try:
            assert proved_bits(source, changed, counts, eps_sec, as_given) < 1.03 * best
        except InvalidCertificate:
            refused += 1
    assert refused >= len(changes) - 5


def test_a_certificate_is_held_to_its_settings_and_its_counts():
    config, source, counts, good = case("fibre, both")
    least, most = good.odds_range
    exact = case("fibre, exact").certificate
    for complaint, change in [
        ("other tolerances", {"power_tolerance": 0.04}),
        ("other tolerances", {"ranges": exact.ranges}),
        ("gains on", {"main": exact.main}),
        ("gains on", {"high": exact.high}),
        ("gains on", {"low": exact.low}),
        ("higher odds", {"odds_range": (least, most * 0.98)}),
        ("lower odds", {"odds_range": (least * 1.02, most)}),
        ("no bet to rule out", {"low": None}),
        ("higher odds", {"high": good.low}),
        ("lower odds", {"low": good.high}),
        ("not positive", {"odds_range": (-1, most)}),
        ("not positive", {"odds_range": (0, 0)}),
        ("has no order", {"main": good.high}),
        ("has an order", {"high": good.main}),
        ("has an order", {"low": good.main}),
        ("stakes more", {"odds_range": (least, most * 100)}),
    ]:
        with refused_as(complaint):
            proved_bits(source, good._replace(**change), counts, config.security.eps_sec, as_given)


def test_a_prior_comes_from_the_design_and_is_not_taken_on_trust():
    _, source, counts, _ = case("fibre, exact")
    vector = next(vector for vector in VECTORS if vector["name"] == "fibre, exact")
    good = secure_length(vector["record"], Config.parse(vector["config"])).certificate.plain()
    assert proved_bits(source, good, counts, 1e-10) > 0
    for role in ("main", "high", "low"):
        own = getattr(good, role)
        swapped = own.design[:4] if role == "main" else (*own.design, 0)
        for change in (
            {"prior": 2 * own.prior},
            {"design": (3, *own.design[1:])},
            {"design": (-1, *own.design[1:]), "prior": 0},
            {"design": (*own.design[:-1], 10**400)},
            {"design": swapped, "prior": priors.prior(swapped)},
        ):
            with refused_as("prior"):
                proved_bits(source, good._replace(**{role: own._replace(**change)}), counts, 1e-10)


def test_contradictory_figures_leave_no_length():
    _, _, counts, certificate = case("fibre, exact")
    assert checker.secure_length(1000.5, 100, certificate, counts) == 900
    assert checker.secure_length(1000.5, 100, certificate._replace(**{"odds_range": (2, 1)}), counts) == 0
    assert checker.secure_length(1000.5, 100, certificate, Labels([1000], [1000])) == 0


@pytest.mark.slow
def test_each_familys_priors_sum_to_at_most_1():
    tables = priors.SIZES, priors.ODDS, priors.BACKGROUNDS, priors.SATURATIONS
    shapes = [(dark, curve) for dark in range(-1, 10) for curve in range(-9, 10)]
    links = [(size, odds, *shape) for size in range(-1, 48) for odds in range(-42, 83) for shape in shapes[::31]]
    assert all(
        bool(priors.prior(link)) == all(i in table for i, table in zip(link, tables, strict=True)) for link in links
    )
    assert 0.9 < math.prod(math.fsum(table.values()) for table in tables) <= 1
    assert priors.prior((5, 3, 2, 1)) == pytest.approx(
        math.prod(t[i] for t, i in zip(tables, (5, 3, 2, 1), strict=True))
    )
    # Main shares out each link's prior. Its ladder depends only on the test detections, so these links cover all.
    for link in [(size, odds, 0, 0) for size in range(20) for odds in (0, 1)] + [(0, 80, 0, 0), (45, -40, 0, 0)]:
        total = math.fsum(priors.prior((*link, rung)) for rung in range(-2, 4000))
        assert 0.9 < total / priors.prior(link) <= 1
        assert priors.prior((*link, 4000)) == 0
