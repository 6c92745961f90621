"""Each quick way to read arrays and binary data, against a plain one. QKDPOST_FUZZ scales the effort."""

import json
import math
import random
from itertools import chain

import h5py
import msgpack
import numpy as np

from qkdpost import InputError, Record
from qkdpost.config.input import Input
from qkdpost.intake.layouts.cells import Cells, cell
from qkdpost.intake.layouts.codes import factorised
from qkdpost.model.batch import Batch, Invalid
from qkdpost.model.screening import screen
from qkdpost.model.table import Column, Pick, Slab, index_of, plain_name
from qkdpost.model.vocabulary import fields_of
from qkdpost.readers import read
from qkdpost.readers.arrays import ArrayTable
from qkdpost.readers.datasets import Stored
from qkdpost.runs import rising_seq
from qkdpost.runs.converting import convert
from qkdpost.runs.files import FileRun
from tests.readers import writers as w
from tests.readers.test_fuzz import SCALE
from tests.stream.spellings import FIELDS, as_json, packed
from tests.stream.test_frames_and_floats import MSGPACK, taken
from tests.support import make_config, make_records, write_jsonl

CONFIG = make_config()
RECORDS = make_records(6)
WHOLE = [0, 1, 7, 10**6, 10**15, 10**15 + 1, 2**62, 2**63 - 2, -2, -(2**63)]
"""Not the maximum of int64, which a table alone takes for a clamped number."""
FRACTIONS = [0.5, -0.5, 1e15, 1e19, 1e308, math.inf, -math.inf]


def spoilt(rng, record, odd):
    """A record with up to two odd numbers in it."""
    record = json.loads(json.dumps(record))
    for _ in range(rng.randrange(3)):
        if rng.random() < 0.2:
            record[rng.choice(["seq", "time"])] = rng.choice(odd)
        else:
            record[rng.choice("XZ")][rng.choice(w.COUNTERS)][rng.randrange(3)] = rng.choice(odd)
    return record


def by_record(record):
    """What `Record` makes of it, or None."""
    try:
        return Record.parse(record, CONFIG.protocol).model_dump(exclude_none=True)
    except InputError:
        return None


def listed(items):
    """The records of some batches, with None for each invalid one."""
    return list(chain(*([None] * item.count if isinstance(item, Invalid) else item.records() for item in items)))


def arrays_of(records, kind):
    arrays = {f"{b}.{c}": np.array([record[b][c] for record in records], kind) for b in "XZ" for c in w.COUNTERS}
    return arrays | {name: np.array([record[name] for record in records], kind) for name in ("seq", "time")}


def runs(seed, count):
    """Damaged runs, each with the type that holds it and what `Record` makes of it."""
    rng = random.Random(seed)
    for _ in range(count * SCALE):
        kind, odd = rng.choice([(np.int64, WHOLE), (np.float64, FRACTIONS + WHOLE[:6])])
        records = [spoilt(rng, record, odd) for record in RECORDS]
        yield records, kind, list(map(by_record, records))


def test_the_screen_of_whole_arrays_and_record():
    verdicts = set()
    for records, kind, wanted in runs(1, 100):
        batch = Batch.of_columns(arrays_of(records, kind), sources=["run"])
        assert listed(screen(batch, CONFIG.protocol)) == wanted, records
        verdicts |= {record is None for record in wanted}
    assert verdicts == {True, False}


def test_native_hdf5_the_general_table_and_record(tmp_path):
    for records, kind, wanted in runs(2, 8):
        arrays = {name.replace(".", "/"): values for name, values in arrays_of(records, kind).items()}
        path = w.write_h5(tmp_path / "r.h5", arrays | {"source": "run"})
        assert listed(read(path, CONFIG)) == wanted, records
        frame = w.wide_frame(arrays).assign(seq=arrays["seq"], time=arrays["time"], source="run")
        frame.to_parquet(tmp_path / "r.parquet")
        assert listed(read(tmp_path / "r.parquet", make_config(input={"names": w.WIDE_NAMES}))) == wanted, records


def test_the_strict_reader_of_converted_runs_and_record(tmp_path):
    convert(FileRun([write_jsonl(tmp_path / "r.jsonl", RECORDS)], CONFIG), path := tmp_path / "r.h5")
    for records, kind, wanted in runs(3, 20):
        if kind is np.int64:
            with h5py.File(path, "a") as file:
                for name, values in arrays_of(records, kind).items():
                    file[name.replace(".", "/")][...] = values
            assert listed(read(path, CONFIG)) == wanted, records


def or_none(payload, stream):
    try:
        return taken(payload, stream)[0]
    except InputError:
        return None


