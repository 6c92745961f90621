"""HDF5 and MAT files that are damaged, enormous, or reach for other things."""

import pickle
import struct
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io

from qkdpost import InputError, readers
from qkdpost.model import stamp
from qkdpost.readers.pickles import load_plain
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, result_of, totals_of
from tests.support import make_config


def replaced(path, make):
    """The run, with its X/errors made by a function of the file."""
    with h5py.File(w.write_h5(path, {name: v for name, v in RUN.items() if name != "X/errors"}), "a") as file:
        make(file)
    return path


def test_plugin_compression_and_a_user_block(tmp_path):
    with h5py.File(tmp_path / "r", "w", userblock_size=2048) as file:
        for name, values in RUN.items():
            file.create_dataset(name, data=values, chunks=(5, 2), **hdf5plugin.Zstd())
    assert totals_of(tmp_path / "r") == TOTALS


def test_a_file_that_this_process_has_open(tmp_path):
    with h5py.File(w.write_h5(tmp_path / "r", RUN)):
        assert totals_of(tmp_path / "r") == TOTALS


def test_links_within_the_file_are_followed_and_loops_are_not(tmp_path):
    def make(file):
        file["raw"] = RUN["X/errors"]
        file["X/errors"], file["self"], file["X/up"] = h5py.SoftLink("/raw"), h5py.SoftLink("/self"), file

    assert totals_of(replaced(tmp_path / "r", make)) == TOTALS


@pytest.mark.parametrize("way", ["link", "link behind a soft link", "storage", "virtual"])
def test_other_files_are_never_read(tmp_path, way):
    other = str(w.write_h5(tmp_path / "other.h5", RUN))
    RUN["X/errors"].tofile(tmp_path / "raw")

    def make(file):
        if way == "link":
            file["X/errors"] = h5py.ExternalLink(other, "X/errors")
        elif way == "link behind a soft link":
            file["far"], file["X/errors"] = h5py.ExternalLink(other, "X"), h5py.SoftLink("/far/errors")
        elif way == "storage":
            file.create_dataset("X/errors", (12, 3), np.int64, external=str(tmp_path / "raw"))
        else:
            layout = h5py.VirtualLayout((12, 3), np.int64)
            layout[:] = h5py.VirtualSource(other, "X/errors", (12, 3))
            file.create_virtual_dataset("X/errors", layout)

    with pytest.raises(InputError, match=r"X/errors .* in another file"):
        totals_of(replaced(tmp_path / "r", make))


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({}, [], "row 0 was never written"),
        ({"chunks": (4, 3)}, [0, 1, 2, 3, 8, 9, 10, 11], "row 4 was never written"),
        ({"fillvalue": 2**32 - 1}, [0, 1], "record 2: .*NaN"),
        ({"chunks": (2**24, 3), "maxshape": (None, 3)}, [], "chunks of .* over the limit"),
        ({"compression": 32123, "allow_unknown_filter": True}, [], "filter 32123, which is not available"),
    ],
)
def test_what_was_not_written_or_cannot_be_read_is_not_data(tmp_path, options, rows, message):
    def make(file):
        dataset = file.create_dataset("X/errors", (12, 3), np.int64, **options)
        for row in rows:
            dataset[row] = RUN["X/errors"][row]

    with pytest.raises(InputError, match=message):
        totals_of(replaced(tmp_path / "r", make))


def test_an_enormous_declared_dataset_is_refused(tmp_path, cli):
    with h5py.File(tmp_path / "r", "w") as file:
        for name in RUN:
            file.create_dataset(name, (10**15, 3), np.int64, chunks=(1, 3))[10**14] = 1
    with pytest.raises(InputError, match="declares 1,000,000,000,000,000 rows"):
        totals_of(tmp_path / "r")
    assert "never written" in cli("inspect", tmp_path / "r").out


def test_a_compression_bomb_is_refused(tmp_path):
    packed = zlib.compress(zlib.compress(bytes(3 * 2**23)))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_chunk((2**20, 3))
    settings.set_deflate(9)
    settings.set_deflate(9)
    with h5py.File(tmp_path / "r", "w") as file:
        for name in RUN:
            dataset = file.create_dataset(name, (2**26, 3), np.int64, dcpl=settings)
            for row in range(0, 2**26, 2**20):
                dataset.id.write_direct_chunk((row, 0), packed)
    with pytest.raises(InputError, match="unpacks to"):
        totals_of(tmp_path / "r")


def test_groups_that_multiply_by_links_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("qkdpost.readers.hdf5.MOST_COLUMNS", 500)
    with h5py.File(tmp_path / "r", "w") as file:
        group = file
        for _ in range(30):
            group["b"] = inner = group.create_group("a")
            group = inner
        file.update({f"run/{name}": values for name, values in RUN.items()})
    with pytest.raises(InputError, match=r"more than the limit.*path"):
        totals_of(tmp_path / "r")
    assert totals_of(tmp_path / "r", path="run") == TOTALS


