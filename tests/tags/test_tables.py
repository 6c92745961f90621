"""Tags in the containers that the readers know."""

import gzip
import json
import tracemalloc

import h5py
import numpy as np
import pytest

from qkdpost.config.sifting import Sifting
from qkdpost.support.errors import ConfigError, InputError
from qkdpost.tags import read_tags
from tests.tags.files import SIFTING, items, npz, pairs, read, some_tags, text

TIMES, CHANNELS = some_tags()
WHOLE = (pairs(TIMES, CHANNELS), [])
MATRIX = np.column_stack([CHANNELS, TIMES])
RECORDS = np.rec.fromarrays([CHANNELS, TIMES], dtype=[("channel", "u1"), ("time", ">u8")])
BY_PLACE = {"time": "column 2", "channel": "column 1", "unit": "ps"}


def hdf5(file, **datasets):
    with h5py.File(file, "w") as opened:
        for name, values in datasets.items():
            opened.create_dataset(f"run/{name}", data=values, compression="gzip")


def parquet(file):
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"channel": CHANNELS, "time": TIMES}), file, row_group_size=120)


def matlab(file):
    from scipy.io import savemat

    savemat(file, {"time": TIMES.astype(float), "channel": CHANNELS.astype(float)})


def csv(header="time,channel"):
    return "\n".join([header, *(f"{time},{channel}" for time, channel in WHOLE[0]), ""]).encode()


