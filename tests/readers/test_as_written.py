"""Tables as other programs write them: no row is lost, added or misread in silence."""

import gzip
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, Processor, process_file, secure_length
from qkdpost.inspection.survey import survey
from qkdpost.intake.messages import MessageIntake
from qkdpost.model.vocabulary import names_efficiency, names_link_setting
from qkdpost.pipeline import FileRun
from tests.readers import shapes as s
from tests.readers import writers as w
from tests.readers.writers import result_of, totals_of
from tests.support import PROTOCOL_TOML, make_config, make_records, write_jsonl

RUN = w.arrays(48)
TOTALS, WIDE, NAMES = w.sums(RUN), w.wide_frame(RUN), w.WIDE_NAMES


def sums_of(rows):
    return w.sums({name: values[rows] for name, values in RUN.items()})


def guessed(path):
    found = survey(path, make_config().protocol)
    assert found.proposal, found.notes
    return tomllib.loads(found.section())["input"]


def with_first(cells, frame=WIDE):
    return pd.concat([pd.Series(cells, name="note"), frame], axis=1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def as_workbook(path, frame):
    s.workbook(path, Data=s.rows_of(frame))


def as_lines(path, frame):
    frame.to_json(path, orient="records", lines=True)


WRITERS = {
    "csv": w.write_csv,
    "workbook": as_workbook,
    "json lines": as_lines,
    "json": lambda path, frame: frame.to_json(path, orient="records"),
    "hdf5": lambda path, frame: w.write_h5(path, w.as_columns(frame)),
    "parquet": lambda path, frame: frame.to_parquet(path),
}


class TestEfficiency:
    USUAL = (
        "f,f_EC,fEC,fec,f_e,f(E),f_IR,feff,eff,efficiency,sh.eff.,Shannon efficiency,shannon_ratio,EC eff,ecEfficiency,"
        "eceff,reconciliation_efficiency,rec_eff,inefficiency,ldpc_f,cascade_efficiency_mean,f_EC_Z,ec/efficiency,"
        "Error correction efficiency (f),error_correction_factor,code_efficiency,f_rec,efficiency_x,f_EC/value,"
        "frame_efficiency,eta_EC"
    )

    def test_names(self):
        assert [name for name in self.USUAL.split(",") if not names_efficiency(name)] == []
        others = "det_eff detector/efficiency eta f_rep sifting_efficiency code_rate ec_time_ms n_eff ref fec_frames"
        assert [name for name in others.split() if names_efficiency(name)] == []

    @pytest.mark.parametrize("kind", WRITERS)
    def test_in_any_container(self, path, kind):
        WRITERS[kind](path, WIDE.assign(**{"sh.eff.": [1.1] * 47 + [1.45]}))
        with pytest.raises(InputError, match=r"sh\.eff\. gives the efficiency 1\.45"):
            totals_of(path, **guessed(path))
        assert process_file(path, make_config(input={"names": NAMES}, security={"ec_efficiency": 1.45}), flush=True)

    def test_in_records_and_messages(self, path):
        records = [record | {"ec": {"efficiency": 1.45}} for record in make_records(40)]
        rows = WIDE.assign(efficiency=1.45).to_dict("records")
        for attempt in (
            lambda: totals_of(write_jsonl(path, records)),
            lambda: secure_length(records[0], make_config()),
            lambda: Processor(make_config()).push(records[0]),
            lambda: MessageIntake(make_config(input={"names": NAMES})).take([rows], [], None, numbered=False),
        ):
            with pytest.raises(InputError, match=r"gives the efficiency 1\.45"):
                attempt()

    @pytest.mark.parametrize(
        ("column", "cause"),
        [
            ({"EC efficiency (%)": 145}, r"efficiency 1\.45, but"),
            ({"reconciliation_efficiency": 0.95}, "cannot be checked"),
            ({"f_EC": 1.45, "leaked_bits": [9000, None] * 24}, r"efficiency 1\.45, but"),
        ],
    )
    def test_in_other_units_or_beside_some_leakage(self, path, column, cause):
        with pytest.raises(InputError, match=cause):
            totals_of(w.write_csv(path, WIDE.assign(**column)), names=NAMES)

    @pytest.mark.parametrize("column", [{"efficiency": 0.2}, {"efficiency": 8.5}, {"f": 1.45, "leaked_bits": 9000}])
    def test_a_detector_s_or_one_beside_all_leakage_is_harmless(self, path, column):
        assert totals_of(w.write_csv(path, WIDE.assign(**column)), names=NAMES) == TOTALS

    @pytest.mark.parametrize("form", ["# sh.eff. = 1.45\n{}", "# sh.eff. 1.45\n{}", "{}# f: 1.45\n"])
    def test_in_a_comment(self, path, form):
        path.write_text(form.format(WIDE.to_csv(index=False)))
        with pytest.raises(InputError, match=r"efficiency 1\.45"):
            totals_of(path, names=NAMES)

    def test_in_a_folder_s_settings(self, path):
        path.mkdir()
        (path / "settings.json").write_text('{"f_EC": 1.45}')
        w.write_csv(path / "run_1.csv", WIDE.assign(leaked_bits=9000))
        assert totals_of(path, names=NAMES) == TOTALS
        w.write_csv(path / "run_1.csv", WIDE)
        with pytest.raises(InputError, match=r"efficiency 1\.45"):
            totals_of(path, names=NAMES)


LEAKY = WIDE.assign(leaked_bits=np.random.default_rng(1).poisson(9000, 48))
CUT = {
    "leakage last": (LEAKY.to_csv(index=False), {"names": NAMES}),
    "errors last": (WIDE.iloc[:, [*range(15), 17, 16, 15]].to_csv(index=False, sep="\t"), {"names": NAMES}),
    "floats": (LEAKY.astype(float).to_csv(index=False, sep=" ", float_format="%.6e"), {"names": NAMES}),
    "thousands": (LEAKY.map("{:,}".format).to_csv(index=False, sep=";"), {"names": NAMES, "decimal": "."}),
    "long": (w.long_frame(RUN).sort_values(["record", "sent"]).to_csv(index=False), {}),
    "transposed": (LEAKY.T.to_csv(), {"names": NAMES}),
    "json lines": (LEAKY.to_json(orient="records", lines=True), {"names": NAMES}),
}


class TestCutFiles:
    @pytest.mark.parametrize("kind", CUT)
    def test_no_cut_in_the_last_line_changes_a_count(self, path, kind):
        text, settings = CUT[kind]
        path.write_text(text, newline="")
        whole = result_of(path, **settings)
        path.write_text(text := text.rstrip(), newline="")
        assert result_of(path, **settings).secure_length == whole.secure_length
        for lost in [1, 2, 3, 4, 5, 6, 12, 30]:
            path.write_bytes(gzip.compress(text[:-lost].encode()) if lost % 2 else text[:-lost].encode())
            with pytest.raises(InputError, match=r"(line|column) \d+: "):
                result_of(path, **settings)

    def test_a_number_that_may_have_been_one_of_the_large_ones(self, path):
        path.write_text(
            WIDE.assign(leaked_bits=[6000, 6000, 6000, 70_000] * 10 + [90_000] + [6000] * 6 + [70_000])
            .to_csv(index=False)
            .rstrip()[:-1]
        )
        with pytest.raises(InputError, match=r"line 49: .*cut short"):
            totals_of(path, names=NAMES)

    def test_a_short_last_interval_is_whole(self, path):
        last = w.arrays(1, pulses=1_000_000, seed=5)
        run = {name: np.vstack([values, last[name]]) for name, values in RUN.items()}
        path.write_text(w.wide_frame(run).iloc[:, ::-1].to_csv(index=False).rstrip())
        assert totals_of(path, names=NAMES) == w.sums(run)

    def test_a_rate_that_has_lost_digits(self, path):
        frame = w.long_frame(RUN).assign(error_rate=lambda f: f.errors / f.detections).drop(columns="errors")
        path.write_text(frame.to_csv(index=False, float_format="%.8f").rstrip()[:-6])
        with pytest.raises(InputError, match=r"line 289: .*cut short"):
            totals_of(path)

    def test_with_nothing_to_compare_it_says_so(self, path, caplog):
        path.write_text(WIDE[:1].to_csv(index=False).rstrip())
        assert totals_of(path, names=NAMES) == sums_of([0])
        assert "Check that it was not cut short" in caplog.text


class TestOddFirstCells:
    @pytest.mark.parametrize("odd", ["#3 realigned", "% drift", "// check", "#1, again", "Max", "min", "Total"])
    def test_a_record_counts_whatever_its_note(self, path, odd):
        w.write_csv(path, with_first([odd, "ok", "ok", odd] * 12))
        assert totals_of(path, names=NAMES, skip_summaries=True) == TOTALS

    def test_every_row_may_be_numbered_with_a_hash(self, path):
        w.write_csv(path, with_first([f"#{n}" for n in range(48)]))
        assert totals_of(path, **guessed(path)) == TOTALS

    @pytest.mark.parametrize("frame", [WIDE, with_first(["ok"] * 48), with_first([f"run{n}" for n in range(48)])])
    @pytest.mark.parametrize("mark", ["#", "// "])
    def test_a_row_that_is_commented_out_is_named(self, path, caplog, frame, mark):
        lines = frame.to_csv(index=False).splitlines()
        lines[1], lines[40] = mark + lines[1], mark + lines[40]
        path.write_text("\n".join([*lines, "Measured by the night shift", ""]))
        assert totals_of(path, names=NAMES) == sums_of([n for n in range(48) if n not in (0, 39)])
        assert re.search(r"3 lines left out: 2 \(.*, 41 \(.*, 50 \('Measured", caplog.text)

    @pytest.mark.parametrize("word", ["Max", "Min", "Sum", "Mean"])
    @pytest.mark.parametrize("part", [slice(None), slice(40, None)])
    def test_a_real_summary_is_left_out_and_named(self, path, caplog, word, part):
        summary = WIDE[part].agg([word.lower()]).round().astype(int)
        w.write_csv(path, with_first(["Ann"] * 48 + [word], pd.concat([WIDE, summary], ignore_index=True)))
        with pytest.raises(InputError, match="line 50: this row is a summary"):
            totals_of(path, names=NAMES)
        assert totals_of(path, names=NAMES, skip_summaries=True) == TOTALS
        assert f"1 line left out: 50 ('{word}," in caplog.text

    @pytest.mark.parametrize(("first", "label"), [(range(48), "# expected"), (["ok"] * 48, "# Max")])
    def test_a_comment_with_counts_is_no_record(self, path, first, label):
        other = ",".join(map(str, w.wide_frame(w.arrays(1, seed=9)).iloc[0]))
        path.write_text(with_first(first).to_csv(index=False) + f"{label},{other}\n")
        assert totals_of(path, names=NAMES) == TOTALS

    def test_a_note_beside_a_sheet_s_blank_first_column(self, path):
        s.workbook(path, Data=[[None, *row] for row in s.rows_of(with_first([None, "#3", "Ann", "Max"] * 12))])
        assert totals_of(path, names=NAMES) == TOTALS

    def test_rows_above_the_header_are_named(self, path, caplog):
        path.write_text(WIDE[:2].to_csv(index=False, header=False) + WIDE[2:].to_csv(index=False))
        assert totals_of(path, names=NAMES) == sums_of(slice(2, None))
        assert "2 lines left out: 1 (" in caplog.text

    def test_a_data_frame_s_sum_and_a_commented_json_line_are_named(self, path, caplog):
        frame = pd.concat([WIDE, WIDE.agg(["sum"])], ignore_index=True)
        assert totals_of([frame], names=NAMES, skip_summaries=True) == TOTALS
        assert "record 48: left out" in caplog.text
        path.write_text("#" + w.write_records(path, RUN).read_text())
        assert totals_of(path) == sums_of(slice(1, None))
        assert "1 line left out: 1 ('#{" in caplog.text


class TestSeveralRuns:
    STEPS = np.repeat([0, 25, 50], 16)

    def test_names(self):
        usual = "distance,Distance (km),distance / km,L_km,fiber_length,loss_dB,channelLoss,att,VOA [dB],setting"
        assert [name for name in usual.split(",") if not names_link_setting(name)] == []
        assert not any(map(names_link_setting, "packet_loss loss_monitor key_length length temperature".split()))

    @pytest.mark.parametrize("kind", WRITERS)
    def test_they_are_asked_about_in_any_container(self, path, kind, caplog):
        WRITERS[kind](path, WIDE.assign(distance_km=self.STEPS))
        with pytest.raises(InputError, match=r"distance_km is 0, 25, 50 .*select.*one_run"):
            totals_of(path, names=NAMES)
        assert totals_of(path, names=NAMES, one_run=True) == TOTALS
        assert totals_of(path, names=NAMES, select={"distance_km": 25}) == sums_of(slice(16, 32))
        assert re.search(r"32 \w+s left out by \[input\] select", caplog.text)

    def test_in_records_and_long_tables(self, path):
        records = [r | {"loss_dB": int(loss)} for r, loss in zip(make_records(48), self.STEPS, strict=True)]
        long = w.long_frame(RUN).assign(loss_dB=self.STEPS.repeat(6))
        for write in (lambda: write_jsonl(path, records), lambda: w.write_csv(path, long)):
            with pytest.raises(InputError, match="loss_dB is 0, 25, 50"):
                totals_of(write())
            assert totals_of(path, select={"loss_dB": 0}) == sums_of(slice(16))

    @pytest.mark.parametrize(
        "column",
        [
            {"attenuation": [10, 20] * 24},
            {"loss": np.repeat([30, 31, 32], 16)},
            {"setting": np.repeat(["A", "B"], 24)},
            {"spool name": np.repeat(["25 km", "50 km"], 24)},
            {"distance": [10, 25, 50, 75]},
        ],
    )
    def test_kinds_of_sweep(self, path, column):
        frame = pd.DataFrame(column).join(WIDE)
        with pytest.raises(InputError, match="summed as one run"):
            totals_of(w.write_csv(path, frame), names=NAMES)

    def test_init_asks_even_where_the_distance_tells_records_apart(self, path, cli, tmp_path):
        w.write_csv(
            path, w.long_frame(w.arrays(3)).assign(record=np.repeat([10, 25, 50], 6)).rename(columns={"record": "km"})
        )
        (base := tmp_path / "base.toml").write_text(PROTOCOL_TOML)
        assert "# CHOOSE: km is 10, 25, 50" in cli("init", tmp_path / "new.toml", "--from", path, "-c", base).out
        assert cli("process", path, "-c", tmp_path / "new.toml", "--whole-run").status == 2

    @pytest.mark.parametrize(
        "column",
        [
            {"range_km": np.hypot(500, np.linspace(-1200, 1200, 48))},
            {"range_km": np.hypot(500, np.linspace(-1200, 1200, 8)).round()},
            {"loss_dB": (30 + np.linspace(-4, 4, 48) ** 2).round()},
            {"loss_dB": np.random.default_rng(1).normal(12, 0.1, 48).round(1)},
            {"loss_dB": [20.5] * 48, "temperature": np.repeat([20, 25], 24)},
        ],
    )
    def test_a_pass_or_a_monitor_is_one_run(self, path, column):
        frame = pd.DataFrame(column).join(WIDE)
        assert totals_of(w.write_csv(path, frame), names=NAMES) == sums_of(slice(len(frame)))

    def test_an_attenuator_may_set_the_intensity(self, path):
        frame = w.long_frame(RUN).assign(attenuation=[0, 5, 27] * 96)
        assert totals_of(w.write_csv(path, frame)) == TOTALS

    def test_a_short_file_gives_no_result_before_the_question(self, path):
        run = FileRun(
            [w.write_csv(path, WIDE.assign(km=self.STEPS))],
            make_config(input={"names": NAMES}, block={"sifted_bits": 10**5}),
        )
        with pytest.raises(InputError, match="summed as one run"):
            next(run.results())

    def test_select_needs_its_column(self, path):
        with pytest.raises(InputError, match="select gives 'km'"):
            totals_of(w.write_records(path, RUN), select={"km": 25})


TIERS = WIDE.set_axis(pd.MultiIndex.from_tuples(map(str.split, WIDE), names=["counter", "basis", "level"]), axis=1)
TWO_TIERS = WIDE.set_axis(
    pd.MultiIndex.from_tuples([name.rsplit(" ", 1) for name in WIDE], names=["counter", "intensity"]), axis=1
)
TWO_LEVELS = pd.MultiIndex.from_product([["night"], range(48)], names=["shift", "frame"])


class TestHeaders:
    @pytest.mark.parametrize(("place", "separator"), [(0, ","), (5, ";"), (18, "\t")])
    def test_a_line_break_in_a_cell(self, path, place, separator):
        frame = WIDE.rename(columns=lambda name: name.replace(" ", "\n"))
        frame.insert(place, "temperature\n(K)", 2.5)
        path.write_text(text := "Run 7\n" + frame.to_csv(index=False, sep=separator))
        assert totals_of(path, names=NAMES) == totals_of(path, **guessed(path)) == TOTALS
        path.write_text(text + "1\n")
        with pytest.raises(InputError, match=f"line {len(text.splitlines()) + 1}: 1 cell"):
            totals_of(path, names=NAMES)

    def test_ditto_marks_swallow_no_row(self, path):
        lines = with_first(["ok"] * 48).to_csv(index=False).splitlines()
        lines[5:7] = (line.replace("ok", '"') for line in lines[5:7])
        path.write_text("\n".join(lines) + "\n")
        with pytest.raises(InputError, match="line 6: a quote is never closed"):
            totals_of(path, names=NAMES)

    @pytest.mark.parametrize("frame", [TIERS, TWO_TIERS, TIERS.rename_axis(columns=[None] * 3)], ids="32u")
    @pytest.mark.parametrize("index", [pd.RangeIndex(48), pd.RangeIndex(48, name="frame"), TWO_LEVELS], ids="012")
    def test_pandas_named_tiers(self, path, frame, index):
        frame.set_axis(index).to_csv(path)
        assert totals_of(path, **guessed(path)) == TOTALS
        if index.names[-1]:
            assert guessed(path)["names"]["seq"] == "frame"

    @pytest.mark.parametrize(
        "write",
        [
            lambda path, frame: frame.to_csv(path),
            lambda path, frame: frame.to_csv(path, header=False, sep="\t"),
            lambda path, frame: path.write_text("Run 7\n# mu = 0.5\n" + frame.add_prefix("block ").to_csv(sep=";")),
            lambda path, frame: as_workbook(path, frame.add_prefix("r").reset_index()),
        ],
    )
    def test_a_column_for_each_record(self, path, write):
        write(path, LEAKY.T)
        for settings in ({"names": NAMES}, guessed(path)):
            assert totals_of(path, **settings) == TOTALS
            assert result_of(path, **settings).leakage.reported_bits == LEAKY.leaked_bits.sum()

    def test_init_asks_whether_unlike_columns_are_records(self, path):
        WIDE[:2].set_axis(["measured", "expected"]).T.to_csv(path)
        assert guessed(path)["records_in_columns"] == "?"

    def test_such_columns_are_checked_as_rows_are(self, path):
        WIDE.T.assign(Total=WIDE.sum()).to_csv(path)
        with pytest.raises(InputError, match="column 50: this row is a summary"):
            totals_of(path, names=NAMES)
        WIDE[:3].set_axis(["10 km", "25 km", "50 km"]).T.to_csv(path)
        with pytest.raises(InputError, match="is 10, 25, 50 in different"):
            totals_of(path, names=NAMES)
