"""Running totals that arrive one by one: declared, and not."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qkdpost import InputError, Processor, process_file, secure_length
from qkdpost.amplify import check_result
from qkdpost.pipeline.accumulator import RefusedRecords
from qkdpost.pipeline.block import PATIENCE
from qkdpost.pipeline.ledger import Ledger
from tests.stream.spellings import COUNTERS, OWN_NAMES, from_zero, in_own_names, running
from tests.support import make_config, make_records, write_jsonl

RUN = from_zero(make_records(40))


def without(records, *names):
    return [{name: value for name, value in record.items() if name not in names} for record in records]


def sums(records):
    return [np.sum([record[basis][name] for record in records], axis=0).tolist() for basis, name in COUNTERS]


def run(records, sifted_bits=10**12, lossy=False, **settings):
    processor = Processor(
        make_config(block={"sifted_bits": sifted_bits}, input=settings), ledger=Ledger(restarts=lossy)
    )
    results = []
    for record in records:
        with suppress(RefusedRecords):  # as a service rejects a copy, and goes on
            results += processor.push_message(record)
    return results + processor.flush()


def counted(messages, **settings):
    (result,) = run(messages, cumulative=True, **settings)
    return sums([result.model_dump()["observed"]]), result.sifted_offset_exact


def scaled(record, factor):
    return record | {b: {name: [factor * n for n in counts] for name, counts in record[b].items()} for b in "XZ"}


def test_the_first_message_is_only_a_baseline():
    assert counted(running(RUN)) == (sums(RUN), True)
    assert counted(running(RUN)[10:]) == (sums(RUN[11:]), False)


def test_a_step_that_no_record_could_hold_is_a_new_baseline():
    totals = without(running(RUN), "time")
    messages = [
        totals[0],
        *(r | {"X": {name: [n + 2**62 for n in r["X"][name]] for name in r["X"]}} for r in totals[1:]),
    ]
    assert counted(messages, counter_bits=64) == (sums(RUN[2:]), False)


def test_python_takes_a_lab_s_names_and_numpy_s_numbers():
    rows = [{name: np.asarray(value)[()] for name, value in in_own_names(record).items()} for record in running(RUN)]
    assert counted(rows, names=OWN_NAMES) == (sums(RUN), True)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sets(st.integers(2, 37)),
    st.lists(st.tuples(st.integers(1, 39), st.integers(1, 5)), max_size=4),
    st.sampled_from([(), ("seq",), ("seq", "time")]),
)
def test_lost_and_resent_messages_change_no_count(lost, resends, missing):
    messages = [message for row, message in enumerate(without(running(RUN), *missing)) if row not in lost]
    for place, count in resends:
        messages[place:place] = messages[:place][-count:]
    assert counted(messages) == (sums(RUN), True)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [(), ("seq", "time")])
def test_a_late_message_was_covered_by_the_one_that_overtook_it(missing):
    totals = without(running(RUN), *missing)
    assert counted([*totals[:5], totals[7], totals[5], totals[6], *totals[8:]]) == (sums(RUN), True)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [24, 28])
def test_wraps(bits):
    totals = running(RUN, 2**bits)
    assert counted(totals, counter_bits=bits) == (sums(RUN), True)
    signed = [
        r | {b: {name: [n - 2**bits * (n >> bits - 1) for n in counts] for name, counts in r[b].items()} for b in "XZ"}
        for r in totals
    ]
    assert counted(signed, counter_bits=bits) == (sums(RUN), True)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [(), ("seq",)])
def test_a_loss_that_could_hide_a_wrap_is_not_bridged(missing):
    narrow = [r | {b: without([r[b]], "sent")[0] for b in "XZ"} for r in without(running(RUN, 2**18), *missing)]
    (result,) = run(narrow[:10] + narrow[20:], cumulative=True, counter_bits=18)
    assert result.observed["X"].detections == sums(RUN[:10] + RUN[21:])[1]
    assert not result.sifted_offset_exact


@pytest.mark.slow
@pytest.mark.parametrize("bits", [None, 32])
@pytest.mark.parametrize("first_seq", [12, 0, None])
def test_a_reset_starts_a_new_baseline(first_seq, bits):
    later = make_records(30, seed=2, first_seq=first_seq or 0)
    messages = without(running(RUN[:12]) + running(later), *["seq", "time"] * (first_seq is None))
    assert counted(messages, lossy=True, counter_bits=bits) == (sums(RUN[:12] + later[1:]), False)
    exact = [result.sifted_offset_exact for result in run(messages, 1, lossy=True, cumulative=True)]
    assert exact == [True] * 11 + [False] * 29


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 3])
def test_counters_that_dip_and_come_back_count_nothing_twice(length):
    totals = running(RUN)
    totals[20 : 20 + length] = [scaled(message, 0) for message in totals[20 : 20 + length]]
    assert counted(totals) == (sums(RUN[:20] + RUN[21 + length :]), False)


def test_a_spike_or_a_torn_reading_is_passed_over():
    totals = running(RUN)
    totals[10] = scaled(totals[10], 50)
    totals[20] = totals[20] | {"X": totals[20]["X"] | {"detections": totals[19]["X"]["detections"]}}
    assert counted(totals) == (sums(RUN), True)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.lists(st.booleans(), max_size=40), st.integers(3, 30), st.sampled_from([(), ("seq",), ("seq", "time")]))
def test_a_backfill_that_takes_turns_with_the_live_stream_counts_nothing_twice(turns, joined, missing):
    totals = without(running(RUN), *missing)
    queues = [totals[joined:], totals[: joined + 5]]
    messages = [queues[turn].pop(0) for turn in turns if queues[turn]] + queues[0] + queues[1]
    assert (np.array(counted(messages, lossy=True)[0]) <= sums(RUN)).all()


@pytest.mark.slow
def test_each_source_has_its_own_totals():
    other = from_zero(make_records(40, seed=2, source="other"))
    mixed = [message for pair in zip(running(RUN), running(other), strict=True) for message in pair]
    assert counted(mixed) == (sums(RUN + other), False)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [(), ("seq",)])
def test_a_backfill_after_joining_late_counts_nothing_twice(missing):
    totals = without(running(RUN), *missing)
    live = [message for row, message in enumerate(totals) if 10 <= row < 30 and row != 15]
    assert counted(live + totals, lossy=True) == (sums(RUN[:10] + RUN[11:]), False)


@pytest.mark.slow
@pytest.mark.parametrize("sifted_bits", [1, 500_000, 10**8])
@pytest.mark.parametrize("missing", [(), ("seq", "time")])
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda totals: totals[:30], id="from zero"),
        pytest.param(lambda totals: totals[1000:1003], id="three, joined late"),
        pytest.param(lambda totals: totals[1000:1030], id="joined late"),
        pytest.param(lambda totals: totals[1000:1005] + totals[1002:1030], id="resent"),
        pytest.param(lambda totals: running(make_records(40, pulses=10**8), 2**22)[10:30], id="wrapping"),
    ],
)
def test_undeclared_totals_earn_no_more_than_their_first_message(change, missing, sifted_bits):
    messages = without(change(running(make_records(1030, pulses=10**8))), *missing)
    messages = [r | {b: without([r[b]], "sent")[0] for b in "XZ"} for r in messages]
    results = run(messages, sifted_bits)
    assert sum(r.secure_length for r in results) <= secure_length(messages[0], make_config()).secure_length
    assert "cumulative = true" in results[-1].reason
    with pytest.raises(InputError, match="running totals"):
        check_result(results[-1], leaked_bits=10**6, accept_low_leakage=True)


def _dipped(totals):
    totals[4]["X"]["errors"][2] = totals[3]["X"]["errors"][2] - 1
    return totals


def _partly(totals, *kept):
    """Only these counters are totals."""
    return [
        {b: {n: (total if f"{b}.{n}" in kept else own)[b][n] for n in ("detections", "errors")} for b in "XZ"}
        for total, own in zip(totals, RUN, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [8, 30])
@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda totals: [RUN[-1], *totals], id="an aborted start"),
        pytest.param(lambda totals: [totals[5], *totals], id="a stale first row"),
        pytest.param(_dipped, id="one dip"),
        pytest.param(lambda totals: _partly(totals, "X.detections", "Z.detections"), id="only the detections"),
        pytest.param(lambda totals: _partly(totals, "X.detections", "X.errors"), id="only the key basis"),
    ],
)
def test_a_few_falls_do_not_clear_totals(spoil, rows, tmp_path):
    records = without(spoil(running(RUN))[:rows], "seq", "time")
    (result,) = run(records, 10**9)
    assert (result.status, "cumulative = true" in result.reason) == ("inconsistent", True)
    with pytest.raises(InputError, match=r"running totals|count twice"):
        process_file(write_jsonl(tmp_path / "run.jsonl", records), make_config(), flush=True)


def test_push_takes_intervals_under_a_config_for_totals_and_never_adds_up_totals(caplog):
    config = make_config(block={"sifted_bits": 500_000}, input={"cumulative": True})
    for records, status in ((RUN, "key"), (running(RUN), "inconsistent")):
        processor = Processor(config)
        assert {result.status for record in records for result in processor.push(record)} == {status}
    assert "push_message" in caplog.text


def test_a_withheld_result_cannot_be_edited_into_key():
    result = run(running(RUN))[0]
    with pytest.raises(InputError, match="edited"):
        check_result(result.model_copy(update={"withheld": None}), accept_estimate=True)


def test_a_held_result_comes_out_whole_once_a_counter_falls():
    records = without([make_records(1, pulses=n * 10**8, seed=n)[0] for n in (2, 7, 16, 15)], "seq", "time")
    processor = Processor(make_config(block={"sifted_bits": 1}))
    pushed = [processor.push(record) for record in records]
    assert list(map(len, pushed)) == [1, 0, 0, 3]
    assert [result for results in pushed for result in results] == run(records, 1, cumulative=False)


@pytest.mark.slow
def test_a_source_that_stops_in_doubt_does_not_hold_the_next_for_ever():
    processor = Processor(make_config(block={"sifted_bits": 1}))
    records = running(make_records(2, pulses=2 * 10**8)) + make_records(
        PATIENCE + 1, pulses=2 * 10**8, seed=2, source="next"
    )
    statuses = [result.status for record in records for result in processor.push(record)]
    assert statuses == ["key", "inconsistent", *["key"] * (PATIENCE + 1)]


@pytest.mark.slow
@pytest.mark.parametrize("own_names", [False, True])
@pytest.mark.parametrize(
    ("fault", "counts"),
    [
        ({"mu_decoy": 0.16}, RUN[:10] + RUN[16:]),
        ({"f_EC": 1.5}, RUN[:10] + RUN[16:]),
        ({"time": [[], "?"], "seq": -1}, RUN),
    ],
)
def test_later_totals_bring_in_a_garbled_message_but_not_one_with_other_settings(own_names, fault, counts):
    processor = Processor(
        make_config(block={"sifted_bits": 10**12}, input={"cumulative": True, "names": OWN_NAMES if own_names else {}})
    )
    for place, record in enumerate(running(RUN)):
        spelt = in_own_names if own_names else dict
        if 10 <= place < 15:
            with pytest.raises(InputError):
                processor.push_message(spelt(record | fault) | fault)
        else:
            processor.push_message(spelt(record))
    (result,) = processor.flush()
    assert (sums([result.model_dump()["observed"]]), result.sifted_offset_exact) == (sums(counts), counts is RUN)


def test_a_replay_does_not_bring_in_the_messages_with_other_settings_before_it():
    totals = without(running(RUN), "seq", "time")
    processor = Processor(make_config(block={"sifted_bits": 10**12}, input={"cumulative": True}))
    for message in totals[5:11]:
        processor.push_message(message)
    with pytest.raises(InputError):
        processor.push_message(totals[11] | {"mu_decoy": 0.16})
    for place in (2, 10, 12, 13):
        processor.push_message(totals[place])
    (result,) = processor.flush()
    assert sums([result.model_dump()["observed"]]) == sums([*RUN[6:11], RUN[13]])