WRITERS = {
    "npz": (lambda f: np.savez(f, time=TIMES, channel=CHANNELS, note=np.array({}, object), rate=3.0), {}),
    "compressed": (lambda f: np.savez_compressed(f, Time=TIMES.astype("u8"), Channel=CHANNELS[:, None]), {}),
    "structured": (lambda f: np.save(f, RECORDS), {}),
    "structured npz": (lambda f: np.savez_compressed(f, tags=RECORDS), {}),
    "matrix": (lambda f: np.save(f, MATRIX), BY_PLACE),
    "fortran matrix": (lambda f: np.savez_compressed(f, np.asfortranarray(MATRIX)), BY_PLACE),
    "wide matrix": (lambda f: np.save(f, MATRIX.T.copy()), BY_PLACE),
    "hdf5": (lambda f: hdf5(f, time=TIMES, channel=CHANNELS), {}),
    "hdf5 compound": (lambda f: hdf5(f, tags=RECORDS), {}),
    "hdf5 matrix": (lambda f: hdf5(f, tags=MATRIX), BY_PLACE),
    "parquet": (parquet, {}),
    "matlab": (matlab, {}),
    "csv": (lambda f: f.write(csv()), {}),
    "csv.gz": (lambda f: f.write(gzip.compress(csv())), {}),
    "csv names": (lambda f: f.write(csv("Stamp (ps),Input")), {"time": "Stamp (ps)", "channel": "Input", "unit": 1}),
    "no header": (lambda f: np.savetxt(f, MATRIX, "%d"), BY_PLACE),
    "savetxt": (lambda f: np.savetxt(f, MATRIX, header="channel time"), {}),
    "jsonl": (lambda f: f.writelines(b'{"time": %d, "channel": %d}\n' % pair for pair in WHOLE[0]), {}),
    "json": (lambda f: f.write(json.dumps({"time": TIMES.tolist(), "channel": CHANNELS.tolist()}).encode()), {}),
    "seconds": (lambda f: np.savez(f, time=TIMES / 1e12, channel=CHANNELS), {"unit": "s"}),
    "text ns": (lambda f: np.savetxt(f, MATRIX / [1, 1e3], "%.3f", header="channel time"), {"unit": "ns"}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_tags(name, tmp_path):
    write, settings = WRITERS[name]
    with (tmp_path / "tags").open("w+b") as file:
        write(file)
    assert read(tmp_path / "tags", **settings) == WHOLE
    assert items(tmp_path / "tags", **settings)[-1].progress == 1


@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize("order", "CF")
def test_a_matrix_of_very_few_tags_keeps_its_rows(rows, order, tmp_path):
    np.save(tmp_path / "t.npy", np.array(MATRIX[:rows], order=order))
    assert read(tmp_path / "t.npy", **BY_PLACE)[0] == WHOLE[0][:rows]


def test_large_times_keep_every_digit(tmp_path):
    late = TIMES + 10**18 + 1
    assert read(text(tmp_path / "a.csv", "time,channel", late, CHANNELS))[0] == pairs(late, CHANNELS)
    from_first = TIMES - TIMES[0]
    unsigned = TIMES.astype("u8") + np.uint64(2**63 - 10**9 - 10**8)
    assert read(npz(tmp_path / "b.npz", unsigned, CHANNELS))[0] == pairs(from_first, CHANNELS)
    since_1970 = npz(tmp_path / "c.npz", TIMES + 18 * 10**17, CHANNELS)
    assert read(since_1970, unit="ns")[0] == pairs(1000 * from_first, CHANNELS)


def test_a_unit_need_not_be_whole(tmp_path):
    counts = 8 * (TIMES + 10**13)
    assert read(npz(tmp_path / "a.npz", counts, CHANNELS), unit=78.125)[0] == pairs(counts // 8 * 625, CHANNELS)
    hour = np.append(TIMES[:-1], 3600 * 10**12)
    assert read(npz(tmp_path / "b.npz", 1000 * hour, CHANNELS), unit="fs")[0] == pairs(hour, CHANNELS)


def changed(values, row, value):
    values = values.astype(type(value))
    values[row] = value
    return values


@pytest.mark.parametrize(
    ("times", "channels", "settings", "message"),
    [
        (TIMES / 1e12, CHANNELS, {}, "row 0: .* not in whole picoseconds. Give .* unit"),
        (TIMES / 1e12 + 1.8e9, CHANNELS, {"unit": "s"}, "float64 has steps of .* picoseconds are lost"),
        (TIMES.astype("f4"), CHANNELS, {}, "float32 has steps of"),
        (TIMES + 2.0**54, CHANNELS, {}, "float64 has steps of 4 ps"),
        (changed(TIMES, 70, np.nan), CHANNELS, {}, "row 70: the time is missing"),
        (changed(TIMES, 70, 2**62), CHANNELS, {}, "row 70: .* too far from the first"),
        (TIMES, changed(CHANNELS, 90, 65536), {}, "row 90: the channel 65536"),
        (TIMES, changed(CHANNELS, 90, 1.5), {}, "row 90: the channel 1.5"),
        (TIMES, CHANNELS[1:], {}, "500 times but 499 channels"),
        (TIMES.astype(object), CHANNELS, {}, "time holds Python objects"),
        (TIMES.astype("m8[ns]"), CHANNELS, {}, "not one number"),
        (TIMES[:0], CHANNELS[:0], {}, "holds no tags"),
        (TIMES, CHANNELS, {"channel": "time"}, "one of its columns twice"),
        (TIMES, CHANNELS, {"channel": "input"}, "no column 'input', but 'time', 'channel'"),
        (np.append(TIMES, [0] * 9), np.append(CHANNELS, [0] * 9), {}, "row 500: this tag is .* earlier"),
    ],
)
def test_bad_arrays_are_refused(times, channels, settings, message, tmp_path):
    with pytest.raises(InputError, match=f"a.npz.*{message}"):
        read(npz(tmp_path / "a.npz", times, channels), **settings)


@pytest.mark.parametrize(
    ("header", "times", "settings", "message"),
    [
        ("time [ns]", TIMES, {}, "no column 'time'"),
        ("time", [f"{time:.5E}" for time in TIMES], {}, "line .*too few digits"),
        ("time", [f"{time / 1e12:.9f}" for time in TIMES], {"unit": "s"}, "line .*too few digits"),
        ("time", [*TIMES[:300], "", *TIMES[301:]], {}, "line 302: the time is blank"),
        ("time", [*TIMES[:300], "12x", *TIMES[301:]], {}, "line 302: the time '12x' is not a number"),
        ("time", [*TIMES[:300], "1,2", *TIMES[301:]], {}, "line 302: 3 cells"),
        ("time", [*TIMES[:300], 10**20, *TIMES[301:]], {}, "line 302: .* 64 bits"),
    ],
)
def test_bad_text_is_refused(header, times, settings, message, tmp_path):
    with pytest.raises(InputError, match=f"a.csv.*{message}"):
        read(text(tmp_path / "a.csv", f"{header},channel", times, CHANNELS), **settings)


def test_damaged_numpy_files_are_refused(tmp_path):
    whole = npz(tmp_path / "a.npz", TIMES, CHANNELS).read_bytes()
    place = whole.index(CHANNELS[-50:].tobytes())
    np.save(tmp_path / "a.npy", RECORDS)
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for data in (whole[:-40], flipped, (tmp_path / "a.npy").read_bytes()[:-9]):
        (tmp_path / "b").write_bytes(data)
        with pytest.raises(InputError, match=r"b: this .*(damaged|cut short)"):
            read(tmp_path / "b")


def test_a_column_that_may_mark_overflows_is_never_passed_over(tmp_path):
    types = changed(changed(np.zeros(500), 10, 2), 12, 3)
    path = npz(tmp_path / "a.npz", TIMES, CHANNELS, event_type=types)
    with pytest.raises(InputError, match="'event_type' may mark overflows"):
        read(path)
    assert read(path, event_type=False) == WHOLE
    tags, (lost,) = read(path, event_type="event_type")
    assert (tags, lost[:2]) == (WHOLE[0][:10] + WHOLE[0][13:], (TIMES[10], TIMES[12]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time": "stamp"}, "unit is missing"),
        ({"unit": "ticks"}, "is not one of"),
        ({"format": "swabian", "unit": "ns"}, "unit cannot go with format"),
        ({"format": "id900"}, "have no channel"),
        ({"files": {"*": 1}, "counter_bits": 32}, "counter_bits cannot go with files"),
        ({"binary": {"record_bytes": 4, "time": {"size": 8}}}, "past record_bytes"),
        ({"binary": {"record_bytes": 4, "time": {"size": 4, "bits": [4, 32]}}}, "from 0 to 31"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        read("absent", **settings)


def test_an_npz_is_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.undo()
    count = 4_000_000
    path = npz(tmp_path / "a.npz", np.arange(count) * 10**5, np.zeros(count, "i8"))
    tracemalloc.start()
    try:
        assert sum(len(tags.times) for tags in read_tags(path, Sifting(**SIFTING, preamble_pulses=1000))) == count
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 3
    finally:
        tracemalloc.stop()
