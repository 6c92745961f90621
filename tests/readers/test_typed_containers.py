"""Arrays as pandas, pyarrow, NumPy, xarray and MATLAB hold them: blanks, times, indices, partitions and appendices."""

import io
import zipfile
from datetime import time, timedelta
from decimal import Decimal
from itertools import permutations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from pyarrow import feather, parquet
from scipy.io import savemat

from qkdpost import InputError, Processor, process_file
from qkdpost.inspection.survey import survey
from qkdpost.runs.sending import file_records
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, WIDE_NAMES, result_of, totals_of
from tests.support import make_config, make_records

WIDE = w.wide_frame()
NATIVE = {name: RUN[name] for name in TOTALS}


def saved(write):
    def save(frame, folder):
        write(frame, folder / "r")
        return [folder / "r"]

    return save


FRAMES = {
    "DataFrame": lambda frame, _: [frame],
    "Parquet": saved(lambda frame, path: frame.to_parquet(path, row_group_size=5)),
    "Feather": saved(lambda frame, path: feather.write_feather(frame, path, chunksize=5)),
}


def proposed(path):
    found = survey(path, make_config().protocol)
    assert found.proposal, found.notes
    return found.proposal.values()


CLAMPED = [7000, None, 65535, *range(7001, 7010)]
NULLABLE = {
    "pandas": pd.array(CLAMPED, "UInt16"),
    "pandas on Arrow": pd.Series(CLAMPED, dtype="uint16[pyarrow]"),
    "categories": pd.Series(pd.array(CLAMPED, "UInt16"), dtype="category"),
    "Arrow": pa.array(CLAMPED, pa.uint16()),
    "Arrow in chunks": pa.chunked_array([CLAMPED[:2], CLAMPED[2:]], pa.uint16()),
    "masked": np.ma.masked_equal(np.array([value or 1 for value in CLAMPED], np.uint16), 1),
    "scalars": [value and np.uint16(value) for value in CLAMPED],
}


@pytest.mark.parametrize("kind", NULLABLE)
def test_a_blank_does_not_hide_a_clamped_number(kind):
    with pytest.raises(InputError, match="record 2: leaked_bits is 65,535, the most that its type holds"):
        result_of([NATIVE | {"leaked_bits": NULLABLE[kind]}])


@pytest.mark.parametrize("container", FRAMES)
def test_nor_does_it_in_a_frame(tmp_path, container):
    with pytest.raises(InputError, match="record 2: leaked_bits is 65,535"):
        result_of(FRAMES[container](WIDE.assign(leaked_bits=NULLABLE["pandas"]), tmp_path), names=WIDE_NAMES)


def test_nor_does_a_blank_list_or_a_blank_in_one(tmp_path):
    sent = [[2**31 - 1, 2 * 10**7, 10**7], None, [None] * 3, *RUN["X/sent"][3:].tolist()]
    lists = {name: list(values) for name, values in NATIVE.items()}
    parquet.write_table(pa.table(lists | {"X/sent": pa.array(sent, pa.list_(pa.int32()))}), tmp_path / "r")
    with pytest.raises(InputError, match="record 0: X/sent is 2,147,483,647"):
        result_of(tmp_path / "r")


def test_a_blank_does_not_hide_a_rounded_number():
    bits = np.ma.masked_equal(np.array([1, 2**24 + 1, *range(7000, 7010)], np.float32), 1)
    for column in (bits, pd.array(bits.tolist(), "Float32"), pa.array(bits)):
        with pytest.raises(InputError, match="record 1: leaked_bits overflows the digits of float32"):
            result_of([NATIVE | {"leaked_bits": column}])


def test_blanks_beside_sound_numbers_read_as_in_text(tmp_path):
    frame = WIDE.assign(leaked_bits=pd.array([7000, None, *range(7001, 7011)], "UInt16"))
    wanted = result_of(w.write_csv(tmp_path / "r.csv", frame), names=WIDE_NAMES)
    assert [result_of(save(frame, tmp_path), names=WIDE_NAMES) for save in FRAMES.values()] == [wanted] * 3


def structured(frame):
    return frame.to_records(index=False)


