import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError, Record
from qkdpost.intake.native import RecordParser
from qkdpost.model.batch import Batch, Counters, Invalid
from qkdpost.model.screening import screen
from qkdpost.support.strict_json import load_json
from tests.support import make_config, make_records

PROTOCOL = make_config().protocol
COUNTS = {"sent": [1000, 1000, 1000], "detections": [50, 20, 0], "errors": [5, 0, 0]}
FAULTS = [
    ("errors", -1, "-1 is negative"),
    ("detections", 20.5, "20.5 is not a whole number"),
    ("detections", float("nan"), "NaN is not a count"),
    ("sent", float("inf"), "infinity is not a count"),
    ("sent", 1e19, "overflows"),
    ("detections", 10**15 + 1, "overflows"),
    ("errors", 21, "errors (21) exceed detections (20)"),
    ("sent", 19, "detections (20) exceed pulses sent (19)"),
]


def with_value(name, value):
    return {"X": COUNTS, "Z": COUNTS | {name: [COUNTS[name][0], value, COUNTS[name][2]]}}


@pytest.mark.parametrize(
    ("name", "value", "cause"), [*FAULTS, ("errors", "5", "not a number"), ("errors", True, "not a")]
)
def test_a_record_refuses_what_is_not_a_count(name, value, cause):
    with pytest.raises(InputError, match=f"^Z.*{re.escape(cause)}"):
        Record.parse(with_value(name, value))


@pytest.mark.parametrize(("name", "value", "cause"), FAULTS)
def test_a_batch_refuses_the_same_and_keeps_its_neighbours(name, value, cause):
    rows = [{"X": COUNTS, "Z": COUNTS}, with_value(name, value), {"X": COUNTS, "Z": COUNTS}]
    counters = {b: Counters(**{n: np.array([row[b][n] for row in rows]) for n in COUNTS}) for b in "XZ"}
    before, invalid, after = screen(Batch(counters, origin="run.h5, record", numbers=np.arange(3)), PROTOCOL)
    assert list(before.records()) == list(after.records()) == rows[:1]
    assert invalid.message.startswith("run.h5, record 1: Z ")
    assert cause in invalid.message
    assert "intensity 0.15" in invalid.message


def test_single_precision_past_its_digits_is_refused():
    counts = Counters(np.full((1, 3), 2**24 + 1, np.float32), np.zeros((1, 3), np.float32))
    (invalid,) = screen(Batch({"X": counts, "Z": counts}), PROTOCOL)
    assert "float32" in invalid.message


def test_numpy_values_whole_floats_and_iso_times_are_taken():
    counts = {name: np.array(values, float) for name, values in COUNTS.items()}
    record = Record(X=counts, Z=COUNTS, seq=np.uint8(3), time="1970-01-01T01:00:10+01:00")
    assert (record.X, record.seq, record.time) == (record.Z, 3, 10.0)


@pytest.mark.parametrize("name", ["leaked_bit", "leakedBits", "Leaked_Bits", "leaked", "Seq", "sqe", "sorce", "sent"])
def test_a_near_miss_is_an_error(name):
    with pytest.raises(InputError, match=name):
        Record.parse({"X": COUNTS, "Z": COUNTS, name: 1})


def test_an_unknown_field_is_ignored_with_one_log_line(caplog):
    for _ in range(3):
        assert Record.parse({"X": COUNTS, "Z": COUNTS, "cryostat_kelvin": 2.1}) == Record(X=COUNTS, Z=COUNTS)
    assert caplog.text.count("cryostat_kelvin") == 1


def test_the_number_of_intensities_must_match():
    two = {"detections": [1, 1], "errors": [0, 0]}
    with pytest.raises(InputError, match=r"Z has counts for 2 intensities, but \[protocol\] lists 3"):
        Record.parse({"X": COUNTS, "Z": two}, PROTOCOL)


TEXT = json.dumps(make_records(1)[0] | {"leaked_bits": 7}).encode()
PIECES = [
    b'"seq": 1, ',
    b'"s\\u0065q": 1, ',
    b'"errors": [0, 0, 0], ',
    b"NaN",
    b"-",
    b".0",
    b"e9",
    b'"',
    b"\\",
    b"[",
    b"9" * 19,
]
EDITS = st.tuples(st.integers(0, len(TEXT)), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=2))


@pytest.mark.slow
@given(st.lists(st.lists(EDITS, max_size=2), min_size=50, max_size=50), st.sampled_from([[], ["start"], ["X/sent"]]))
def test_the_quick_parser_accepts_nothing_that_the_general_one_reads_otherwise(cases, ignore):
    parser = RecordParser(make_config(input={"ignore": ignore}))
    assert ignore or parser.usual(TEXT) == json.loads(TEXT)
    for edits in cases:
        text = TEXT
        for place, removed, inserted in edits:
            text = text[:place] + inserted + text[place + removed :]
        try:
            general = parser.general(load_json(text))
        except InputError:
            general = None
        if quick := parser.usual(text):
            (item,) = screen(Batch.of([quick]), PROTOCOL, absences=True)
            assert general == (None if isinstance(item, Invalid) else [quick])


@pytest.mark.parametrize("repeat", [b'"seq": 5, "seq"', b'"s\\u0065q": 5, "seq"'])
def test_a_repeated_key_is_refused_however_it_is_spelt(repeat):
    text = TEXT.replace(b'"seq"', repeat)
    assert RecordParser(make_config()).usual(text) is None
    with pytest.raises(InputError, match="duplicate key 'seq'"):
        load_json(text)
