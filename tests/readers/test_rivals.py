"""Columns and notes that show the counts, the leakage or the settings to be other than they seem."""

import json
import tomllib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

from qkdpost import Config, InputError, Record, process_file
from qkdpost.inspection.survey import survey
from tests.readers import more_shapes
from tests.readers import shapes as s
from tests.readers import writers as w
from tests.readers.writers import result_of, totals_of
from tests.support import PROTOCOL, make_config, make_records, write_jsonl

LONG, TOTALS = more_shapes.totals_by_row(), w.sums(s.RUN)
NAMES = {f"{b}.{c}": [f"{n}{b}_{k}" for k in s.LEVELS] for b in "XZ" for n, c in (("n", "detections"), ("m", "errors"))}


def guessed(path):
    return tomllib.loads(survey(path, make_config().protocol).section())["input"]


def as_guessed(path):
    return totals_of(path, **guessed(path))


@pytest.mark.parametrize(
    ("sifted", "unsifted"),
    [("n", "n_unsifted"), ("n", "n_pre_sift"), ("n_after_sifting", "n_before_sifting"), ("n_kept", "n")],
)
def test_the_sifted_detections_are_proposed(tmp_path, sifted, unsifted):
    frame = LONG.assign(**{unsifted: 2 * LONG.detections, sifted: LONG.detections}).drop(columns="detections")
    assert as_guessed(w.write_csv(tmp_path / "r", frame)) == TOTALS
    both = [
        2 * s.wide("{c}_{b}_{k}", letters=[unsifted, "m"]).filter(regex="^n"),
        s.wide("{c}_{b}_{k}", letters=[sifted, "m"]),
    ]
    assert as_guessed(w.write_csv(tmp_path / "r", pd.concat(both, axis=1))) == TOTALS


def test_where_two_could_be_the_sifted_ones_the_user_chooses(tmp_path):
    frame = LONG.assign(n=2 * LONG.detections).rename(columns={"detections": "n_valid"})
    section = survey(w.write_csv(tmp_path / "r", frame), make_config().protocol).section()
    assert 'CHOOSE: "n" or "n_valid"' in section
    with pytest.raises(InputError, match="detections is still a blank"):
        Config.parse({"protocol": PROTOCOL} | tomllib.loads(section))


def test_errors_that_remain_after_correction_are_not_proposed(tmp_path):
    frame = LONG.rename(columns={"errors": "m"}).assign(frame_errors=[30, 3, 0, 2, 1, 0])
    assert as_guessed(w.write_csv(tmp_path / "r", frame)) == TOTALS


