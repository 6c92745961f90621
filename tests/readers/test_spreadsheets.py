"""Workbooks as openpyxl, XlsxWriter, pandas and LibreOffice write them: formulas, merged cells and typed numbers."""

import re
from datetime import timedelta

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from qkdpost import InputError
from qkdpost.inspection.survey import survey
from tests.readers import writers as w
from tests.readers.test_containers import rezipped
from tests.readers.writers import TOTALS, WIDE_NAMES, result_of, totals_of
from tests.support import make_config

NO_RESULT = "its formula has no stored result"
LEAKED = [7000 + 13 * row for row in range(12)]
WIDE = w.wide_frame().assign(leaked_bits=LEAKED)
ERRORS = WIDE_NAMES["X.errors"][0]
ASKS_TO_CALCULATE = b' fullCalcOnLoad="1"'


def rows_of(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


def with_formulas(frame, *names):
    return frame.assign(**{name: [f"={value}+0" for value in frame[name]] for name in names})


def by_openpyxl(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(path)
    return path


def by_xlsxwriter(path, rows, mode="auto", results=False):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                stored = [None, int(cell[1:-2])] if results and str(cell).startswith("=") else []
                sheet.write(number, place, cell, *stored)
    return path


def edited(path, *changes):
    def change(_, data):
        for old, new in changes:
            data = re.sub(old, new, data)
        return data

    path.write_bytes(rezipped(path.read_bytes(), change))
    return path


def as_calculated(path, rows, program=b"xl"):
    """Excel and LibreOffice store each result, and no longer ask for a calculation."""
    by_xlsxwriter(path, rows, results=True)
    return edited(path, (ASKS_TO_CALCULATE, b""), (b'appName="xl"', b'appName="%s"' % program))


UNCALCULATED = {
    "openpyxl": by_openpyxl,
    "XlsxWriter": by_xlsxwriter,
    "manual mode": lambda path, rows: by_xlsxwriter(path, rows, "manual"),
    # LibreOffice 7.4 saves XlsxWriter's zeros as they are.
    "saved again": lambda path, rows: edited(
        by_xlsxwriter(path, rows), (ASKS_TO_CALCULATE, b""), (b'appName="xl"', b'appName="Calc"')
    ),
    "shared": lambda path, rows: edited(by_xlsxwriter(path, rows), (rb"<f>[^<]*</f>", b'<f t="shared" si="0"/>')),
}


def proposed(path):
    found = survey(path, make_config().protocol)
    assert found.proposal, found.notes
    return found.proposal.values()


@pytest.mark.parametrize("writer", UNCALCULATED)
@pytest.mark.parametrize("name", ["leaked_bits", ERRORS])
def test_a_formula_without_a_result_is_no_count(tmp_path, writer, name):
    path = UNCALCULATED[writer](tmp_path / "r.xlsx", rows_of(with_formulas(WIDE, name)))
    with pytest.raises(InputError, match=rf"r.xlsx, sheet \w+, row 2: \w+/{name}: {NO_RESULT}"):
        result_of(path, names=WIDE_NAMES)


@pytest.mark.parametrize("name", ["lEC", "syndrome_bits", "f_EC", "mu_signal"])
def test_init_names_the_cause_for_formulas_that_bear_on_the_length(tmp_path, name):
    frame = WIDE.drop(columns="leaked_bits").assign(**{name: "=B2*2"})
    found = survey(by_xlsxwriter(tmp_path / "r.xlsx", rows_of(frame)), make_config().protocol)
    assert found.proposal is None
    assert NO_RESULT in found.notes[-1]


def test_a_second_leakage_or_a_setting_in_a_title_is_not_passed_over(tmp_path):
    for rows in (rows_of(WIDE.assign(syndrome_bits="=1+1")), [["f_EC", "=1+0.3"], [], *rows_of(w.wide_frame())]):
        with pytest.raises(InputError, match=f"{NO_RESULT}|may be more leakage"):
            result_of(by_openpyxl(tmp_path / "r.xlsx", rows), names=WIDE_NAMES)


@pytest.mark.parametrize("place", [1, 5, 40])
def test_a_row_of_formulas_is_an_invalid_record(tmp_path, place):
    run = w.arrays(40)  # enough rows for the compiled parser of text
    rows = rows_of(w.wide_frame(run))
    rows[place] = [f"={value}+0" for value in rows[place]]
    path = by_openpyxl(tmp_path / "r.xlsx", rows)
    with pytest.raises(InputError, match=f"row {place + 1}: .*{NO_RESULT}"):
        result_of(path, names=WIDE_NAMES)
    others = w.sums({name: values[[row != place - 1 for row in range(40)]] for name, values in run.items()})
    assert totals_of(path, names=WIDE_NAMES, skip=True) == others


def test_all_cells_of_an_array_formula_lack_a_result(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "r.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows_of(WIDE)):
            sheet.write_row(number, 0, row)
        sheet.write_array_formula(3, WIDE.shape[1] - 1, 5, WIDE.shape[1] - 1, "{=A4:A6/1000}", None, LEAKED[2])
    with pytest.raises(InputError, match=f"row 5: .*{NO_RESULT}"):
        result_of(path, names=WIDE_NAMES)


@pytest.mark.parametrize(("error", "cells"), [("#DIV/0!", slice(1)), ("#N/A", slice(-1, None)), ("#REF!", slice(None))])
def test_an_error_cell_is_no_count(tmp_path, error, cells):
    rows = rows_of(WIDE)
    rows[4][cells] = [error] * len(rows[4][cells])
    with pytest.raises(InputError, match=f"row 5: .*{error}"):
        result_of(by_openpyxl(tmp_path / "r.xlsx", rows), names=WIDE_NAMES)


@pytest.mark.parametrize("program", [b"xl", b"Calc"])
def test_calculated_formulas_are_read_even_where_they_give_zero(tmp_path, program):
    frame = WIDE.assign(**{WIDE_NAMES["Z.errors"][2]: 0})
    path = as_calculated(tmp_path / "r.xlsx", rows_of(with_formulas(frame, *frame)), program)
    assert result_of(path, names=WIDE_NAMES) == result_of(w.write_csv(tmp_path / "r.csv", frame), names=WIDE_NAMES)


@pytest.mark.parametrize("writer", [by_openpyxl, by_xlsxwriter])
def test_formulas_that_do_not_matter_are_passed_over(tmp_path, writer):
    rows = rows_of(WIDE.assign(**{"QBER X": "=C2/B2", "QBER Z": "=F2/E2"}))
    rows += [[None] * WIDE.shape[1] + ["=C2/B2"] * 2] * 3 + [["Total", *["=SUM(B2:B13)"] * WIDE.shape[1]]]
    path = writer(tmp_path / "r.xlsx", [["Saved on", "=TODAY()"], [], *rows])
    assert totals_of(path, **proposed(path)) == TOTALS


def test_a_labelled_row_of_formulas_matters_only_if_it_is_read(tmp_path):
    counts = {f"{letter}{b}": TOTALS[f"{b}/{c}"] for b in "XZ" for letter, c in (("n", "detections"), ("m", "errors"))}
    rows = [["quantity", *w.LABELS], *([name, *own] for name, own in counts.items()), ["ratio", *["=B3/B2"] * 3]]
    path = by_openpyxl(tmp_path / "r.xlsx", rows)
    settings = proposed(path)
    assert totals_of(path, **settings) == TOTALS
    rows[2][1] = "=1+1"
    with pytest.raises(InputError, match=NO_RESULT):
        totals_of(by_openpyxl(path, rows), **settings)


def test_the_decimal_mark_applies_to_text_and_not_to_numbers(tmp_path):
    frame = w.long_frame(levels=[0.5, 0.15, 0.001]).assign(time=lambda rows: rows.record + 1.125)
    frame["detections"] = [f"{count:,}".replace(",", ".") for count in frame.detections]
    result = result_of(by_openpyxl(tmp_path / "r.xlsx", rows_of(frame)), decimal=",")
    assert list(result.observed["X"].detections) == TOTALS["X/detections"]
    assert (result.time.first, result.time.last) == (1.125, 12.125)


def test_a_cell_that_is_formatted_as_a_duration_gives_seconds(tmp_path):
    rows = [[*row, timedelta(minutes=place) if place else "time"] for place, row in enumerate(rows_of(WIDE))]
    assert result_of(by_openpyxl(tmp_path / "r.xlsx", rows), names=WIDE_NAMES).time.last == 720


def frames():
    long = w.long_frame().set_index(["record", "basis", "intensity"])
    yield "three merged levels", long
    yield "bases apart", long.reorder_levels(["basis", "intensity", "record"]).sort_index()
    yield "two header rows", long.unstack("intensity")
    yield "three header rows", long.unstack(["basis", "intensity"])
    yield "unnamed levels", long.unstack(["basis", "intensity"]).rename_axis(index=None, columns=[None] * 3)
    yield "bases above", long.unstack("basis").swaplevel(axis=1).sort_index(axis=1)


@pytest.mark.parametrize(("name", "frame"), list(frames()), ids=lambda value: value if isinstance(value, str) else "")
def test_pandas_merged_cells(tmp_path, name, frame):
    frame.to_excel(path := tmp_path / "r.xlsx", engine="openpyxl" if "header" in name else "xlsxwriter")
    assert totals_of(path, **proposed(path)) == TOTALS


def test_a_merged_count_counts_once(tmp_path):
    path = by_openpyxl(tmp_path / "r.xlsx", rows_of(WIDE[[ERRORS, *WIDE.columns.drop(ERRORS)]]), ["A3:A4"])
    with pytest.raises(InputError, match=r"row 4: .*the cell is empty"):
        result_of(path, names=WIDE_NAMES)
    long = w.long_frame().assign(leaked_bits=pd.Series(LEAKED).repeat(6).to_numpy())
    path = by_openpyxl(path, rows_of(long), [f"G{2 + 6 * n}:G{3 + 6 * n}" for n in range(12)])
    long.loc[long.index % 6 == 1, "leaked_bits"] = None
    assert result_of(path).id == result_of(w.write_csv(tmp_path / "r.csv", long)).id


def test_an_enormous_merged_or_array_range_is_refused(tmp_path):
    path = edited(by_openpyxl(tmp_path / "r.xlsx", rows_of(WIDE), ["A3:A4"]), (b"A3:A4", b"A3:XFD999999"))
    with pytest.raises(InputError, match="limit"):
        result_of(path, names=WIDE_NAMES)
