"""Cross clicks as one number, and labs' own names for them and for followed detections."""

import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, Processor, process_file, secure_length
from qkdpost.inspection.survey import survey
from tests.readers import passive as p
from tests.readers import writers as w
from tests.support import make_config, make_records, write_jsonl

X, Z = np.random.default_rng(2).poisson(40, (2, 12))
WHOLE = {"whole_run": True}


def totals(results):
    (result,) = results
    return [own.outcomes.get("cross_total", [0])[0] for own in result.observed.values()]


def records(**fields):
    rows = make_records(12)
    for name, values in fields.items():
        for row, value in zip(rows, values.tolist(), strict=True):
            (row[name] if name in "XZ" else row)["cross_clicks" if name in "XZ" else name] = value
    return rows


@pytest.mark.parametrize(
    ("fields", "wanted"),
    [({"cross_clicks": X + Z}, [(X + Z).sum(), 0]), ({"X": X, "Z": Z}, [X.sum(), Z.sum()])],
)
def test_records_and_messages(tmp_path, fields, wanted):
    config, rows = make_config(block=WHOLE), records(**fields)
    assert totals(process_file(write_jsonl(tmp_path / "r.jsonl", rows), config)) == wanted
    processor = Processor(config)
    processor.push_message(rows)
    assert totals(processor.flush()) == wanted
    assert sum(totals([secure_length(rows[0], config)])) == X[0] + Z[0]


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    "columns",
    [{"cross_clicks": X + Z}, {"cross_total": X + Z}, {"X/cross_clicks": X, "Z/cross_clicks": Z}],
    ids=lambda columns: next(iter(columns)),
)
def test_arrays_and_wide_tables(tmp_path, columns, cumulative):
    run, extra = ({n: v.cumsum(axis=0) if cumulative else v for n, v in own.items()} for own in (w.RUN, columns))
    files = {
        w.write_h5(tmp_path / "r.h5", run | extra): {},
        w.write_csv(tmp_path / "r.csv", w.wide_frame(run).assign(**extra)): w.WIDE_NAMES,
    }
    for path, names in files.items():
        config = make_config(block=WHOLE, input={"names": names, "cumulative": cumulative})
        assert sum(totals(process_file(path, config))) == (X + Z).sum()


def test_a_long_table_with_its_numbers_in_one_row(tmp_path):
    first = np.arange(72) % 6 == 5  # a row of Z, and X is the key basis
    frame = w.long_frame().assign(cross_total=np.repeat(X, 6) * first, followed=np.repeat(Z, 6) * first)
    results = process_file(w.write_csv(tmp_path / "r.csv", frame), make_config(block=WHOLE))
    assert results[0].observed["X"].outcomes == {"followed": [Z.sum()], "cross_total": [X.sum()]}


def test_labelled_arrays_and_rows_with_an_error_flag():
    arrays = {name: np.stack([w.RUN[f"{basis}/{name}"] for basis in "XZ"], axis=1) for name in ("detections", "errors")}
    settings = {"axes": ["record", "basis", "intensity"], "basis_codes": {"X": 0, "Z": 1}}
    assert totals(process_file(arrays | {"cross_clicks": X}, make_config(block=WHOLE, input=settings))) == [X.sum(), 0]
    rows = w.flag_frame(w.RUN).assign(cross_clicks=np.repeat(X, 12))
    assert totals(process_file(rows, make_config(block=WHOLE))) == [12 * X.sum(), 0]


def test_one_basis_s_share_never_passes_for_the_total(tmp_path):
    blank = pd.Series(Z, dtype="Int64").mask(np.arange(12) == 3)
    wide = w.wide_frame(w.RUN).assign(X_cross_clicks=X, Z_cross_clicks=blank)
    files = {
        write_jsonl(tmp_path / "r.jsonl", records(X=X)): {},
        w.write_h5(tmp_path / "r.h5", w.RUN | {"X/cross_clicks": X}): {},
        w.write_csv(tmp_path / "r.csv", wide): w.WIDE_NAMES,
    }
    for path, names in files.items():
        with pytest.raises(InputError, match="the other gives none"):
            process_file(path, make_config(input={"names": names}))
    with pytest.raises(InputError, match="Give only one"):
        secure_length(records(X=X, Z=Z, cross_clicks=X + Z)[0], make_config())


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("n_followed", "followed"),
        ("clicks in hold-off", "followed"),
        ("crossClicks_all", "cross_clicks"),
        ("both_arms", "cross_clicks"),
    ],
)
def test_a_lab_s_name_is_never_passed_over_in_silence(tmp_path, caplog, theirs, ours):
    path = w.write_csv(tmp_path / "r.csv", w.wide_frame(w.RUN).assign(**{theirs: X}))
    with pytest.raises(InputError, match=f"may be meant as {ours}"):
        process_file(path, p.config(names=w.WIDE_NAMES))
    with pytest.raises(InputError, match=f"Did you mean '{ours}'"):
        process_file(write_jsonl(tmp_path / "r.jsonl", records(**{theirs: X})), p.config())
    assert process_file(path, make_config(block=WHOLE, input={"names": w.WIDE_NAMES}))[0].status == "key"
    assert f"{theirs} may be meant as {ours}" in caplog.text
    settings = survey(path, make_config().protocol).proposal.values()
    (result,) = process_file(path, make_config(block=WHOLE, input=settings))
    assert result.observed["X"].outcomes == {ours.replace("clicks", "total"): [X.sum()]}