def test_json_messagepack_packed_rows_and_record():
    rng, verdicts = random.Random(4), set()
    for _ in range(40 * SCALE):
        odd = rng.choice([[0, 1, 10**6, 2**32 - 2], WHOLE + FRACTIONS[:5] + [-1, True, [], {}]])
        wanted = by_record(record := spoilt(rng, rng.choice(RECORDS), odd))
        assert or_none(as_json(record), {}) == wanted, record
        if isinstance(record["time"], int | float) and record["time"] is not True:  # a table takes no time for a fault
            assert or_none(msgpack.packb(record), MSGPACK) == wanted, record
        if len(odd) == 4:
            assert or_none(packed(record), {"encoding": "binary", "fields": FIELDS}) == wanted, record
        verdicts.add(wanted is None)
    assert verdicts == {True, False}


def test_damaged_messagepack_gives_what_its_bytes_say():
    rng, read_ones = random.Random(5), 0
    for _ in range(60 * SCALE):
        payload = bytearray(msgpack.packb(rng.choice(RECORDS)))
        payload[rng.randrange(len(payload))] = rng.choice([0xCA, 0xC1, 0xDC, rng.randrange(256)])
        if record := or_none(bytes(payload), MSGPACK):
            data, read_ones = msgpack.unpackb(payload, strict_map_key=False), read_ones + 1
            said = {plain_name(path): value for path, value in fields_of(data)}
            assert all(record[b][c] == said[plain_name(b + c)] for b in "XZ" for c in w.COUNTERS[1:]), payload
    assert read_ones > 5


def converted(values, role):
    pick = Pick(role, Column.of(("c",), values), 0)
    slab, cells = Slab({pick: values}, range(len(values))), Cells(ArrayTable("t", "", []), Input())
    numbers = (cells.sources if role == "source" else cells.counts)(slab, pick).tolist()
    return [None if row in slab.faults else number for row, number in enumerate(numbers)]


def test_whole_columns_of_cells_and_one_at_a_time():
    rng = random.Random(6)
    pools = [[0, 5, 2**62, -1], ["0", "17", "9" * 18, ""], ["a", b"a ", "", "x" * 999], [3, "4", 5.0, 2**64, True]]
    for _ in range(200 * SCALE):
        values, role = rng.choices(rng.choice(pools), k=rng.randint(1, 3)), rng.choice(["errors", "sent", "source"])
        # A None among them rules out each shortcut.
        assert converted(np.array(values, object), role) == converted(np.array([*values, None], object), role)[:-1]


def test_codes_by_comparison_and_by_a_dictionary():
    rng = np.random.default_rng(7)
    for _ in range(100 * SCALE):
        numbers = rng.integers(rng.choice([-3, 0]), rng.choice([2, 16, 17, 300]), 50)
        values = numbers.astype(rng.choice(["?", "u1", "i1", ">i4", "f4", "S2", "S3", "U4", "O"]))
        if values.dtype.kind == "f":
            values[rng.random(50) < 0.1] = np.nan
        codes, distinct = factorised(values)
        np.testing.assert_array_equal([cell(distinct[code]) for code in codes], list(map(cell, values)))


def test_kept_chunks_and_plain_slices(tmp_path):
    rng = np.random.default_rng(8)
    with h5py.File(tmp_path / "r.h5", "w") as file:
        for number in range(10 * SCALE):
            options = {"chunks": (int(rng.integers(1, 20)), 2), "compression": [None, "gzip"][number % 2]}
            dataset = file.create_dataset(str(number), (40, 5), rng.choice([">u2", "<i8", "f4"]), **options)
            dataset[:25] = rng.integers(1, 1000, (25, 5))  # the rest is never written
            stored = Stored(dataset, ("d",))
            for axis in rng.integers(2, size=20).tolist():
                stretch = axis, *sorted(rng.integers(dataset.shape[axis] + 1, size=2).tolist())
                np.testing.assert_array_equal(stored.read(*stretch), dataset[index_of(*stretch)])


def test_a_run_without_fingerprints_and_with_them(tmp_path, monkeypatch):
    rng, shortcuts = np.random.default_rng(9), set()

    def outcome(least_bytes):
        monkeypatch.setattr(rising_seq, "LEAST_BYTES", least_bytes)
        run = FileRun([path], CONFIG, whole_run=True)
        try:
            return list(run.results())
        except InputError as error:
            return str(error)
        finally:
            shortcuts.add(run.processor.ledger.forgetful)

    for _ in range(8 * SCALE):
        rows, seq = np.arange(12), np.arange(12)
        for numbers in (rows, seq):
            numbers[rng.integers(12, size=rng.integers(2))] = 4
        path = w.write_h5(tmp_path / "r.h5", {name: values[rows] for name, values in w.RUN.items()} | {"seq": seq})
        assert outcome(0) == outcome(2**40)
    assert shortcuts == {True, False}
