"""Runs that outgrow what a guard or a layout remembers. Each record still counts once, or the run is refused."""

import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, process_file
from qkdpost.intake.layouts import grouping, record_keys
from qkdpost.readers import arrays
from tests.readers import writers as w
from tests.support import make_config

STATES = {"X.detections": "nX", "X.errors": "mX", "Z.detections": "nZ", "Z.errors": "mZ"}
BY_STATE = {
    "row_labels": ["state"],
    "names": {role: [f"{label}/{name}" for label in w.LABELS] for role, name in STATES.items()},
}


def measured(count, brightness=1.0, seed=1):
    rng, run = np.random.default_rng(seed), {}
    for basis, means in ("X", [3020, 422, 1.5]), ("Z", [877, 124, 0.5]):
        detections = rng.poisson(np.outer(brightness * np.ones(count), means))
        run |= {f"{basis}/detections": detections, f"{basis}/errors": rng.binomial(detections, [0.012, 0.013, 0.1])}
    return run


def part(run, rows):
    return {name: values[rows] for name, values in run.items()}


def whole(data, skip_invalid=False, **settings):
    (result,) = process_file(data, make_config(input=settings), whole_run=True, skip_invalid=skip_invalid)
    return result


def sifted(run):
    return run["X/detections"].sum()


LONG = measured(300_000)


@pytest.mark.slow
@pytest.mark.parametrize("brightness", [1, 0.02])
@pytest.mark.parametrize("second", [(249_700, None), (100_000, None), (249_000, 250_000), (72_000, 90_000)])
def test_a_file_that_repeats_a_part_of_a_long_one_is_refused(tmp_path, second, brightness):
    run = measured(300_000, brightness)
    paths = [w.write_h5(tmp_path / name, part(run, slice(*rows))) for name, rows in (("a", (250_000,)), ("b", second))]
    with pytest.raises(InputError, match="would count twice"):
        whole(paths)


@pytest.mark.slow
def test_an_overlap_shows_though_its_times_are_long_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_RECORDS_A_SLAB", 5000)
    run = LONG | {"time": np.arange(300_000) / 4}
    paths = [w.write_h5(tmp_path / "a", part(run, slice(250_000))), tmp_path / "b"]
    w.write_h5(paths[1], part(run, slice(100_000, None)))
    with pytest.raises(InputError, match="would count twice"):
        whole(paths, skip_invalid=True)


@pytest.mark.slow
@pytest.mark.parametrize("brightness", [1, 0.02, 0.001, 1e-6])
def test_long_files_that_only_follow_one_another_all_count(tmp_path, brightness):
    run = measured(300_000, brightness)
    paths = [w.write_h5(tmp_path / f"{n}", part(run, slice(100_000 * n, 100_000 * (n + 1)))) for n in range(3)]
    assert whole(paths).sifted_length == sifted(run)


@pytest.mark.parametrize("seed", range(5))
def test_a_pass_that_rises_out_of_the_dark_needs_no_seq_to_be_told_from_totals(seed):
    run = measured(20_000, np.exp(-(np.linspace(-5, 5, 20_000) ** 2)), seed)
    assert whole(run).sifted_length == sifted(run)


def test_faint_totals_that_stand_newest_first_are_refused_however_often_they_were_read():
    totals = {name: 1 + values.cumsum(axis=0) for name, values in measured(14, 0.002).items()}
    with pytest.raises(InputError, match="count twice"):
        whole({name: values[::-1].repeat(1000, axis=0) for name, values in totals.items()})


def events(count):
    cells = np.random.default_rng(1).choice(
        12, count, p=np.outer([0.7, 0.3], [0.86, 0.01, 0.11, 0.01, 0.01, 0]).ravel()
    )
    return dict(zip(("basis", "intensity", "error"), np.uint8(np.unravel_index(cells, (2, 3, 2))), strict=True))


@pytest.mark.slow
def test_files_of_events_that_overlap_by_millions_are_refused(tmp_path):
    run = events(5_200_000)
    paths = [w.write_h5(tmp_path / "a", part(run, slice(-1000))), w.write_h5(tmp_path / "b", part(run, slice(9, None)))]
    with pytest.raises(InputError, match="would count twice"):
        whole(paths, basis_codes={"X": 0, "Z": 1})