def test_arrays_that_were_appended_are_refused(tmp_path):
    with (tmp_path / "r.npy").open("wb") as file:
        np.save(file, structured(WIDE[:6]))
        np.save(file, structured(WIDE[6:]))
    with zipfile.ZipFile(tmp_path / "r.npz", "w") as archive:
        archive.write(tmp_path / "r.npy", "run.npy")
    for name in ("r.npy", "r.npz"):
        with pytest.raises(InputError, match=rf"{name}: [\d,]+ bytes follow its first array"):
            totals_of(tmp_path / name, names=WIDE_NAMES)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_name_that_comes_twice_is_refused(tmp_path):
    np.savez(tmp_path / "r.npz", run=structured(WIDE[:6]))
    with zipfile.ZipFile(tmp_path / "r.npz", "a") as archive, archive.open("run.npy", "w") as file:
        np.save(file, structured(WIDE[6:]))
    with (tmp_path / "r.mat").open("wb") as file:
        for rows in (slice(6), slice(6, None)):
            savemat(file, {name.replace("/", "_"): values[rows] for name, values in NATIVE.items()})
    for name in ("r.npz", "r.mat"):
        with pytest.raises(InputError, match=rf"{name}: it holds .* 2 times"):
            totals_of(tmp_path / name)


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
def test_tables_that_were_appended_are_refused(tmp_path, write):
    with (tmp_path / "r").open("wb") as file:
        for rows in (WIDE[:6], WIDE[6:]):
            write(pa.Table.from_pandas(rows, preserve_index=False), part := io.BytesIO())
            file.write(part.getvalue())
    with pytest.raises(InputError, match="another file was appended"):
        totals_of(tmp_path / "r", names=WIDE_NAMES)


def test_a_page_whose_checksum_is_wrong_is_refused(tmp_path):
    WIDE.to_parquet(path := tmp_path / "r", compression=None, write_page_checksum=True, write_statistics=False)
    assert totals_of(path, names=WIDE_NAMES) == TOTALS
    count = RUN["X/detections"][3, 0]
    path.write_bytes(path.read_bytes().replace(count.tobytes(), (count + 64).tobytes()))
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        totals_of(path, names=WIDE_NAMES)


@pytest.mark.parametrize("container", FRAMES)
@pytest.mark.parametrize(("name", "numbers"), [("seq", range(100, 112)), ("frame", range(0, 24, 2))])
def test_a_range_index_is_read(tmp_path, container, name, numbers):
    settings = {"names": WIDE_NAMES | {"seq": name}}
    frame = WIDE.set_axis(pd.RangeIndex(numbers.start, numbers.stop, numbers.step, name=name))
    wanted = result_of(w.write_csv(tmp_path / "r.csv", frame, index=True), **settings)
    assert result_of(FRAMES[container](frame, tmp_path), **settings) == wanted != result_of([WIDE], names=WIDE_NAMES)


def test_a_range_index_of_other_rows_is_not_read(tmp_path, caplog):
    table = pa.Table.from_pandas(WIDE.set_axis(pd.RangeIndex(12, name="seq")))
    for name, rows in (("a", table[:6]), ("b", table[6:])):
        parquet.write_table(rows, tmp_path / name)
    assert totals_of(tmp_path, names=WIDE_NAMES) == TOTALS
    assert "lacks its rows' seq" in caplog.text


SECONDS = 60 * np.arange(1, 13)


def in_hdf5(form):
    return saved(lambda frame, path: frame.to_hdf(path, key="run", format=form))


def in_npz(frame, folder):
    np.savez(folder / "r.npz", **{name: column.to_numpy() for name, column in frame.items()})
    return [folder / "r.npz"]


TIMED = FRAMES | {
    "fixed": in_hdf5("fixed"),
    "table": in_hdf5("table"),
    "npz": in_npz,
    "netCDF": saved(lambda frame, path: xr.Dataset(frame).to_netcdf(path, engine="h5netcdf")),
}


def period_of(paths, **settings):
    period = result_of(paths, **settings).time
    return period.first, period.last


@pytest.mark.filterwarnings("ignore::tables.NaturalNameWarning")
@pytest.mark.parametrize("container", TIMED)
def test_a_duration_is_read_in_its_unit(tmp_path, container):
    frame = WIDE.assign(time=(1000 * SECONDS + 250).astype("m8[ms]").astype("m8[ns]"))
    assert period_of(TIMED[container](frame, tmp_path), names=WIDE_NAMES) == pytest.approx((60.25, 720.25))


@pytest.mark.parametrize("unit", ["m", "s", "us", "ns", "ps", "10ms"])
def test_durations_of_any_unit_in_python(unit):
    times = SECONDS.astype("m8[s]").astype(f"m8[{unit}]")
    for column in (times, list(times), np.ma.array(times, mask=SECONDS == 120)):
        assert period_of([NATIVE | {"time": column}]) == (60, 720)
    processor = Processor(make_config(block={"whole_run": True}))
    for record, moment in zip(make_records(12), times, strict=True):
        processor.push(record | {"time": moment})
    assert processor.flush()[0].time.last == 720


def test_windows_that_overlap_show_in_any_unit():
    table = NATIVE | {"time": SECONDS, "width": np.full(12, 60, "m8[s]").astype("m8[ns]")}
    assert totals_of([table], names={"duration": "width"}) == TOTALS
    with pytest.raises(InputError, match="overlap"):
        totals_of([table | {"width": [timedelta(minutes=2)] * 12}], names={"duration": "width"})


