"""Further outcome counts reach a result from every kind of input."""

import numpy as np
import pytest

from qkdpost import InputError, Processor, Result, process_file, secure_length
from qkdpost.amplify import check_result
from qkdpost.config.fields import BY_BIT, OUTCOMES, SINGLE
from qkdpost.model import Counts
from tests.readers import writers as w
from tests.support import make_config, make_records, write_jsonl

_RNG = np.random.default_rng(1)
SUMMED = [label for label in OUTCOMES if label not in BY_BIT]
EXTRA = {f"{basis}/{label}": _RNG.poisson(40, 12 if label in SINGLE else (12, 3)) for basis in "XZ" for label in SUMMED}
SUMS = {b: {label: np.ravel(EXTRA[f"{b}/{label}"].sum(axis=0)).tolist() for label in SUMMED} for b in "XZ"}
WHOLE = {"whole_run": True}


def records(run):
    return [
        {"seq": row} | {b: {name[2:]: v[row].tolist() for name, v in run.items() if name[0] == b} for b in "XZ"}
        for row in range(12)
    ]


def outcomes(results):
    (result,) = results
    return {basis: observed.outcomes for basis, observed in result.observed.items()}


def test_each_label_has_its_field():
    assert set(OUTCOMES) <= Counts.model_fields.keys()


@pytest.mark.parametrize("cumulative", [False, True])
def test_files_and_messages_give_the_sums(tmp_path, cumulative):
    run = {name: values.cumsum(axis=0) if cumulative else values for name, values in (w.RUN | EXTRA).items()}
    config = make_config(block=WHOLE, input={"cumulative": cumulative})
    for path in (w.write_h5(tmp_path / "r.h5", run), write_jsonl(tmp_path / "r.jsonl", records(run))):
        assert outcomes(process_file(path, config)) == SUMS
    processor, zeros = Processor(config), records({name: 0 * values for name, values in run.items()})[:cumulative]
    for seq, record in enumerate(zeros + records(run)):
        processor.push_message(record | {"seq": seq})
    assert outcomes(processor.flush()) == SUMS


def test_many_alike_lines_keep_them_on_the_fast_path(tmp_path):
    rows, crosses = make_records(600, pulses=2_000_000), _RNG.poisson(4, (600, 3))
    for row, own in zip(rows, crosses.tolist(), strict=True):
        row["X"] |= {"cross_clicks": own, "followed": own[0]}
    found = outcomes(process_file(write_jsonl(tmp_path / "r.jsonl", rows), make_config(block=WHOLE)))
    assert found["X"] == {"cross_clicks": crosses.sum(axis=0).tolist(), "followed": [crosses[:, 0].sum()]}


def test_a_long_table_and_a_lab_s_own_names(tmp_path):
    crosses = np.stack([EXTRA[f"{basis}/cross_clicks"] for basis in "XZ"], axis=1).ravel()
    path = w.write_csv(tmp_path / "r.csv", w.long_frame().assign(both_arms=crosses))
    results = process_file(path, make_config(block=WHOLE, input={"names": {"cross_clicks": "both_arms"}}))
    assert outcomes(results) == {basis: {"cross_clicks": SUMS[basis]["cross_clicks"]} for basis in "XZ"}


def test_a_sum_is_given_only_if_every_record_has_its_part(tmp_path):
    partial = records(w.RUN | EXTRA)
    del partial[5]["X"]["followed"]
    found = outcomes(process_file(write_jsonl(tmp_path / "r.jsonl", partial), make_config(block=WHOLE)))
    assert found == SUMS | {"X": {label: row for label, row in SUMS["X"].items() if label != "followed"}}


def test_the_id_covers_them():
    (record,) = make_records(1, pulses=10**9)
    result = secure_length(record | {"X": record["X"] | {"followed": 7}}, make_config())
    assert result.id != secure_length(record, make_config()).id
    with pytest.raises(InputError, match="its id does not match"):
        check_result(Result.parse(result.model_dump_json().replace('"followed":[7]', '"followed":[6]')))


@pytest.mark.parametrize(
    ("label", "value", "cause"),
    [
        ("followed", 10**9, "followed .* exceed detections"),
        ("cross_clicks", [1, 2], "cross_clicks"),
        ("followed", -1, "neg"),
    ],
)
def test_impossible_ones_are_refused(tmp_path, label, value, cause):
    (record,) = make_records(1)
    record["X"][label] = value
    with pytest.raises(InputError, match=cause):
        Processor(make_config()).push(record)
    with pytest.raises(InputError, match=f"line 1: .*{cause}"):
        process_file(write_jsonl(tmp_path / "r.jsonl", [record]), make_config())
