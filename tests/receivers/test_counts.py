"""Honest links get their key, and counts that contradict the receiver get none."""

import math

import numpy as np
import pytest

from benchmarks.receivers import honest_link
from qkdpost import Config, secure_length
from tests.receivers.cases import as_ideal, link
from tests.receivers.optics import ACTIVE, PASSIVE, PROTOCOL, TOLERANCES, Optics, honest

THREE = {"states": 3}


def changed(record, basis, **fields):
    return record | {basis: {name: row for name, row in (record[basis] | fields).items() if row is not None}}


def without(record, label):
    return changed(changed(record, "X", **{label: None}), "Z", **{label: None})


def refusal(record, config):
    result = secure_length(record, config)
    assert (result.status, result.secure_length) == ("inconsistent", 0)
    return result.reason_code, result.reason


@pytest.mark.slow
def test_honest_links_at_the_edges_of_their_tolerances_are_not_refused():
    rng = np.random.default_rng(1)
    results = [secure_length(*honest_link(rng)) for _ in range(16)]
    assert [result.reason for result in results if result.status == "inconsistent"] == []
    assert sum(result.status == "key" for result in results) > 8


@pytest.mark.parametrize(
    ("receiver", "least", "most"),
    [
        (ACTIVE | {"efficiencies": 0.8, "dark_counts": 1e-6}, 1.0, 1.03),
        (PASSIVE | {"efficiencies": 0.8, "dark_counts": 1e-6}, 0.99, 1.03),
        (ACTIVE, 0.93, 0.96),
        (PASSIVE, 0.91, 0.94),
    ],
)
def test_a_real_receiver_costs_little(receiver, least, most):
    config = link(receiver)
    record = honest(config, 1e8)
    assert (
        least
        < secure_length(record, config).secure_length / secure_length(record, as_ideal(config)).secure_length
        < most
    )


def test_a_detector_at_a_tenth_of_its_partner_gives_no_key_and_the_reason_says_so():
    config = link(ACTIVE | {"efficiencies": [0.8, 0.08]})
    result = secure_length(honest(config), config)
    assert (result.status, result.reason_code) == ("no_key", "imperfect_receiver")
    assert "10% of its measurements trusted" in result.reason


@pytest.mark.parametrize("receiver", [ACTIVE, PASSIVE | TOLERANCES], ids=["active", "passive"])
@pytest.mark.parametrize("loss_db", [10, 30])
@pytest.mark.parametrize("wrong", [0.72, 0.86])
def test_a_wrong_share_of_either_side_gives_no_key(receiver, loss_db, wrong):
    record = without(honest(link(receiver), loss_db=loss_db), "sent")
    for config in (link(receiver | {"key_share": wrong}), link(receiver, {"sender_key_probability": wrong})):
        code, reason = refusal(record, config)
        assert code == "other_basis_odds"
        assert "key_share" in reason


def test_pulses_sent_show_a_senders_share_that_is_only_a_little_wrong():
    record = honest(link())
    code, reason = refusal(record, link(protocol={"sender_key_probability": 0.79}))
    assert code == "other_sender_odds"
    assert "has 0.8 of the pulses sent" in reason


