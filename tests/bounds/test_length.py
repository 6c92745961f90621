"""What holds for every block, and each bound's warnings and refusals."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from qkdpost import Config, ConfigError, Result
from qkdpost.bounds import FORMULAS, Judge
from qkdpost.core.leakage import entropy
from tests.bounds.links import ONE_DECOY, judged, protocol_of, record
from tests.support import PROTOCOL

OWN = ["mcdiarmid", "kl"]


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@st.composite
def extreme_blocks(draw):
    """Any settings that a config accepts, with any counts up to totals of 1e19."""
    bound = draw(st.sampled_from([*OWN, *OWN, *FORMULAS]))
    size = draw(st.sampled_from(FORMULAS[bound].sizes))

    def row(values):
        return draw(st.lists(values, min_size=size, max_size=size))

    def tally():
        detections = row(st.one_of(st.integers(0, 2), powers(0, 15).map(int), powers(15, 19).map(int)))
        shares = row(st.one_of(st.sampled_from([0, 0.5, 1]), powers(-6, 0)))
        return detections, [min(n, int(n * share)) for n, share in zip(detections, shares, strict=True)]

    dimmest, gaps = draw(st.one_of(st.sampled_from([0, 5e-324, 1e-200]), powers(-9, 0))), row(powers(-8.9, 0))
    weights = row(powers(-10.9, 0))
    protocol = {
        "intensities": [dimmest + sum(gaps[:j]) for j in range(size)],
        "probabilities": [weight / sum(weights) for weight in weights],
    }
    epsilon = draw(st.one_of(st.sampled_from([1e-300, 0.99]), powers(-30, -1)))
    variants = [{"eps_sec": epsilon}, {"kappa": epsilon}, {"eps_sec": epsilon, "accounting": "variable-length"}]
    security = draw(st.sampled_from(variants)) | {
        "bound": bound,
        "on_inconsistent": draw(st.sampled_from(["warn", "refuse"])),
    }
    try:
        config = Config.parse({"protocol": protocol, "security": security})
        return Judge(config.protocol, config.security), tally(), tally()
    except ConfigError:
        return assume(False)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=120)
@given(extreme_blocks(), st.one_of(st.none(), powers(0, 15).map(int)))
def test_any_counts_get_a_finite_verdict(block, leaked_bits):
    judge, key, test = block
    verdict = judge.assess(key, test, leaked_bits or 0, key if leaked_bits is None else None)
    assert 0 <= verdict.length <= sum(key[0]) == sum(verdict.budget.values())
    assert min(verdict.budget.values()) >= 0
    assert all(map(math.isfinite, [*verdict.estimates.values(), verdict.leakage, verdict.eps_sec]))
    assert (verdict.status == "key") == (verdict.length > 0) == (verdict.reason is None)


@st.composite
def honest_blocks(draw):
    bound = draw(st.sampled_from([*OWN, *FORMULAS]))
    protocol = protocol_of(draw(st.sampled_from(FORMULAS[bound].sizes[:4])))
    sifted = draw(powers(3, 15))
    link = {"error_rate": draw(st.floats(0, 0.06)), "dark": draw(powers(-9, -4))}
    return record(sifted, sifted * draw(powers(-2, 0)), protocol, **link), protocol, bound


@pytest.mark.slow
@settings(max_examples=60)
@given(honest_blocks(), st.booleans())
def test_the_length_is_within_the_sifted_length_and_the_budget_sums_to_it(case, leak_free):
    block, protocol, bound = case
    result = judged(
        block | ({"leaked_bits": 0} if leak_free else {}), protocol, bound=bound, allow_low_leakage=leak_free
    )
    assert result.status != "inconsistent"
    assert result.budget.secure == result.secure_length < result.sifted_length
    assert sum(result.budget.model_dump().values()) == result.sifted_length
    assert not result.secure_length or result.budget.error_correction == result.leakage.bits
    assert Result.parse(result.model_dump_json()) == result


@pytest.mark.slow
@settings(max_examples=40)
@given(honest_blocks(), st.data())
def test_the_length_depends_neither_on_the_order_of_intensities_nor_on_the_names_of_bases(case, data):
    block, protocol, bound = case
    order = data.draw(st.permutations(range(len(protocol["intensities"]))))

    def shuffled(rows):
        return {name: [row[j] for j in order] for name, row in rows.items()}

    other = {"Z": shuffled(block["X"]), "X": shuffled(block["Z"])}
    first, second = (
        judged(block, protocol, bound=bound),
        judged(other, shuffled(protocol) | {"key_basis": "Z"}, bound=bound),
    )
    assert (first.secure_length, first.status, first.estimates) == (
        second.secure_length,
        second.status,
        second.estimates,
    )


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("bound", OWN)
def test_worse_counts_or_stricter_settings_never_lengthen_the_key(bound, size):
    protocol = protocol_of(size)

    def length(sifted=1e8, tested=3e7, error_rate=0.01, leaked_bits=10**7, **security):
        block = record(sifted, tested, protocol, error_rate=error_rate) | {"leaked_bits": leaked_bits}
        return judged(block, protocol, bound=bound, allow_low_leakage=True, **security).secure_length

    for name, values in {
        "sifted": [1e9, 1e8, 5e7],
        "tested": [1e9, 1e7, 1e6],
        "error_rate": [0, 0.001, 0.02, 0.05],
        "eps_sec": [0.99, 1e-5, 1e-30, 1e-100],
        "eps_cor": [0.5, 1e-15, 1e-300],
        "accounting": ["lim", "variable-length"],
    }.items():
        lengths = [length(**{name: value}) for value in values]
        assert lengths == sorted(set(lengths), reverse=True), name
    assert length(leaked_bits=10**7 + 1234) == length() - 1234
    assert not any(length(error_rate=rate, leaked_bits=0) for rate in (0.5, 0.7, 0.9, 1))


def test_the_budget_names_the_costs_of_a_long_block():
    budget = judged(record(1e12, dark=1e-12)).budget
    mu, p = np.array(PROTOCOL["intensities"]), np.array(PROTOCOL["probabilities"])
    singles = 1e12 * (p @ (0.02 * mu * np.exp(-mu))) / (p @ -np.expm1(-0.02 * mu))
    assert 0.95 * singles < 1e12 - budget.multi_photon < singles  # three intensities prove most of them
    assert singles * entropy(0.01) < budget.phase_errors < singles * entropy(0.013)
    assert budget.error_correction == pytest.approx(1.16e12 * entropy(0.01), rel=1e-6)
    assert budget.fixed_costs == math.floor(6 * math.log2(13e10) + math.log2(2e15))
    assert 0 < budget.finite_size < 1e9


@pytest.mark.parametrize("sifted", [3e5, 1e7, 1e12])
def test_under_kappa_the_length_supports_itself(sifted):
    result = judged(record(sifted), kappa=1e-15)
    assert result.eps_sec == 1e-15 * result.secure_length > 0
    assert 0 <= judged(record(sifted), eps_sec=result.eps_sec).secure_length - result.secure_length < 10


def test_a_block_too_long_for_kappa_is_refused():
    block, config = record(1e7), Config.parse({"protocol": PROTOCOL, "security": {"kappa": 1e-6}})
    with pytest.raises(ConfigError, match="kappa"):
        judged(block, kappa=1e-6)
    key, test = ((block[basis]["detections"], block[basis]["errors"]) for basis in "XZ")
    verdict = Judge(config.protocol, config.security).assess(key, test, 0, key)
    assert (verdict.status, verdict.length) == ("no_key", 0)
    assert "Lower kappa" in verdict.reason


@pytest.mark.parametrize("bound", FORMULAS)
def test_each_bound_says_how_far_to_trust_it(bound):
    protocol = ONE_DECOY if bound == "rusca2018" else PROTOCOL
    result = judged(record(1e8, protocol=protocol), protocol, bound=bound)
    assert result.status == "key"
    expected = {"mcdiarmid": [], "kl": ["not peer reviewed"]}.get(bound, ["approximation and not a bound"])
    assert all(words in warning for words, warning in zip(expected, result.warnings, strict=True))


@pytest.mark.parametrize(
    ("bound", "protocol", "accounting", "complaint"),
    [
        ("chau2018", ONE_DECOY, "lim", "needs 3 to 10 intensities, not 2"),
        ("chau2018-hoeffding", ONE_DECOY, "lim", "needs 3 to 10 intensities, not 2"),
        ("lim2014", protocol_of(4), "lim", "needs exactly 3 intensities, not 4"),
        ("lim2014-chernoff", ONE_DECOY, "lim", "needs exactly 3 intensities, not 2"),
        ("rusca2018", PROTOCOL, "lim", "needs exactly 2 intensities, not 3"),
        ("lim2014", PROTOCOL | {"intensities": [0.5, 0.3, 0.2]}, "lim", "exceed the sum of the others"),
        ("lim2014-chernoff", PROTOCOL | {"Z": {"intensities": [0.5, 0.4, 0.2]}}, "lim", "exceed the sum of the others"),
        *(
            (bound, protocol_of(FORMULAS[bound].sizes[0]), "variable-length", "does not cover accounting")
            for bound in FORMULAS
            if bound not in OWN
        ),
    ],
)
def test_a_bound_refuses_settings_that_it_does_not_cover(bound, protocol, accounting, complaint):
    block = record(1e6, protocol=protocol)
    with pytest.raises(ConfigError, match=f'bound = "{bound}" .*{complaint}'):
        judged(block, protocol, bound=bound, accounting=accounting)
    assert judged(block, protocol, accounting=accounting).sifted_length > 0


def test_a_warning_about_the_key_basis():
    assert 'set key_basis = "Z"' in judged(record(1e6, 1e7)).warnings[0]
    assert not judged(record(1e6) | {"leaked_bits": 90_000}).warnings


@pytest.mark.parametrize("on_inconsistent", ["refuse", "warn"])
def test_leakage_far_below_the_shannon_limit_withholds_the_key_unless_allowed(on_inconsistent):
    in_bytes = record(1e6) | {"leaked_bits": 90_000 // 8}
    refused = judged(in_bytes, on_inconsistent=on_inconsistent)
    assert (refused.status, refused.secure_length) == ("inconsistent", 0)
    assert "allow_low_leakage = true" in refused.reason
    allowed = judged(in_bytes, allow_low_leakage=True)
    assert allowed.secure_length == judged(record(1e6) | {"leaked_bits": 90_000}).secure_length + 78_750
    assert "far below the Shannon limit" in allowed.warnings[0]
