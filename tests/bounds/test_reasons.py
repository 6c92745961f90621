"""A block without key names the cause that its link really has."""

import re

import numpy as np
import pytest

from tests.bounds.links import ONE_DECOY, counts, judged, record
from tests.support import PROTOCOL

BRIGHT = PROTOCOL | {"intensities": [5, 2, 0]}
CAUSES = {
    "short": ({"sifted": 1e3}, "Too short a block: 1,000 sifted bits and 300 test detections"),
    "tiny": ({"sifted": 10}, "Too short a block"),
    "untested": ({"sifted": 1e7, "tested": 0}, "Too few test detections: 0 for 10,000,000"),
    "little tested": ({"sifted": 1e7, "tested": 300}, "Too few test detections: 300 for 10,000,000"),
    "no key bits": ({"sifted": 0, "tested": 500}, "No key-basis detections"),
    "nothing": ({"sifted": 0}, "No key-basis detections"),
    "noisy and long": ({"sifted": 1e12, "error_rate": 0.08}, "Too many errors: 8.0"),
    "noisy and short": ({"sifted": 1e5, "error_rate": 0.09}, "Too many errors"),
    "noisy, one decoy": ({"sifted": 1e6, "error_rate": 0.09, "protocol": ONE_DECOY}, "Too many errors"),
    "inverted": ({"sifted": 1e6, "error_rate": 0.99}, "Too many errors.* may be swapped"),
    "dark": ({"sifted": 1e7, "dark": 3e-3}, "Too many errors.* Dark counts"),
    "split": ({"sifted": 1e6, "singles": 0}, "Too few single photons"),
    "split, one decoy": ({"sifted": 1e6, "singles": 0, "protocol": ONE_DECOY}, "Too few single photons"),
    "bright": ({"sifted": 1e12, "protocol": BRIGHT}, "Too few single photons"),
    "close": ({"sifted": 1e7, "protocol": PROTOCOL | {"intensities": [0.5, 0.49, 0.48]}}, "Too short.* close together"),
}


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["mcdiarmid", "kl", "renyi"])
@pytest.mark.parametrize("name", CAUSES)
@pytest.mark.exhaustive
def test_the_reason_names_the_cause(name, bound):
    link, reason = CAUSES[name]
    rng = np.random.default_rng(1)
    for _ in range(10):
        result = judged(record(**link, rng=rng), link.get("protocol", PROTOCOL), bound=bound)
        assert (result.status, result.privacy_amplification) == ("no_key", None)
        assert re.match(reason, result.reason)


def test_errors_in_the_test_basis_alone_are_shown_beside_the_keys():
    reason = judged({"X": counts(1e8), "Z": counts(1e7, error_rate=0.25)}).reason
    assert re.match(r"Too many errors: 1\.0\d% in the key basis .* 25\.0\d% in the test basis", reason)
    assert reason.endswith("A longer block will not help at these rates.")


def test_wasteful_error_correction_is_not_blamed_on_errors():
    assert judged(record(1e6) | {"leaked_bits": 700_000}).reason.startswith("Too much leakage")
    assert judged(record(1e6), ec_efficiency=10).reason.startswith("Too much leakage")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_good_link_is_never_told_that_longer_blocks_are_useless():
    rng = np.random.default_rng(1)
    for _ in range(200):
        sifted = 10 ** rng.uniform(0.5, 6)
        result = judged(record(sifted, 1 + sifted * 10 ** rng.uniform(-3, 0), error_rate=0.02, rng=rng))
        assert result.status == "key" or result.reason.startswith(("Too short", "Too few test"))


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["mcdiarmid", "kl", "renyi"])
@pytest.mark.parametrize(("sifted", "tested"), [(1e3, 300), (2e3, 1e3), (3e3, 150), (1e5, 300), (1e7, 500)])
def test_the_block_length_that_a_reason_suggests_is_right_within_a_fifth(sifted, tested, bound):
    block = record(sifted, tested, dark=3e-5, error_rate=0.02)
    reason = judged(block, bound=bound).reason
    factor = float(re.search(r"a block ([\d,.]+) times as long", reason)[1].replace(",", ""))

    def longer(times):
        scaled = {b: {name: [round(times * n) for n in row] for name, row in block[b].items()} for b in "XZ"}
        return judged(scaled, bound=bound, on_inconsistent="warn").status  # an error count of 0 stays 0

    assert (longer(factor / 1.22), longer(factor * 1.02)) == ("no_key", "key")  # 2% for rounding the counts


def test_a_short_block_with_doubtful_rates_is_promised_nothing():
    assert "That may not be enough" in judged(record(3e3, error_rate=0.08)).reason


def test_only_the_default_mentions_kl_and_only_for_want_of_statistics():
    assert 'bound = "kl"' in judged(record(1e3)).reason
    assert 'bound = "kl"' in judged(record(1e7, 1e3)).reason
    assert "kl" not in judged(record(1e3), bound="kl").reason
    assert "kl" not in judged(record(1e7, error_rate=0.2)).reason


@pytest.mark.parametrize("bound", ["chau2018", "chau2018-hoeffding", "lim2014"])
def test_a_gaussian_step_without_errors_is_undefined(bound):
    result = judged(record(1e7, error_rate=0, dark=1e-15), bound=bound)
    assert result.status == "no_key"
    assert f"The sampling step of {bound} is undefined for 0 errors" in result.reason
