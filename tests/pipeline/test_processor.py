import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import ConfigError, InputError, Processor, Result, secure_length
from qkdpost.model.batch import Batch
from qkdpost.pipeline.ledger import Ledger
from tests.support import PROTOCOL, make_config, make_records

NAMES = ("sent", "detections", "errors")


def run(records, config=None, **options):
    processor = Processor(config or make_config(block={"sifted_bits": 10**12}), **options)
    return [result for record in records for result in processor.push(record)] + processor.flush()


def spans(items):
    return [(span.first, span.last) for span in items]


@st.composite
def mixed_records(draw):
    """Records of two sources, with gaps and repeats, that may each lack any optional field."""
    records = make_records(draw(st.integers(1, 25)), seed=draw(st.integers(0, 9)))
    for record in records:
        record |= {"source": draw(st.sampled_from("ab")), "leaked_bits": draw(st.integers(0, 9000))}
        for name in draw(st.sets(st.sampled_from(["source", "seq", "time", "leaked_bits", "X", "Z"]))):
            del (record[name] if name in "XZ" else record)["sent" if name in "XZ" else name]
    return records + [record for record in draw(st.lists(st.sampled_from(records), max_size=3)) if "seq" in record]


@pytest.mark.slow
@given(mixed_records(), st.integers(1, 600_000), st.sets(st.integers(1, 27)))
def test_batching_changes_no_result(records, threshold, cuts):
    config = make_config(block={"sifted_bits": threshold})
    processor, edges = Processor(config), sorted({0, len(records), *(cut for cut in cuts if cut < len(records))})
    batched = [result for a, b in pairwise(edges) for result in processor.push_batch(Batch.of(records[a:b]))]
    assert batched + processor.flush() == run(records, config)


@pytest.mark.slow
@given(st.integers(1, 30), st.sampled_from(["sifted_bits", "pulses"]), st.floats(0.1, 12))
def test_blocks_and_the_remainder_add_up_to_the_input(count, rule, records_per_block):
    threshold = round(records_per_block * (57_000 if rule == "sifted_bits" else 20_000_000))
    records, processor = make_records(count), Processor(make_config(block={rule: threshold}))
    results = [result for record in records for result in processor.push(record)]
    for basis in "XZ":
        for name in NAMES:
            parts = [getattr(part.observed[basis], name) for part in (*results, processor.progress)]
            assert (
                np.sum(parts, axis=0).tolist() == np.sum([record[basis][name] for record in records], axis=0).tolist()
            )
    sizes = [sum(r["X"]["detections"]) if rule == "sifted_bits" else 20_000_000 for r in records]
    start = 0
    for number, result in enumerate(results):
        ((first, last),) = spans(result.records)
        assert (result.block, first) == (number, start)
        assert sum(sizes[first:last]) < threshold <= sum(sizes[first : last + 1])
        assert result.sifted_offset == sum(earlier.sifted_length for earlier in results[:number])
        assert result.sifted_offset_exact
        assert result.secure_length <= result.sifted_length == sum(result.budget.model_dump().values())
        start = last + 1
    assert processor.progress.filled == sum(sizes[start:]) < threshold


@pytest.mark.slow
@given(st.integers(1, 12), st.integers(0, 99), st.sampled_from(["mcdiarmid", "kl", "chau2018"]))
def test_the_length_does_not_depend_on_how_counts_are_split(parts, seed, bound):
    # The pieces are cut at will, so their bases' shares and error rates vary as no link's may.
    security = {"bound": bound, "leakage_model": "per-intensity", "on_inconsistent": "warn"}
    # A small piece before a large one may be running totals, for all that the counts show.
    config = make_config(block={"sifted_bits": 10**12}, security=security, input={"cumulative": False})
    (whole,), rng = make_records(1, pulses=10**9, seed=seed), np.random.default_rng(seed)
    pieces = [{} for _ in range(parts)]
    for basis in "XZ":
        sent, detections, errors = (np.array(whole[basis][name]) for name in NAMES)
        missed, right, wrong = (
            rng.multinomial(counts, rng.dirichlet(np.ones(parts))).T
            for counts in (sent - detections, detections - errors, errors)
        )
        for piece, a, b, c in zip(pieces, missed, right, wrong, strict=True):
            piece[basis] = {"sent": a + b + c, "detections": b + c, "errors": c}
    assert run(pieces, config)[0].secure_length == secure_length(whole, config).secure_length > 0


def test_one_record_gives_the_same_result_either_way():
    (record,) = make_records(1, pulses=10**9, first_seq=7)
    (result,) = Processor(make_config()).push(record)
    assert result == secure_length(record, make_config()) == Result.parse(result.model_dump_json())
    assert result.id == result.computed_id()


def test_gains_error_rates_and_rates():
    records = make_records(10)
    (result,) = run(records)
    assert result.observed["X"].gain[0] == pytest.approx(1 - np.exp(-0.01), rel=0.01)
    assert result.observed["Z"].gain[0] == pytest.approx(1 - np.exp(-0.01), rel=0.01)
    assert result.observed["Z"].error_rate[0] == pytest.approx(0.012, rel=0.1)
    assert result.rates.per_pulse == result.secure_length / 200_000_000
    assert result.rates.per_second == result.secure_length / 10
    passive = make_config(protocol=PROTOCOL | {"receiver_key_probability": 0.5}, block={"sifted_bits": 10**9})
    assert run(records, passive)[0].observed["X"].gain[0] == pytest.approx(result.observed["X"].gain[0] * 0.65 / 0.5)


