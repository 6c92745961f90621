import numpy as np
import pytest

from qkdpost import Config, InputError, Result, secure_length
from qkdpost.amplify import check_result
from tests.amplify.blocks import edited, measured, one_block, results_of, with_length
from tests.support import make_records, read_vectors


@pytest.fixture(scope="module")
def result():
    return one_block(leaked=6000)


@pytest.mark.slow
def test_every_reference_case_verifies_at_its_stated_length():
    with_key = 0
    for case in read_vectors("lengths.jsonl"):
        result = Result.parse(secure_length(case["record"], Config.parse(case["config"])).model_dump_json())
        if result.status == "key":
            hashing = check_result(result, accept_estimate=True)
            assert result.privacy_amplification.model_dump().items() <= vars(hashing).items()
            with_key += 1
        else:
            with pytest.raises(InputError, match="has no key"):
                check_result(result, accept_estimate=True)
    assert with_key > 50


@pytest.mark.parametrize(
    "changes", [{"settings.security.eps_sec": 1e-3}, {"observed.Z.errors": [1, 1, 1]}, {"sifted_offset": 8}]
)
def test_edited_inputs_break_the_id(result, changes):
    with pytest.raises(InputError, match="its id does not match"):
        check_result(edited(result, changes, new_id=False))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"secure_length": 400_000}, "secure_length is 400,000"),
        ({"sifted_length": 400_000}, "sifted_length is 400,000"),
        ({"status": "no_key"}, "its status is no_key"),
        ({"status": "inconsistent"}, "its status is inconsistent"),
        ({"eps_sec": 1e-20}, "eps_sec or eps_cor"),
        ({"eps_cor": 1e-20}, "eps_sec or eps_cor"),
        ({"leakage.bits": 5}, "its leakage"),
        ({"leakage.measured": False}, "its leakage"),
        ({"leakage.reported_bits": 5}, "secure_length is"),
        ({"leakage.reported_bits": 10**400}, "counts contradict"),
        ({"leakage.unreported": {"detections": [1], "errors": [0]}}, "counts contradict"),
        ({"settings.security.eps_sec": 1e-3}, "secure_length is"),
        ({"observed.Z.errors": [10**9, 0, 0]}, "counts contradict"),
        ({"observed.Z.detections": [10**400] * 3}, "counts contradict"),
        ({"privacy_amplification": None}, "privacy_amplification"),
        ({"privacy_amplification.family": "modified-toeplitz"}, "privacy_amplification"),
        ({"privacy_amplification.output_length": 400_000}, "privacy_amplification"),
        ({"privacy_amplification.seed_length": 256}, "privacy_amplification"),
    ],
)
def test_a_recomputed_id_hides_no_edit(result, changes, complaint):
    with pytest.raises(InputError, match=f"edited or damaged: .*{complaint}"):
        check_result(edited(result, changes))


def test_an_estimate_cannot_be_relabelled_as_measured():
    with pytest.raises(InputError, match="its leakage"):
        check_result(edited(one_block(), {"leakage.measured": True}))


@pytest.mark.parametrize("difference", [-3, 3])
def test_of_two_slightly_different_lengths_the_lower_counts(result, difference):
    other, lower = with_length(result, result.secure_length + difference), result.secure_length + min(difference, 0)
    hashing = check_result(other)
    assert (hashing.output_length, hashing.seed_length) == (lower, result.sifted_length + lower - 1)
    assert f"--length {lower}" in hashing.warnings[-1]
    assert check_result(other, leaked_bits=48_100).output_length == lower - 100


@pytest.mark.parametrize("difference", [-20, 20])
def test_a_larger_difference_is_an_edit(result, difference):
    with pytest.raises(InputError, match="secure_length is"):
        check_result(with_length(result, result.secure_length + difference))


def test_an_estimate_needs_the_real_leakage_or_consent():
    result = one_block()
    with pytest.raises(InputError, match="only an estimate"):
        check_result(result)
    with pytest.raises(InputError, match="not both"):
        check_result(result, leaked_bits=50_000, accept_estimate=True)
    hashing = check_result(result, accept_estimate=True)
    assert (hashing.output_length, hashing.leakage_measured) == (result.secure_length, False)
    assert "estimate" in hashing.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("security", [{}, {"kappa": 1e-15}, {"hash_family": "modified-toeplitz"}, {"bound": "kl"}])
