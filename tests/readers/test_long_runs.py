"""The shortcuts that long files take give the same results, and the same refusals."""

import numpy as np
import pytest

from qkdpost import InputError, process_file
from qkdpost.model import screening
from qkdpost.pipeline import FileRun, closing, rising_ledger, tally
from qkdpost.readers import arrays
from qkdpost.support import ahead
from qkdpost.support.sums import column_sums
from tests.readers import writers as w
from tests.support import make_config, make_records

RUN = w.arrays(1500, pulses=2_000_000) | {"seq": np.arange(5, 1505)}
CONFIG = make_config(block={"sifted_bits": 3_000_000}, input={"cumulative": False})


@pytest.fixture
def shortcuts(monkeypatch):
    def take():
        monkeypatch.setattr(rising_ledger, "LEAST_BYTES", 0)
        monkeypatch.setattr(tally, "_LONG", 1)
        monkeypatch.setattr(screening, "_LONG", 1)
        monkeypatch.setattr(closing, "_STRETCH", 16)
        monkeypatch.setattr(ahead, "_FEW", 0)

    monkeypatch.setattr(arrays, "_RECORDS_A_SLAB", 400)
    monkeypatch.setattr(screening, "_LONG", 10**9)
    return take


def changed(name, value):
    values = RUN[name].copy()
    values[900] = value
    return RUN | {name: values}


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


def test_a_number_whose_fingerprint_was_not_kept_cannot_count_again(tmp_path, shortcuts):
    shortcuts()
    run = FileRun([w.write_h5(tmp_path / "r", RUN)], CONFIG)
    assert len(list(run.results())) == 2
    (record,) = make_records(1, source=None, first_seq=700)
    with pytest.raises(InputError, match="may be a repeat"):
        run.processor.push(record)


@pytest.mark.parametrize(("rows", "most"), [(0, 1), (63, 10**15), (1000, 10**15), (1000, 2**63 - 1)])
def test_column_sums_are_exact(rows, most):
    values = np.random.default_rng(1).integers(most // 2, most, (rows, 3), endpoint=True)
    assert column_sums(values, most).tolist() == [sum(column.tolist()) for column in values.T]


def test_pulses_that_are_given_for_only_some_intensities_are_refused(tmp_path):
    sent = RUN["X/sent"].astype(float)
    sent[900, 1] = np.nan
    path = w.write_h5(tmp_path / "r", RUN | {"X/sent": sent})
    with pytest.raises(InputError, match=r"record 900: X\.sent is empty for some intensities"):
        process_file(path, CONFIG)