@pytest.mark.parametrize("sent", [True, False])
def test_cross_clicks_that_are_missing_or_far_too_few_give_no_key(sent):
    config = link(security={"on_inconsistent": "warn"})
    record = honest(config, 1e8) if sent else without(honest(config, 1e8), "sent")
    assert secure_length(record, config).status == "key"
    assert refusal(without(record, "cross_clicks"), config)[0] == "no_cross_clicks"
    assert refusal(changed(record, "Z", cross_clicks=None), config)[0] == "no_cross_clicks"
    fewer = {basis: own | {"cross_clicks": [n // 10 for n in own["cross_clicks"]]} for basis, own in record.items()}
    assert refusal(fewer, config)[0] == "few_cross_clicks"
    assert refusal(changed(record, "Z", cross_clicks=[0, 0, 0]), config)[0] == "few_cross_clicks_of_one_basis"


def test_no_cross_clicks_at_all_give_no_key_where_nothing_can_vouch_for_that():
    config = link(PASSIVE | {"dark_counts": 0})
    record = without(honest(config), "sent")
    assert secure_length(record, config).status == "key"
    none = {basis: own | {"cross_clicks": [0, 0, 0]} for basis, own in record.items()}
    assert refusal(none, config)[0] == "unchecked_cross_clicks"


def test_a_switch_that_is_a_little_off_is_found_although_the_detectors_differ():
    receiver = ACTIVE | {"efficiency_tolerance": 0.01}
    assert refusal(honest(link(receiver)), link(receiver | {"key_share": 0.82}))[0] == "other_basis_odds"


def test_cross_clicks_in_another_order_or_behind_a_switch_give_no_key():
    record = honest(link(), 1e8)
    assert (
        refusal(changed(record, "X", cross_clicks=record["X"]["cross_clicks"][::-1]), link())[0]
        == "unexplained_cross_clicks"
    )
    assert refusal(record, link(PASSIVE | {"choice": "active"}))[0] == "cross_clicks_without_splitter"


def test_a_total_of_cross_clicks_gives_nearly_the_same_key():
    config = link()
    record = honest(config, 1e8)
    total = sum(record["X"]["cross_clicks"] + record["Z"]["cross_clicks"])
    pooled = secure_length(changed(without(record, "cross_clicks"), "X", cross_total=total), config)
    assert 0.98 < pooled.secure_length / secure_length(record, config).secure_length < 1
    assert (
        refusal(changed(without(record, "cross_clicks"), "X", cross_total=total // 5), config)[0] == "few_cross_clicks"
    )


@pytest.mark.parametrize("receiver", [ACTIVE | {"efficiencies": [0.8, 0.7]}, PASSIVE], ids=["active", "passive"])
def test_three_states_need_their_mismatched_counts_whole_and_in_order(receiver):
    config = link(receiver, THREE)
    record = honest(config, 1e9)
    plus, minus = record["X"]["plus_clicks"], record["X"]["minus_clicks"]
    assert secure_length(record, config).status == "key"
    code, reason = refusal(changed(record, "X", minus_clicks=None), config)
    assert code == "no_mismatched_clicks"
    assert "time-bin receiver with one test detector" in reason
    assert refusal(changed(record, "X", minus_clicks=[0, 0, 0]), config)[0] == "other_mismatched_clicks"
    assert refusal(changed(record, "X", plus_clicks=minus, minus_clicks=plus), config)[0] == "few_plus_clicks"


@pytest.mark.parametrize("bound", ["mcdiarmid", "renyi", "receiver"])
@pytest.mark.parametrize(("share", "cost"), [(0.001, 0.012), (0.01, 0.091)])
def test_followed_detections_are_charged_under_every_bound(bound, share, cost):
    config = link(ACTIVE) if bound == "receiver" else as_ideal(link(ACTIVE), bound)
    record = honest(link(ACTIVE))
    sifted = sum(record["X"]["detections"])
    followed = round(share * sifted)
    charge = math.log2(sifted) / 2 + 1 + followed
    charge += sum(count * math.log2(sifted / count) for count in (followed, sifted - followed))
    free, paid = secure_length(record, config), secure_length(changed(record, "X", followed=followed), config)
    assert free.secure_length - paid.secure_length == pytest.approx(charge, abs=1)
    assert paid.budget.dead_time == math.ceil(charge) == pytest.approx(cost * sifted, rel=0.04)
    assert any("proved only for" in warning for warning in paid.warnings) == (bound == "mcdiarmid")
    assert sum(dict(paid.budget).values()) == sifted


def test_a_hold_off_that_costs_all_the_key_is_named():
    record = honest(link(ACTIVE))
    result = secure_length(changed(record, "X", followed=10**6), link(ACTIVE))
    assert (result.status, result.reason_code) == ("no_key", "dead_time")
    assert refusal(changed(record, "Z", followed=5), link(ACTIVE))[0] == "followed_in_test_basis"


def about_the_receiver(record, protocol=()):
    config = Config.parse({"protocol": PROTOCOL | {"sender_key_probability": None} | dict(protocol)})
    return [warning for warning in secure_length(record, config).warnings if "[receiver]" in warning]


def test_without_a_receiver_only_counts_that_contradict_an_ideal_one_get_a_warning():
    def of(receiver, sifted=1e7):
        return honest(link(ACTIVE | {"efficiencies": 0.8} | receiver), sifted, rng=np.random.default_rng(1))

    assert about_the_receiver(of({})) == about_the_receiver(of({}, 1e3)) == []
    assert about_the_receiver(of({"key_share": 0.5})) == []
    assert about_the_receiver(of({"key_share": 0.7}), {"receiver_key_probability": 0.7}) == []
    (unstated,) = about_the_receiver(of({"key_share": 0.7}))
    assert "receiver_key_probability instead" in unstated
    unequal = of({"efficiencies": {"X": [0.8, 0.8], "Z": [0.64, 0.64]}})
    assert "gain is about 1.2 times" in about_the_receiver(unequal, {"receiver_key_probability": 0.8})[0]
    stated = {"receiver_key_probability": 0.8, "sender_key_probability": 0.8}
    assert "gain is about 1.2 times" in about_the_receiver(without(unequal, "sent"), stated)[0]
    assert "cross clicks" in about_the_receiver(honest(link(PASSIVE | {"efficiencies": 0.8})))[0]


def test_the_bases_may_change_places_and_the_intensities_their_order():
    config = link(PASSIVE | TOLERANCES, THREE)
    record = honest(config, 1e9, optics=Optics.of(config.receiver, lambda: 1))
    swapped = {other: {name: row[::-1] for name, row in record[own].items()} for own, other in ("XZ", "ZX")}
    tables = {name: {"X": PASSIVE[name]["Z"], "Z": PASSIVE[name]["X"]} for name in ("efficiencies", "dark_counts")}
    backwards = {name: PROTOCOL[name][::-1] for name in ("intensities", "probabilities")}
    mirrored = link(PASSIVE | TOLERANCES | tables, THREE | backwards | {"key_basis": "Z"})
    length = secure_length(record, config).secure_length
    assert secure_length(swapped, mirrored).secure_length == pytest.approx(length, rel=1e-4)
    assert length > 0
