"""Every layout, in every container that can hold it, written by the real writers."""

import json
import tomllib

import h5py
import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from qkdpost import InputError, process_file
from tests.readers import writers as w
from tests.readers.writers import RUN, SHORT, TOTALS, result_of, totals_of
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config


def matlab_columns(frame):
    return {
        name: column.to_numpy(float)[:, None]
        if column.dtype.kind in "biuf"
        else np.array(column.tolist(), object)[:, None]
        for name, column in frame.items()
    }


def compound(path, frame):
    columns = w.as_columns(frame)
    w.write_h5(path, {"daq/table": np.rec.fromarrays(columns.values(), names=list(columns))})


def categories(path, frame):
    text = [name for name in frame if frame[name].dtype.kind not in "biuf"]
    frame.astype(dict.fromkeys(text, "category")).to_hdf(path, key="a/b", format="table")


def indexed(frame):
    return frame.set_index(list(frame.columns[:2]))


CONTAINERS = {
    "csv": w.write_csv,
    "csv with an index": lambda path, frame: frame.to_csv(path, sep="\t"),
    "json lines": lambda path, frame: frame.to_json(path, orient="records", lines=True),
    "hdf5 datasets": lambda path, frame: w.write_h5(path, w.as_columns(frame), compression="gzip"),
    "hdf5 compound": compound,
    "pandas fixed": lambda path, frame: frame.to_hdf(path, key="run"),
    "pandas fixed, indexed": lambda path, frame: indexed(frame).to_hdf(path, key="run"),
    "pandas table": lambda path, frame: frame.to_hdf(path, key="run", format="table", complib="blosc", complevel=5),
    "pandas table, indexed": lambda path, frame: indexed(frame).to_hdf(path, key="run", format="table"),
    "pandas table, one index": lambda path, frame: frame.set_index(frame.columns[0]).to_hdf(
        path, key="r", format="table"
    ),
    "pandas categories": categories,
    "netcdf": lambda path, frame: xr.Dataset({n: ("row", c.tolist()) for n, c in frame.items()}).to_netcdf(
        path, engine="h5netcdf"
    ),
    "mat 5": lambda path, frame: scipy.io.savemat(path, {"t": matlab_columns(frame)}, do_compression=True),
}
LAYOUTS = {
    "long": (w.long_frame(), RUN, {}),
    "long, by mean photon number": (w.long_frame(levels=PROTOCOL["intensities"]), RUN, {}),
    "flag and count": (w.flag_frame(), RUN, {}),
    "wide": (w.wide_frame().rename(columns=lambda name: name.replace(" ", "_")), RUN, {"names": w.WIDE_NAMES}),
    "events": (w.event_frame(), SHORT, {}),
    "unsifted events": (w.unsifted_frame(), SHORT, {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_gives_the_same_totals_in_any_container(tmp_path, layout, container):
    frame, run, settings = LAYOUTS[layout]
    path = tmp_path / "run.mat"  # the name says nothing of the content
    CONTAINERS[container](path, frame)
    assert totals_of(path, **settings) == w.sums(run)


def test_a_long_table_in_mat_73(tmp_path):
    run = w.arrays(2)
    hdf5storage.savemat(str(tmp_path / "t.mat"), matlab_columns(w.long_frame(run)), store_python_metadata=False)
    assert totals_of(tmp_path / "t.mat") == w.sums(run)


@pytest.mark.parametrize("records", [1, 3, 12])
@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab_shows_its_order_even_when_square(tmp_path, version, records):
    run = w.arrays(records)
    variables = {b: {c: run[f"{b}/{c}"].astype(float) for c in w.COUNTERS} for b in "XZ"}
    variables |= {"seq": np.arange(records, dtype=float)[:, None] + 5, "source": "run-7"}
    hdf5storage.savemat(str(tmp_path / "r.mat"), variables, format=version, store_python_metadata=False)
    assert totals_of(tmp_path / "r.mat") == w.sums(run)
    assert result_of(tmp_path / "r.mat").model_dump()["records"] == [
        {"source": "run-7", "first": 5, "last": 4 + records}
    ]


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matlab_struct_array_has_a_record_in_each_element(tmp_path, version):
    fields = {f"{b}_{c}": RUN[f"{b}/{c}"] for b in "XZ" for c in w.COUNTERS}
    elements = np.empty((1, 12), [(name, object) for name in fields])
    for row in range(12):
        elements[0, row] = tuple(values[row][None].astype(float) for values in fields.values())
    hdf5storage.savemat(str(tmp_path / "r.mat"), {"log": elements}, format=version, store_python_metadata=False)
    assert totals_of(tmp_path / "r.mat") == TOTALS


@pytest.mark.parametrize("kind", [">u4", "<i4", ">f8", "<u8", "<f4"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_native_arrays_of_any_type_either_way_round(tmp_path, kind, turn):
    path = w.write_h5(tmp_path / "r.h5", {f"lab/day 1/{name}": turn(v).astype(kind) for name, v in RUN.items()})
    assert totals_of(path) == TOTALS


def test_one_record_as_vectors(tmp_path):
    path = w.write_h5(tmp_path / "r.h5", {**TOTALS, "leaked_bits": 80_000})
    assert totals_of(path) == TOTALS
    assert result_of(path).leakage.bits == 80_000


def test_a_square_array_needs_its_orientation(tmp_path):
    run = w.arrays(3)
    path = w.write_h5(tmp_path / "r.h5", {name: values.T for name, values in run.items()})
    with pytest.raises(InputError, match=r"is 3 by 3.*transpose = false"):
        totals_of(path)
    assert totals_of(path, transpose=True) == w.sums(run)
    assert totals_of(w.write_h5(path, run), transpose=False) == w.sums(run)
    assert totals_of(w.write_h5(path, run, maxshape=(None, 3))) == w.sums(run)


def labelled(run):
    variables = {c: (("basis", "record", "intensity"), [run[f"X/{c}"], run[f"Z/{c}"]]) for c in w.COUNTERS}
    return xr.Dataset(variables, {"basis": ["X", "Z"], "intensity": PROTOCOL["intensities"]})


@pytest.mark.slow
@pytest.mark.parametrize("order", [("record", "basis", "intensity"), ("intensity", "record", "basis")])
@pytest.mark.parametrize("records", [2, 3])
def test_labelled_arrays_follow_their_coordinates(tmp_path, order, records):
    run = w.arrays(records)
    data = labelled(run).isel(basis=[1, 0], intensity=[2, 0, 1]).transpose(*order)
    data.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    assert totals_of(tmp_path / "r.nc") == w.sums(run)
    data.sum("record").to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    assert totals_of(tmp_path / "r.nc") == w.sums(run)


def test_labelled_arrays_with_other_names_and_dates(tmp_path):
    times = np.datetime64("2026-01-01T00:00") + np.arange(12) * np.timedelta64(1, "m")
    data = labelled(RUN).rename(record="time", intensity="mu", errors="wrong").assign_coords(time=times, mu=w.LABELS)
    data.to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    names = {"intensity": "mu", "errors": "wrong"}
    assert totals_of(tmp_path / "r.nc", names=names) == TOTALS
    assert result_of(tmp_path / "r.nc", names=names).time.last == 1767225600 + 660


def test_labelled_arrays_without_basis_coordinates_are_refused(tmp_path):
    labelled(RUN).drop_vars("basis").to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    with pytest.raises(InputError, match="no coordinates to say which is X"):
        totals_of(tmp_path / "r.nc")


def test_native_arrays_follow_an_intensity_dataset(tmp_path):
    datasets = {name: values[:, ::-1] for name, values in RUN.items()}
    assert totals_of(w.write_h5(tmp_path / "r.h5", datasets | {"intensity": [0.001, 0.15, 0.5]})) == TOTALS


def test_narrow_correct_counts_do_not_overflow(tmp_path):
    datasets = {f"{b}/{c}": np.array([200, 100, 3], np.uint8) for b in "XZ" for c in ("correct", "errors")}
    assert totals_of(w.write_h5(tmp_path / "r.h5", datasets))["X/detections"] == [400, 200, 6]


def test_several_groups_need_a_path(tmp_path):
    path = w.write_h5(
        tmp_path / "r.h5", {f"{g}/{n}": v for g, run in (("a", RUN), ("b", SHORT)) for n, v in run.items()}
    )
    with pytest.raises(InputError, match=r"several groups hold counts: 'a', 'b'.*path"):
        totals_of(path)
    assert totals_of(path, path="/b") == w.sums(SHORT)
    with pytest.raises(InputError, match="no such group"):
        totals_of(path, path="c")


@pytest.mark.parametrize("name", ["Leaked_Bits", "leaked bits", "leakedBits"])
def test_case_and_punctuation_do_not_hide_leaked_bits(tmp_path, name):
    path = w.write_h5(tmp_path / "r.h5", RUN | {name: np.full(12, 9000)})
    assert result_of(path).leakage.bits == 108_000


@pytest.mark.parametrize("name", ["g/leeked_bits", "g/leakage", "g/X/leakage", "leaked_bits", "g/seqq", "g/X/snet"])
def test_a_misspelt_or_misplaced_optional_name_is_refused(tmp_path, name):
    datasets = {f"g/{n}": v for n, v in RUN.items() if n != "X/sent"}
    path = w.write_h5(tmp_path / "r.h5", datasets | {name: np.full(12, 9000)})
    with pytest.raises(InputError, match="may be meant as"):
        totals_of(path)
    assert totals_of(path, ignore=[name]) == TOTALS


def test_leakage_in_an_attribute_is_not_overlooked(tmp_path):
    with h5py.File(w.write_h5(tmp_path / "r.h5", TOTALS), "a") as file:
        file.attrs["leaked_bits"] = 99_000
    assert result_of(tmp_path / "r.h5").leakage.bits == 99_000


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"leaked_bits": "ec"}, "gives 'ec' for leaked_bits, but the file has no such name"),
        ({"X.errors": "Z/errors", "Z.errors": "Z/errors"}, "twice"),
        ({"X.errors": "X/erors"}, "Did you mean 'X/errors'"),
        ({"X.erors": "a"}, "Did you mean 'X.errors'"),
        ({"seq": ["a"]}, "takes a name in quotes"),
    ],
)
def test_mistakes_in_names(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        totals_of(w.write_h5(tmp_path / "r.h5", RUN), names=names)


def test_names_need_no_quotes_in_toml():
    assert make_config(**tomllib.loads('[input.names]\nX.errors = "m"')).input.names == {"X.errors": "m"}


def test_the_lab_files(shared):
    folder = shared / "lab-files"
    expected = json.loads((folder / "expected.json").read_text())
    paths = [path for path in folder.glob("*.*") if path.suffix not in (".toml", ".json")]
    assert len(paths) == 13
    for path in paths:
        config = own if (own := path.with_suffix(".toml")).exists() else folder / "link.toml"
        (result,) = process_file(path, config, flush=True)
        assert (result.secure_length, result.sifted_length) == (expected["secure_length"], expected["sifted_length"])
        for ours, theirs in zip("ZX" if path.stem == "spreadsheet" else "XZ", "XZ", strict=True):
            for counter in w.COUNTERS:
                if counts := getattr(result.observed[ours], counter):
                    assert list(counts) == expected["totals"][theirs][counter], path


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("more-errors-than-detections", 2, "record 7: Z errors (11) exceed detections (10)"),
        ("nan", 2, "NaN is not a count"),
        ("rates-not-counts", 2, "not rates"),
        ("truncated", 2, "it is truncated"),
        ("two-intensities", 2, "2 intensities, but [protocol] lists 3"),
        ("swapped-intensities", 0, "inconsistent"),
    ],
)
def test_the_bad_lab_files(shared, cli, tmp_path, name, status, message):
    (tmp_path / "c.toml").write_text(PROTOCOL_TOML)
    outcome = cli("process", shared / f"lab-files/bad/{name}.h5", "--config", tmp_path / "c.toml", "--flush")
    assert outcome.status == status
    assert message in outcome.out + outcome.err


@pytest.mark.slow
def test_events_close_blocks_by_their_times(tmp_path):
    events = pd.concat([w.event_frame()] * 30, ignore_index=True).sample(frac=1, random_state=2)
    events = events.assign(time=np.sort(np.random.default_rng(1).uniform(0, 25, len(events))))
    config = make_config(block={"seconds": 10})
    results = process_file(w.write_csv(tmp_path / "r", events), config, flush=True)
    times, start = events.time.to_numpy(), events.time.min()
    for result in results:
        own = (times >= start) & (times < start + 10)
        assert result.sifted_length == (events.basis[own] == "X").sum()
        assert (result.time.first, result.time.last) == pytest.approx((start, times[own].max()))
        start = times[times >= start + 10].min(initial=np.inf)
    assert len(results) == 3
    for changed, cause in ((1e12 * times, "must be in seconds"), (times % 7, "goes back")):
        with pytest.raises(InputError, match=cause):
            process_file(events.assign(time=changed), config)