def test_dark_counts_after_a_pass_do_not_make_its_times_suspect(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_EVENTS_A_SLAB", 10_000)
    run = events(20_200) | {"time": np.cumsum([1e-4] * 20_000 + [0.05] * 200)}
    config = make_config(block={"seconds": 2}, input={"basis_codes": {"X": 0, "Z": 1}})
    results = process_file(w.write_h5(tmp_path / "r", run), config, flush=True)
    assert sum(result.sifted_length for result in results) == (run["basis"] == 0).sum()


@pytest.mark.parametrize("order", ["record", "basis", "intensity", "error", "vacuum", "test_error"])
def test_a_long_table_without_its_zeros_must_only_be_sorted_by_record(tmp_path, monkeypatch, order):
    monkeypatch.setattr(grouping, "MOST_SCATTERED_ROWS", 200)
    monkeypatch.setattr(arrays, "_RECORDS_A_SLAB", 100)
    run = measured(1000, 0.001)
    run["X/detections"][5, 2] += 1
    run["Z/detections"][7, 0] += 1
    run["Z/errors"][7, 0] += 1
    frame = w.flag_frame(run | {"X/sent": run["X/detections"], "Z/sent": run["Z/detections"]}).query("count > 0")
    frame = frame.assign(vacuum=frame.intensity == "vacuum", test_error=frame.error & (frame.basis == "Z"))
    frame = frame.sort_values([order, "record"]).drop(columns=["vacuum", "test_error"])
    if order == "record":
        assert whole(frame, missing_rows="zero").sifted_length == sifted(run)
    else:
        with pytest.raises(InputError, match="too many to sort"):
            whole(frame, missing_rows="zero")


def by_state(run, keyed=True):
    count = len(run["X/errors"])
    frame = pd.DataFrame({name: run[role.replace(".", "/")].ravel() for role, name in STATES.items()})
    frame = frame.assign(state=w.LABELS * count)
    return frame.assign(record=np.arange(count).repeat(3)) if keyed else frame


@pytest.mark.parametrize("keyed", [True, False])
def test_records_whose_labels_are_spelt_anew_do_not_vanish(keyed):
    frame = by_state(part(LONG, slice(50)), keyed)
    frame.loc[120:, "state"] = frame.state[120:].str[:3]
    with pytest.raises(InputError, match=r"row 120: its record has the rows 'sig', 'dec', 'vac' in place of 'signal'"):
        whole(frame, **BY_STATE)
    assert whole(frame, skip_invalid=True, **BY_STATE).skipped >= 9
    assert whole(frame, **BY_STATE, ignore=["sig", "dec", "vac"]).sifted_length == sifted(part(LONG, slice(40)))


@pytest.mark.parametrize(("keyed", "order"), [(True, "record"), (True, "state"), (False, "record")])
def test_rows_that_are_not_read_may_stand_in_every_record(keyed, order):
    frame = by_state(run := part(LONG, slice(50)))
    extra = frame.assign(state=["afterpulses", "background", "weak monitor"] * 50)
    frame = pd.concat([extra, frame]).sort_values(order, kind="stable")
    assert whole(frame if keyed else frame.drop(columns="record"), **BY_STATE).sifted_length == sifted(run)


def test_labelled_rows_that_come_again_are_known_by_their_old_numbers(monkeypatch):
    monkeypatch.setattr(record_keys, "_REMEMBERED", 20)
    frame = by_state(run := part(LONG, slice(50)))
    with pytest.raises(InputError, match="record 5 is out of order, so it may be a repeat"):
        whole(pd.concat([frame, frame[15:18]]), **BY_STATE)
    named = frame.assign(record=[f"{99 - record} o'clock" for record in frame.record])
    assert whole(named, **BY_STATE).sifted_length == sifted(run)


def test_a_named_record_is_remembered_just_past_the_limit(monkeypatch):
    monkeypatch.setattr(record_keys, "_REMEMBERED", 20)
    frame = by_state(measured(22, 0.001))
    named = frame.assign(record=[f"{99 - record} o'clock" for record in frame.record])
    with pytest.raises(InputError, match="has repeated rows"):
        whole(pd.concat([named, named[54:57]]), **BY_STATE)
