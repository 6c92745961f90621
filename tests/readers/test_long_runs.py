"""The shortcuts that long files take give the same results, and the same refusals."""

import h5py
import numpy as np
import pytest

from qkdpost import InputError, Processor, process_file, readers
from qkdpost.model.table import index_of
from qkdpost.pipeline import FileRun, closing
from qkdpost.pipeline import batch_sums as sums
from qkdpost.readers import arrays, datasets
from qkdpost.runs import rising_seq
from tests.readers import writers as w
from tests.support import PROTOCOL, make_config, make_records

RUN = w.arrays(1500, pulses=2_000_000) | {"seq": np.arange(5, 1505)}
CONFIG = make_config(block={"sifted_bits": 3_000_000}, input={"cumulative": False})


@pytest.fixture
def shortcuts(monkeypatch):
    def take():
        monkeypatch.setattr(rising_seq, "LEAST_BYTES", 0)
        monkeypatch.setattr(closing, "STRETCH", 32)
        monkeypatch.setattr(sums, "STRETCH", 32)

    monkeypatch.setattr(arrays, "_RECORDS_A_SLAB", 400)
    return take


def changed(name, value):
    values = RUN[name].copy()
    values[900] = value
    return RUN | {name: values}


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        RUN,
        {name: np.delete(values, [7, 800], axis=0) for name, values in RUN.items()},
        {name: np.concatenate([values, values[395:405]]) for name, values in RUN.items()},
        {name: np.insert(values, 400, values[399], axis=0) for name, values in RUN.items()},
        *(changed("seq", seq) for seq in (3, 20, -1)),
        *(changed("Z/errors", errors) for errors in (-1, 10**6)),
        *(changed("X/detections", detections) for detections in (-1, 10**7, 10**16)),
        changed("X/sent", 1),
    ],
)
def test_the_shortcuts_change_nothing(tmp_path, shortcuts, caplog, run):
    def outcome():
        caplog.clear()
        return list(process_file(tmp_path / "r", CONFIG, flush=True, skip_invalid=True)), caplog.messages

    w.write_h5(tmp_path / "r", run)
    plain = outcome()
    shortcuts()
    assert outcome() == plain
    assert len(plain[0]) == 3


@pytest.mark.parametrize("most", [1, 10**9, 10**15, 2**63 - 1])
@pytest.mark.parametrize(
    ("rows", "starts"), [(1, [0]), (63, [0, 62]), (3072, [0]), (9000, [0, 1, 1024, 8999]), (9000, range(0, 9000, 7))]
)
def test_column_sums_are_exact(rows, starts, most):
    values = np.random.default_rng(1).integers(most // 2, most, (rows, 3), endpoint=True)
    expected = [list(map(sum, part.T.tolist())) for part in np.split(values, list(starts)[1:])]
    assert sums.ColumnSums(values).parts(starts) == expected


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["sifted_bits", "pulses"])
@pytest.mark.parametrize("key_basis", ["X", "both"])
@pytest.mark.parametrize("records_a_block", [300, 1024, 2500])
def test_blocks_end_at_the_first_record_that_fills_them(tmp_path, rule, key_basis, records_a_block):
    run = w.arrays(6144, pulses=200_000)
    names = ["X/sent", "Z/sent"] if rule == "pulses" else ["X/detections", "Z/detections"][: 1 + (key_basis == "both")]
    sizes = sum(run[name].sum(axis=1) for name in names).tolist()
    threshold, filled, ends = sum(sizes[:records_a_block]), 0, []
    for row, size in enumerate(sizes):
        if (filled := filled + size) >= threshold:
            filled, ends = 0, [*ends, row]
    config = make_config(block={rule: threshold}, protocol=PROTOCOL | {"key_basis": key_basis})
    results = process_file(w.write_h5(tmp_path / "r", run), config)
    assert sorted({result.records[-1].last for result in results}) == ends


def test_a_batch_that_was_read_may_be_changed_before_it_is_pushed(tmp_path):
    run, processor = w.arrays(3000, pulses=200_000), Processor(CONFIG)
    (batch,) = readers.read(w.write_h5(tmp_path / "r", run), CONFIG)
    batch.counters["Z"].errors[:] = batch.counters["Z"].detections
    processor.push_batch(batch)
    assert processor.block.tally.errors["Z"] == run["Z/detections"].sum(axis=0).tolist()


@pytest.mark.parametrize("dtype", ["<i8", ">u4", "<f8"])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("written", [30_000, 20_000])
def test_a_long_stretch_is_read_as_h5py_reads_it(tmp_path, dtype, axis, written):
    values = np.arange(1, 90_001).reshape(-1, 3)
    with h5py.File(tmp_path / "r", "w") as file:
        dataset = file.create_dataset("n", np.roll((30_000, 3), axis), dtype, chunks=True, fill_time="never")
        dataset[index_of(axis, 0, written)] = np.moveaxis(values[:written], 0, axis)
        np.full(29_990 * 3, 7, dtype)  # leave something in the memory that comes next
        read = datasets.Stored(dataset, ("n",)).read(axis, 10, 30_000)
        assert read.dtype == dtype
        assert np.array_equal(read, dataset[index_of(axis, 10, 30_000)])


def test_a_file_can_be_mended_while_its_refusal_is_kept(tmp_path):
    path = w.write_h5(tmp_path / "r", changed("Z/errors", -1))
    with pytest.raises(InputError, match="record 900") as refusal:
        process_file(path, CONFIG)
    with h5py.File(path, "r+") as file:
        file["Z/errors"][900] = RUN["Z/errors"][900]
    assert refusal.tb
    assert len(process_file(path, CONFIG)) == 2


def test_pulses_that_are_given_for_only_some_intensities_are_refused(tmp_path):
    sent = RUN["X/sent"].astype(float)
    sent[900, 1] = np.nan
    path = w.write_h5(tmp_path / "r", RUN | {"X/sent": sent})
    with pytest.raises(InputError, match=r"record 900: X\.sent is empty for some intensities"):
        process_file(path, CONFIG)


def test_a_ledger_that_keeps_no_fingerprints_changes_nothing_and_counts_nothing_again(tmp_path, monkeypatch):
    path = w.write_h5(tmp_path / "r", RUN)
    plain = process_file(path, CONFIG)
    monkeypatch.setattr(rising_seq, "LEAST_BYTES", 0)
    run = FileRun([path], CONFIG)
    assert list(run.results()) == plain
    with pytest.raises(InputError, match="may be a repeat"):
        run.processor.push(make_records(1, source=None, first_seq=700)[0])