def test_leakage_is_measured_only_when_every_record_has_it():
    records = [record | {"leaked_bits": 7000} for record in make_records(10)]
    assert run(records)[0].leakage.model_dump(include={"bits", "measured"}) == {"bits": 70_000, "measured": True}
    del records[9]["leaked_bits"]
    leakage = run(records)[0].leakage
    assert not leakage.measured
    assert leakage.bits == 63_000 + secure_length(records[9], make_config()).leakage.bits


def test_nothing_detected_is_an_ordinary_block():
    nothing = {"sent": [0, 0, 0], "detections": [0, 0, 0], "errors": [0, 0, 0]}
    (result,) = run([{"X": nothing, "Z": nothing}])
    assert (result.status, result.privacy_amplification, result.observed["X"].error_rate) == (
        "no_key",
        None,
        [None] * 3,
    )
    json.dumps(result.model_dump(), allow_nan=False)
    assert run([]) == []


def test_sums_past_64_bits_are_exact():
    huge = {"sent": [2**63 - 1] * 3, "detections": [0, 0, 0], "errors": [0, 0, 0]}
    processor = Processor(make_config())
    processor.push_batch(Batch.of([{"X": huge, "Z": huge}] * 5))
    assert processor.progress.observed["X"].sent == [5 * (2**63 - 1)] * 3
    assert (
        len(Processor(make_config(block={"pulses": 2**63 - 1})).push_batch(Batch.of([{"X": huge, "Z": huge}] * 5))) == 5
    )


def test_a_refused_record_changes_nothing():
    records, processor = make_records(3), Processor(make_config(block={"pulses": 10**12}))
    processor.push(records[0])
    before = processor.progress
    with pytest.raises(InputError, match="already counted, with other counts"):
        processor.push_batch(Batch.of([records[1], records[2] | {"seq": 0}]))
    with pytest.raises(InputError, match=r"Z\.sent is missing"):
        processor.push(records[1] | {"Z": {"detections": [0, 0, 0], "errors": [0, 0, 0]}})
    processor.push(records[0])
    assert processor.progress == before
    processor.push(records[1])
    assert (processor.counted, processor.repeats) == (2, 1)


def test_a_late_record_fills_its_gap():
    records = make_records(8)
    (result,) = run([records[i] for i in (0, 5, 2, 3, 7)])
    assert spans(result.gaps) == [(1, 1), (4, 4), (6, 6)]
    assert "missing from this block: 3" in result.warnings[0]
    (result,) = run([records[i] for i in (0, 2, 1)])
    assert (result.gaps, result.warnings, result.sifted_offset_exact) == ([], [], False)


def test_a_gap_makes_every_later_offset_inexact():
    records = make_records(5)
    results = run(records[:2] + records[3:], make_config(block={"sifted_bits": 1}))
    assert [result.sifted_offset_exact for result in results] == [True, True, False, False]
    assert [spans(result.gaps) for result in results] == [[], [], [(2, 2)], []]


def test_endless_gaps_leave_a_result_small():
    processor = Processor(make_config(block={"sifted_bits": 10**12}))
    processor.push_batch(Batch.of(make_records(6000)[::2]))
    (result,) = processor.flush()
    assert (len(result.gaps), result.gaps[-1].last, result.records[-1].last) == (1000, 5997, 5998)
    assert "2,999" in result.warnings[0]
    assert "merged" in result.warnings[1]


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([0, 1, 2, 3, 1023, 1024, 5000])), max_size=30))
def test_across_restarts_each_distinct_record_counts_exactly_once(arrivals):
    runs = [make_records(30, seed=seed) for seed in range(3)]
    processor = Processor(make_config(), ledger=Ledger(restarts=True))
    for run_number, seq in arrivals:
        processor.push(runs[run_number][seq % 29] | {"seq": seq})
    assert processor.counted == len(set(arrivals))


def test_sent_fractions_that_contradict_the_probabilities_are_a_warning():
    config = make_config(protocol=PROTOCOL | {"probabilities": [0.62, 0.26, 0.12]})
    result = secure_length(make_records(1, pulses=10**9)[0], config)
    assert (result.reason_code, "contradicts the configured" in result.reason) == ("other_probabilities", True)


def test_kappa_too_large_for_the_threshold_is_refused_at_once():
    with pytest.raises(ConfigError, match="kappa"):
        Processor(make_config(security={"kappa": 1e-6}))


@pytest.mark.parametrize("size", [1, 5, 16])
@pytest.mark.parametrize(("reporting", "late"), [((7, 15), None), ((5, 12), "last 3 of")])
def test_leakage_that_stops_before_the_block_does_costs_the_key_until_it_is_stated(size, reporting, late):
    records = [record | {"leaked_bits": 55_000 * (record["seq"] in reporting)} for record in make_records(16)]
    for stated in (False, True):
        processor = Processor(make_config(block={"whole_run": True}, input={"leakage_is_complete": stated}))
        for start in range(0, 16, size):
            processor.push_batch(Batch.of(records[start : start + size]))
        (result,) = processor.flush()
        assert result.reason_code == ("late_leakage" if late and not stated else None)
        assert not result.reason or late in result.reason
