"""Text tables, JSON Lines and configs as people save them."""

import json
import os
import threading

import pytest

from qkdpost import Config, InputError, readers
from qkdpost.support.numerals import parse_number
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, result_of, totals_of
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config, make_records, write_jsonl

FRAME = w.long_frame(levels=PROTOCOL["intensities"])
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")


def grouped(mark):
    return FRAME.assign(sent=[f"{value:,}".replace(",", mark) for value in FRAME.sent])


SPELLINGS = {
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "german": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "padded title": "Run 7, basis and intensity;;;;;\nmu;0,5;;;;\n;;;;;\n" + GERMAN + ";;;;;\n",
    "comments": f"# columns: record basis intensity sent detections errors\n{HEADER}\n% warm\n\n{BODY}# end",
    "numpy header": f"# {CSV}".replace(",", " "),
    "aligned": FRAME.to_string(index=False),
    "bars": CSV.replace(",", " | "),
    "upper case": CSV.upper(),
    "trailing separator": CSV.replace("\n", ",\n"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "r": HEADER + "\n" + FRAME.set_axis(FRAME.index + 1).to_csv(header=False),
    "units": f"{HEADER}\n[-],[-],[photons],[counts],[counts],[counts]\n{BODY}",
    "header again": HEADER + "\n" + BODY.replace("\n6,X,0.5", f"\n{HEADER}\n6,X,0.5"),
    "exponents": FRAME.astype({"sent": float, "errors": float}).to_csv(index=False, float_format="%.8e"),
    "three decimals": FRAME.astype({"errors": float}).to_csv(index=False, float_format="%.3f"),
    "thousands": grouped(",").to_csv(index=False),
    "german thousands": grouped(".").to_csv(index=False, sep=";", decimal=","),
    "french thousands": grouped("\u202f").to_csv(index=False, sep=";", decimal=","),
    "a note beside an empty row": CSV.replace("\n3,X,0.5", "\n,,,,,,realigned\n3,X,0.5"),
    "notes": FRAME.assign(note=['a "b",\nc', '5" fibre'] * 36).to_csv(index=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_table(tmp_path, spelling):
    (tmp_path / "t").write_bytes(SPELLINGS[spelling].encode())
    assert totals_of(tmp_path / "t") == TOTALS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "t").write_bytes(CSV.replace("intensity", "Intensität µ").encode(encoding))
    (tmp_path / "c").write_bytes(f'{PROTOCOL_TOML}[input.names]\r\nintensity = "Intensität µ"\r\n'.encode(encoding))
    assert totals_of(tmp_path / "t", names=Config.load(tmp_path / "c").input.names) == TOTALS
    (tmp_path / "j").write_bytes(w.write_records(tmp_path / "j", RUN).read_text().encode(encoding))
    assert totals_of(tmp_path / "j") == TOTALS


def test_an_invisible_character_in_a_config_is_named(tmp_path):
    (tmp_path / "c").write_text(PROTOCOL_TOML.replace("= [0.6", "=\xa0[0.6"), "utf-8")
    with pytest.raises(InputError, match=r"line 3.*no-break space"):
        Config.load(tmp_path / "c")


def test_columns_without_a_header_go_by_number(tmp_path):
    path = w.write_csv(tmp_path / "t", w.wide_frame(), header=False, sep=" ")
    names = {ours: [f"column {3 * n + k}" for k in (1, 2, 3)] for n, ours in enumerate(w.WIDE_NAMES)}
    assert totals_of(path, names=names) == TOTALS


@pytest.mark.parametrize(("count", "thousands"), [("1.000", ","), ("1,000", ".")])
def test_an_ambiguous_number_is_never_guessed(tmp_path, count, thousands):
    rows = "".join(f"{b};{level};{count};0\n" for b in "XZ" for level in w.LABELS)
    (path := tmp_path / "t").write_text(f"basis;intensity;detections;errors\n{rows}")
    with pytest.raises(InputError, match=r"line 2: detections: .* may mean 1 or 1000.*decimal"):
        totals_of(path, skip=True)
    assert totals_of(path, decimal=thousands)["X/detections"] == [1000] * 3
    assert totals_of(path, decimal=count[1])["X/detections"] == [1] * 3


def test_numbers_are_exact_beyond_floats():
    assert parse_number("9007199254740993.0", None) == 2**53 + 1
    assert parse_number("1.5e+04", None) == parse_number("1,5E4", None) == 15_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("-3,0", "detections: -3 is negative"),
        ("2.5,0", "not a whole number. These must be counts, not rates"),
        (",0", "detections: the cell is empty"),
        ("#N/A,0", "'#N/A' is not a number"),
        ("1e999,0", "infinity is not a count"),
        ("9" * 25 + ",0", "overflows"),
        ("5", "5 cells, but the table has 6 columns"),
        ("5,0,7", "7 cells, but the table has 6 columns"),
        ('"5,0', "a quote is never closed"),
    ],
)
def test_a_bad_cell_names_its_line_and_costs_one_record(tmp_path, cells, message):
    lines = CSV.splitlines()
    lines[9] = f"1,X,0.001,1560000,{cells}"
    (path := tmp_path / "t").write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"t, line 10: .*{message}"):
        totals_of(path)
    assert totals_of(path, skip=True) == w.sums({name: values[[0, *range(2, 12)]] for name, values in RUN.items()})