@pytest.mark.parametrize("leaked", [5500, 8000])
def test_revised_leakage_gives_what_the_records_would_have(security, leaked):
    revised = check_result(one_block(**security), leaked_bits=8 * leaked)
    expected = one_block(leaked, **security)
    assert expected.privacy_amplification.model_dump().items() <= vars(revised).items()
    assert (revised.eps_sec, revised.leaked_bits, revised.leakage_measured) == (expected.eps_sec, 8 * leaked, True)


def test_real_leakage_can_give_key_where_the_estimate_gave_none(result):
    hopeless = one_block(ec_efficiency=9)
    assert hopeless.status == "no_key"
    with pytest.raises(InputError, match=r"has no key.*--leaked-bits"):
        check_result(hopeless, accept_estimate=True)
    assert check_result(hopeless, leaked_bits=48_000).output_length == result.secure_length


def test_no_leakage_rescues_inconsistent_counts():
    records = make_records(8)
    for record in records:
        record["X"] = {name: counts[::-1] for name, counts in record["X"].items() if name != "sent"}
    with pytest.raises(InputError, match="has no key: No photon-number distribution"):
        check_result(results_of(records)[0], leaked_bits=48_000)


@pytest.mark.parametrize(
    ("leaked", "complaint"),
    [
        (47_999, "below the 48,000 that the records"),
        (400_000, "has no key: Too much leakage"),
        (-1, "negative"),
        (48_000.5, "not a whole number"),
        (10**400, "overflows"),
    ],
)
def test_impossible_leakage_is_refused(result, leaked, complaint):
    with pytest.raises(InputError, match=complaint):
        check_result(result, leaked_bits=leaked, accept_low_leakage=True)


def test_leakage_far_below_the_shannon_limit_needs_consent(result):
    with pytest.raises(InputError, match="far below the Shannon limit"):
        check_result(one_block(), leaked_bits=6000)
    hashing = check_result(one_block(), leaked_bits=6000, accept_low_leakage=True)
    assert hashing.output_length == result.secure_length + 42_000
    assert "Shannon limit" in hashing.warnings[0]


def test_records_without_leakage_did_not_leak_nothing():
    records = make_records(8)
    partial = results_of(measured(records[:7]) + records[7:])[0]
    with pytest.raises(InputError, match="far below the Shannon limit"):
        check_result(partial, leaked_bits=42_000)
    assert check_result(partial, leaked_bits=48_000).warnings == ()


def test_a_warning_about_replaced_leakage_goes_and_a_deleted_one_returns():
    doubtful = one_block(leaked=100, allow_low_leakage=True)
    assert "Shannon limit" in check_result(edited(doubtful, {"warnings": []})).warnings[0]
    assert check_result(doubtful, leaked_bits=48_000).warnings == ()


def test_leakage_in_bytes_gives_no_key_until_the_real_figure_is_given(result):
    in_bytes = one_block(leaked=750)
    with pytest.raises(InputError, match="far below the Shannon limit"):
        check_result(in_bytes)
    assert check_result(in_bytes, leaked_bits=48_000).output_length == result.secure_length


def test_a_key_may_be_shorter_but_never_longer(result):
    assert check_result(result, length=256).seed_length == result.sifted_length + 255
    for length in (0, result.secure_length + 1):
        with pytest.raises(InputError, match="length must be from 1 to"):
            check_result(result, length=length)


def test_extraction_takes_only_the_whole_block_and_a_random_seed(result):
    hashing = check_result(result)
    bits, seed = np.random.default_rng(0).integers(2, size=result.sifted_length), hashing.new_seed()
    assert len(hashing.extract(bits, seed)) == result.secure_length
    assert not np.array_equal(seed, hashing.new_seed())
    with pytest.raises(InputError, match="The raw key has"):
        hashing.extract(bits[1:], seed[1:])
    with pytest.raises(InputError, match="not random"):
        hashing.extract(bits, np.zeros_like(seed))