@pytest.mark.parametrize("kind", [pa.time32("s"), pa.time64("us"), pa.time64("ns")], ids=str)
def test_parquet_decimals_and_times_of_day(tmp_path, kind):
    columns = {name: pa.array([Decimal(n) for n in own], pa.decimal128(20, 2)) for name, own in WIDE.items()}
    clock = pa.array([time(1, minute) for minute in range(12)], kind)
    fine = pa.array(range(1, 13), pa.time64("ns"))
    parquet.write_table(pa.table(columns | {"time": clock, "jitter": fine}), path := tmp_path / "r")
    assert totals_of(path, **proposed(path)) == TOTALS
    assert period_of(path, names=WIDE_NAMES) == (3600, 4260)
    parquet.write_table(pa.table(columns | {"leaked_bits": [Decimal("7000.5")] * 12}), path)
    with pytest.raises(InputError, match=r"7000\.5 is not a whole number"):
        totals_of(path, names=WIDE_NAMES)


LONG = w.long_frame().assign(day=lambda rows: rows.record // 4)
PARTITIONED = {
    "basis": (LONG, ["basis"]),
    "both": (LONG, ["intensity", "basis"]),
    "means": (w.long_frame(levels=[0.5, 0.15, 0.001]), ["basis", "intensity"]),
    "record": (LONG, ["record"]),
    "day last": (LONG, ["basis", "day"]),
    "records that restart": (LONG.assign(record=LONG.record % 4), ["day", "basis"]),
    "whole tables that restart": (LONG.assign(record=LONG.record % 4), ["day"]),
    "own names": (LONG.rename(columns={"basis": "Basis choice", "intensity": "level"}), ["Basis choice", "level"]),
    "flags": (w.flag_frame(), ["error"]),
    "wide": (WIDE.assign(source=["a b/c"] * 6 + ["d"] * 6), ["source"]),
}


@pytest.mark.parametrize("name", PARTITIONED)
def test_a_partitioned_folder(tmp_path, name):
    frame, keys = PARTITIONED[name]
    frame.to_parquet(path := tmp_path / "run", partition_cols=keys, index=False)
    assert totals_of(path, **proposed(path)) == TOTALS


def test_partitions_are_sent_as_whole_records(tmp_path):
    LONG.to_parquet(tmp_path / "run", partition_cols=["basis"])
    sent = [record for records, _ in file_records(tmp_path / "run", make_config()) for record in records]
    assert [record["Z"]["errors"] for record in sent] == RUN["Z/errors"].tolist()


def test_a_partition_that_is_missing_repeated_or_of_other_settings(tmp_path):
    LONG[LONG.basis == "X"].to_parquet(tmp_path / "half", partition_cols=["basis"])
    for _ in range(2):
        LONG.to_parquet(tmp_path / "twice", partition_cols=["basis"])
    WIDE.assign(mu_signal=0.7).to_parquet(tmp_path / "other", partition_cols=["mu_signal"])
    for name, cause in (("half", "missing row"), ("twice", "repeated row"), ("other", "mu_signal")):
        with pytest.raises(InputError, match=cause):
            totals_of(tmp_path / name, names=WIDE_NAMES if name == "other" else {})


def test_events_that_folders_have_sorted_make_only_one_block(tmp_path):
    w.event_frame().to_parquet(tmp_path / "run", partition_cols=["error"])
    with pytest.raises(InputError, match="sort the rows by error"):
        totals_of(tmp_path / "run")
    (result,) = process_file(tmp_path / "run", make_config(), whole_run=True)
    assert list(result.observed["X"].errors) == w.sums(w.SHORT)["X/errors"]


def test_partitions_that_are_given_apart_are_not_filled_up_with_zeros(tmp_path):
    w.flag_frame().to_parquet(tmp_path / "run", partition_cols=["error"], index=False)
    assert totals_of(tmp_path / "run", missing_rows="zero") == TOTALS
    with pytest.raises(InputError, match="sort the rows by error"):
        totals_of(sorted(tmp_path.glob("run/*")), missing_rows="zero")


THREE = w.arrays(3)


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
def test_three_records_of_three_intensities_in_any_order(tmp_path, order):
    cubes = {c: np.stack([THREE[f"{b}/{c}"] for b in "XZ"], 1).transpose(order) for c in ("detections", "errors")}
    savemat(path := tmp_path / "r.mat", {name: cube.astype(float) for name, cube in cubes.items()})
    assert totals_of(path, **proposed(path)) == w.sums(THREE)


@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_three_by_three_matrices_in_matlab(tmp_path, turn):
    savemat(path := tmp_path / "r.mat", {b: {c: turn(THREE[f"{b}/{c}"]) for c in w.COUNTERS} for b in "XZ"})
    assert totals_of(path, **proposed(path)) == w.sums(THREE)