def test_datasets_of_different_lengths(tmp_path):
    with pytest.raises(InputError, match="has 12 rows but X/errors has 11"):
        totals_of(w.write_h5(tmp_path / "r", RUN | {"X/errors": RUN["X/errors"][:11]}))


def test_spare_rows_at_the_end_are_left_out(tmp_path):
    datasets = {name: np.concatenate([v, 0 * v]) for name, v in (RUN | {"seq": np.arange(12)}).items()}
    assert result_of(w.write_h5(tmp_path / "r", datasets)).records[0].last == 11


def test_truncated_and_damaged_files(tmp_path):
    path = w.write_h5(tmp_path / "r", RUN, compression="gzip")
    with h5py.File(path) as file:
        offset = file["Z/errors"].id.get_chunk_info(0).byte_offset
    whole = path.read_bytes()
    path.write_bytes(whole[:offset] + b"junk" + whole[offset + 4 :])
    with pytest.raises(InputError, match="Z/errors is damaged"):
        totals_of(path)
    path.write_bytes(whole[:-100])
    with pytest.raises(InputError, match="it is truncated"):
        totals_of(path)


def test_mat_5_that_is_truncated_or_enormous(tmp_path):
    scipy.io.savemat(path := tmp_path / "r.mat", {"n": RUN["X/errors"]})
    whole, bomb = path.read_bytes(), zlib.compress(struct.pack("<II", 14, 2**31))
    for content, message in ((whole[:-9], "truncated"), (whole + struct.pack("<II", 15, len(bomb)) + bomb, "-v7.3")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            totals_of(path)


def test_stamps(tmp_path):
    run, config = w.arrays(3), make_config()

    def stamped(**attributes):
        with h5py.File(w.write_h5(tmp_path / "r", run), "a") as file:
            file.attrs.update(stamp.stamp("run", config) | attributes)
        return tmp_path / "r"

    assert readers.embedded_config(w.write_h5(tmp_path / "r", run)) is None
    assert readers.embedded_config(stamped()) == config
    assert totals_of(stamped(), cumulative=True) == w.sums(run)
    assert result_of(stamped(source="sim")).records[0].source == "sim"
    for attributes, message in (({stamp.KIND: "results"}, "qkdpost report"), ({stamp.FORMAT: 3}, "Upgrade")):
        with pytest.raises(InputError, match=message):
            next(readers.read(stamped(**attributes), config))


class Hostile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("format", ["fixed", "table"])
def test_a_hostile_pickle_runs_nothing(tmp_path, cli, format):
    path, witness = tmp_path / "r.h5", tmp_path / "witness"
    w.long_frame().to_hdf(path, key="t", format=format)
    payload = pickle.dumps(Hostile(witness), 0)
    with h5py.File(path, "a") as file:
        if format == "fixed":
            file["t/block1_values"][0] = np.frombuffer(payload, np.uint8)
        else:
            file["t"].attrs["info"] = file["t/table"].attrs["values_block_0_kind"] = np.bytes_(payload)
            file["t"].attrs["info"] = np.bytes_(pickle.dumps({"index": {"tz": Hostile(witness)}}, 0))
    with pytest.raises(InputError, match=r"names '_?io.open', which qkdpost never runs"):
        totals_of(path)
    assert "never runs" in cli("inspect", path).out
    assert not witness.exists()
    pickle.loads(payload).close()
    assert witness.exists()


@pytest.mark.parametrize("protocol", range(6))
def test_plain_pickles_load_as_pickle_loads_them(protocol):
    data = {"a": [1, 2.5, None, True, 10**30, "µ\n"], 3: ("x", (), {"y": [b"z"]}), "n": np.int64(7)}
    assert load_plain(pickle.dumps(data, protocol)) == data
    for array in (np.array([["a", 1], [None, "d"], ["e", "f"]], object).T, np.arange(6, dtype=">i4").reshape(2, 3).T):
        assert load_plain(pickle.dumps(array, protocol)).tolist() == array.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "raw",
    [
        b"\x8e" + struct.pack("<Q", 2**60) + b".",
        b"})" + b"\x85" * 100_000 + b"Ns.",
        b"cnumpy.core.multiarray\n_reconstruct\n)R(K\x01(J\xff\xff\xff\x7ftcnumpy\ndtype\n(VO8\ntR\x89]tb.",
        b"(ios\nsystem\n.",
    ],
    ids=["enormous bytes", "deep key", "enormous array", "instance"],
)
def test_pickles_that_would_exhaust_or_run_are_refused(raw):
    with pytest.raises(InputError, match="pickle"):
        load_plain(raw)