@pytest.mark.parametrize(
    ("name", "values", "change", "cause"),
    [
        ("sifted", LONG.detections, {"detections": 2 * LONG.detections}, "before sifting"),
        ("correct", LONG.detections - LONG.errors, {"detections": 2 * LONG.detections}, "before sifting"),
        ("qber", LONG.errors / LONG.detections, {"errors": LONG.errors // 10}, "a sample's errors"),
        ("QBER (%)", 100 * LONG.errors / LONG.detections, {"errors": LONG.errors // 10}, "a sample's errors"),
    ],
)
def test_an_unused_column_is_held_against_the_counts(tmp_path, name, values, change, cause):
    frame = LONG.assign(**{name: values})
    assert totals_of(w.write_csv(tmp_path / "r", frame)) == TOTALS
    with pytest.raises(InputError, match=cause):
        totals_of(w.write_csv(tmp_path / "r", frame.assign(**change)))
    assert totals_of(tmp_path / "r", ignore=[name]) != TOTALS


def test_sifted_detections_beside_those_of_a_record_or_an_array(tmp_path):
    with pytest.raises(InputError, match="before sifting"):
        totals_of(w.write_h5(tmp_path / "r", s.RUN | {"X/sifted": s.RUN["X/detections"] // 2}))
    (record,) = make_records(1)
    with pytest.raises(InputError, match="must be the sifted ones"):
        Record.parse(record | {"X": record["X"] | {"sifted": [5, 2, 0]}})


@pytest.mark.parametrize("told_by", ["bob_basis", "sifted", "kept"])
def test_events_that_sifting_dropped_do_not_count(tmp_path, told_by):
    events = w.unsifted_frame().assign(error=lambda f: f.alice_bit ^ f.bob_bit, basis=lambda f: f.alice_basis)
    events = events.assign(sifted=events.basis == events.bob_basis, kept=lambda f: f.sifted.astype(int))
    path = w.write_csv(tmp_path / "r", events[["basis", "intensity", "error", told_by]])
    assert totals_of(path, **(guessed(path) if told_by == "kept" else {})) == w.sums(w.SHORT)


def test_bob_s_corrected_bits_are_not_proposed(tmp_path):
    events = w.unsifted_frame()
    events = events.assign(bob_key=events.alice_bit, bob_bit_raw=events.pop("bob_bit"))
    assert as_guessed(w.write_csv(tmp_path / "r", events)) == w.sums(w.SHORT)


def test_a_second_part_of_the_leakage_is_not_dropped(tmp_path):
    path = w.write_csv(tmp_path / "r", s.wide().assign(leaked_bits=9000, leaked_bits_pass2=70))
    with pytest.raises(InputError, match="may be more leakage"):
        result_of(path, names=NAMES)
    assert result_of(path, **guessed(path)).leakage.reported_bits == 45_350
    records = [record | {"leaked_bits": 9000, "ec": {"extra_parities": 70}} for record in make_records(5)]
    with pytest.raises(InputError, match="a part of 'leaked_bits'"):
        result_of(write_jsonl(path, records))


@pytest.mark.parametrize(
    "beside", [{"syndrome": 8000, "parities": 1000}, {"syndrome_bytes": 1125}, {"leak_ratio": 0.1}]
)
def test_leakage_that_is_only_restated_passes(tmp_path, beside):
    path = w.write_csv(tmp_path / "r", s.wide().assign(leaked_bits=9000, **beside))
    assert result_of(path, names=NAMES).leakage.reported_bits == 45_000
    records = [record | {"leaked_bits": 9000} | beside for record in make_records(5)]
    assert result_of(write_jsonl(path, records)).leakage.reported_bits == 45_000


def test_each_basis_s_own_leakage_is_proposed(tmp_path):
    path = w.write_csv(tmp_path / "r", s.wide().assign(lEC_X=9000, lEC_Z=3000))
    config = make_config(protocol=PROTOCOL | {"key_basis": "both"}, input=guessed(path))
    assert [result.leakage.reported_bits for result in process_file(path, config, flush=True)] == [45_000, 15_000]


def test_a_stated_efficiency_must_not_be_above_the_config_s(tmp_path):
    table = w.write_csv(tmp_path / "t", s.wide().assign(f_EC=1.6))
    records = write_jsonl(tmp_path / "j", [record | {"f_EC": 1.6} for record in make_records(5)])
    for path, settings in ((table, {"names": NAMES}), (records, {})):
        with pytest.raises(InputError, match=r"f_EC gives the efficiency 1\.6"):
            totals_of(path, **settings)
        assert process_file(path, make_config(input=settings, security={"ec_efficiency": 1.6}), flush=True)


def in_text(form):
    return lambda path, mean: path.write_text(form.format(mean=mean, rows=s.wide().to_csv(index=False)))


def in_an_attribute(path, mean):
    with h5py.File(w.write_h5(path, w.as_columns(s.wide())), "a") as file:
        file.attrs["config"] = json.dumps({"laser": {"nu": mean}})


def in_parquet(path, mean):
    (frame := s.wide()).attrs = {"nu": mean}
    frame.to_parquet(path)


def in_a_folder(path, mean):
    path.mkdir(exist_ok=True)
    w.write_csv(path / "run_1.csv", s.wide())
    (path / "settings.json").write_text(json.dumps({"mu": 0.5, "nu": mean}, indent=2))


@pytest.mark.parametrize(
    "write",
    [
        *(lambda p, mean, n=n: w.write_csv(p, s.wide().assign(**{n: mean})) for n in ("mu2_actual", "params.mu_low")),
        in_text("# Decoy BB84 with intensities: 0.5, {mean}, 0.001\n{rows}"),
        in_text("# mu_decoy {mean}\n{rows}"),
        in_text("{rows}# nu = {mean}\n"),
        in_an_attribute,
        in_parquet,
        in_a_folder,
    ],
)
def test_a_setting_is_heard_wherever_it_is_noted(tmp_path, write):
    write(tmp_path / "r", 0.15)
    assert totals_of(tmp_path / "r", names=NAMES) == TOTALS
    write(tmp_path / "r", 0.17)
    with pytest.raises(InputError, match=r"gives the intensit.*0\.17"):
        totals_of(tmp_path / "r", names=NAMES)


def test_leakage_in_a_footer(tmp_path):
    (tmp_path / "r").write_text(s.wide().to_csv(index=False) + "# leaked_bits = 45000\n")
    with pytest.raises(InputError, match="belongs to no record"):
        totals_of(tmp_path / "r", names=NAMES)


def test_a_last_line_that_was_cut(tmp_path):
    text = s.wide().assign(leaked_bits=9000).to_csv(index=False, lineterminator="\n")
    (tmp_path / "r").write_text(text[:-1])
    assert totals_of(tmp_path / "r", names=NAMES) == TOTALS
    (tmp_path / "r").write_text(text[:-2])
    with pytest.raises(InputError, match=r"line 6: .* cut short"):
        totals_of(tmp_path / "r", names=NAMES)


def test_a_cell_that_excel_shows_as_a_percentage_is_divided_once(tmp_path):
    frame = LONG.assign(**{"QBER (%)": (LONG.errors / LONG.detections).round(9)}).drop(columns="errors")
    s.workbook(path := tmp_path / "r.xlsx", Data=s.rows_of(frame))
    book = openpyxl.load_workbook(path)
    for cell in book["Data"]["D"]:
        cell.number_format = "0.00%"
    book.save(path)
    assert totals_of(path, **guessed(path)) == TOTALS


def test_a_row_of_units_keeps_rates_from_passing_for_counts(tmp_path):
    header, rows = s.wide().to_csv(index=False).split("\n", 1)
    (tmp_path / "r").write_text(f"{header}\n{','.join(['[Hz]'] * 12)}\n{rows}")
    with pytest.raises(InputError, match=r"Did you mean 'nX_signal \[Hz\]'"):
        totals_of(tmp_path / "r", names=NAMES)
    assert "rates per second" in survey(tmp_path / "r").notes[-1]


def test_rows_of_a_closed_file_whose_errors_were_never_written(tmp_path):
    run = {
        name: np.pad(v[: 4 if "errors" in name else 5], ((0, 4 + ("errors" in name)), (0, 0)))
        for name, v in s.RUN.items()
    }
    with pytest.raises(InputError, match="row 4: from here on X/errors is zero"):
        totals_of(w.write_h5(tmp_path / "r", run))
    assert totals_of(tmp_path / "r", skip=True) == w.sums({name: values[:4] for name, values in s.RUN.items()})


def test_sheets_that_hold_parts_of_records_must_match(tmp_path):
    sheets = {k: pd.DataFrame({n: v[:, i] for n, v in s.PAPER.items()}) for i, k in enumerate(s.LEVELS)}
    s.workbook(tmp_path / "r", **{k: s.rows_of(frame[int(k == "decoy") :]) for k, frame in sheets.items()})
    assert "rows differ in number" in survey(tmp_path / "r", make_config().protocol).notes[-1]