@pytest.mark.parametrize("label", ["Total", "合計", ""])
def test_a_row_of_sums_is_not_counted(tmp_path, label):
    frame = w.wide_frame()
    frame.loc[label] = frame.sum()
    path = w.write_csv(tmp_path / "t", frame, index=True)
    with pytest.raises(InputError, match=r"line 14: .*would count"):
        totals_of(path, names=w.WIDE_NAMES)
    assert totals_of(path, names=w.WIDE_NAMES, skip=True) == TOTALS


def test_optional_cells_may_be_blank_and_times_in_words(tmp_path, caplog):
    frame = w.wide_frame().assign(leaked_bits=[9000, None] * 6, time="01/02/2026 10:00")
    result = result_of(w.write_csv(tmp_path / "t", frame), names=w.WIDE_NAMES)
    assert (result.leakage.reported_bits, result.leakage.measured, result.time) == (54_000, False, None)
    assert "get no time" in caplog.text


class TestJsonLines:
    def test_a_bad_line_is_named_or_skipped(self, tmp_path):
        path = w.write_records(tmp_path / "r", RUN)
        path.write_text('ors": [1]}}\n\n' + path.read_text() + '{"X": ')
        with pytest.raises(InputError, match="line 1: not valid JSON"):
            totals_of(path)
        assert totals_of(path, skip=True) == TOTALS

    @pytest.mark.parametrize("name", ["Leaked_bits", "ec_leakage"])
    @pytest.mark.parametrize("settings", [{}, {"names": {"seq": "seq"}}])
    def test_leakage_that_first_shows_late_is_not_dropped(self, tmp_path, name, settings):
        records = make_records(1500)
        records[-1][name] = 5
        path = write_jsonl(tmp_path / "r", records)
        with pytest.raises(InputError, match=f"line 1500: .*{name}"):
            totals_of(path, **settings)
        assert result_of(path, ignore=[name], **settings).skipped == 0

    def test_own_field_names(self, tmp_path):
        rows = [{name.replace("/", "_n_"): values[n].tolist() for name, values in RUN.items()} for n in range(12)]
        names = {name.replace("/", "."): name.replace("/", "_n_") for name in RUN}
        assert totals_of(write_jsonl(tmp_path / "r", rows), names=names) == TOTALS

    def test_a_stamp_gives_the_config_and_sets_input_aside(self, tmp_path):
        records, config = make_records(12), make_config()
        records[0]["qkdpost"] = {"format": 1, "config": config.portable()}
        path = write_jsonl(tmp_path / "r", records)
        assert readers.embedded_config(path) == config
        assert totals_of(path, cumulative=True) == TOTALS
        records[0]["qkdpost"]["format"] = 2
        with pytest.raises(InputError, match=r"format 2.*Upgrade"):
            readers.embedded_config(write_jsonl(path, records))

    def test_results_are_no_input(self, tmp_path):
        (path := tmp_path / "out").write_text(result_of(w.write_records(tmp_path / "r", RUN)).model_dump_json())
        with pytest.raises(InputError, match="qkdpost report"):
            totals_of(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b" \n\n", "it is empty"),
        (b"\x1f\x8b\x08\0", "truncated or damaged"),
        (b"PK\x03\x04", "truncated or damaged"),
        (bytes(range(256)), "a workbook or text"),
        (b"Dear Alice\n", "no table of numbers"),
        (b"a,b\n1,2\n", "qkdpost inspect"),
        (b"basis,intensity,detections\nX,0,5\n", "it has basis, intensity, detections but not errors"),
        (b"basis,intensity,errors,Errors,detections\nX,0,5,5,5\n", "could each be errors"),
        (json.dumps(make_records(1), indent=1).encode()[:-9], "line 39: not valid JSON"),
        (b'{}\n{"X": "' + b"a" * 2**21, "line 2: longer than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_input(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=message):
        totals_of(tmp_path / "f")


def test_paths_that_are_no_files(tmp_path):
    for path, message in ((tmp_path / "none", "none: cannot read it: No such file"), (tmp_path, "holds no data files")):
        with pytest.raises(InputError, match=message):
            totals_of(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("kind", ["table", "json"])
def test_a_named_pipe_loses_nothing(tmp_path, kind):
    text = CSV if kind == "table" else w.write_records(tmp_path / "r", RUN).read_text()
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(text,), daemon=True).start()
    assert totals_of(pipe) == TOTALS
