"""Running totals: read when declared, and refused when they only look so."""

import numpy as np
import pytest

from qkdpost import InputError, readers
from qkdpost.model.batch import Batch
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, result_of, totals_of
from tests.support import make_config

SAVERS = {
    "native": (lambda path, run: w.write_h5(path, run), {"transpose": False}),
    "json lines": (w.write_records, {}),
    "long": (lambda path, run: w.write_csv(path, w.long_frame(run)), {}),
    "flags": (lambda path, run: w.write_csv(path, w.flag_frame(run)), {}),
    "wide": (lambda path, run: w.write_csv(path, w.wide_frame(run)), {"names": w.WIDE_NAMES}),
}


def running(run, wrap=2**62):
    return {name: values.cumsum(axis=0) % wrap for name, values in run.items()}


def suspected(path, **settings):
    try:
        totals_of(path, **settings)
    except InputError as error:
        if "look like running totals" in str(error):
            return True
        raise
    return False


@pytest.mark.slow
@pytest.mark.parametrize("records", [4, 100])
@pytest.mark.parametrize("saver", SAVERS)
def test_running_totals_are_refused_until_declared(tmp_path, saver, records):
    (save, settings), run = SAVERS[saver], w.arrays(records)
    path = save(tmp_path / "r", running(run))
    assert suspected(path, **settings)
    assert totals_of(path, cumulative=True, **settings) == w.sums(run)
    assert suspected(path, cumulative=False, **settings) == (records > 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda totals: totals[-5:], id="begun long ago"),
        pytest.param(lambda totals: np.vstack([totals[:6], totals[:6]]), id="reset"),
        pytest.param(lambda totals: np.vstack([np.zeros((40_000, 3), int), totals]), id="dark at first"),
        pytest.param(lambda totals: totals.repeat(100, axis=0), id="polled faster than updated"),
        pytest.param(lambda totals: totals[::-1], id="newest first"),
    ],
)
def test_less_plain_totals_are_refused_too(tmp_path, change):
    path = w.write_h5(tmp_path / "r", {name: change(v) for name, v in running(w.arrays(2000)).items()})
    with pytest.raises(InputError, match=r"look like running totals|count twice"):
        totals_of(path)


def test_totals_of_a_faint_link_are_refused(tmp_path):
    assert suspected(w.write_h5(tmp_path / "r", running(w.arrays(100, pulses=1000))))


@pytest.mark.slow
def test_counts_that_are_noisy_pass(tmp_path):
    rng, means = np.random.default_rng(1), {name: values.mean(axis=0) for name, values in RUN.items()}
    for _ in range(150):
        records, scale = rng.choice([2, 3, 4, 6, 30]), rng.choice([1e-4, 1e-2, 1, 100])
        fading = rng.lognormal(0, rng.choice([0, 0.05]), (records, 1)) * scale
        run = {
            f"{b}/{c}": rng.poisson(means[f"{b}/{n}"] * fading)
            for b in "XZ"
            for c, n in (("correct", "detections"), ("errors", "errors"))
        }
        assert not suspected(w.write_h5(tmp_path / "r", run), transpose=False), run


def test_a_satellite_pass_is_no_running_total(tmp_path):
    rng, gain = np.random.default_rng(1), np.linspace(1, 3, 200)[:, None]
    assert not suspected(w.write_h5(tmp_path / "r", {n: rng.poisson(v.mean(axis=0) * gain) for n, v in RUN.items()}))


@pytest.mark.parametrize("saver", ["native", "json lines", "long", "wide"])
def test_wraps_need_counter_bits(tmp_path, saver):
    (save, settings), run = SAVERS[saver], w.arrays(60)
    path = save(tmp_path / "r", running(run, 2**24))
    with pytest.raises(InputError, match=r"X.sent at intensity 0.5 decreases from .*counter_bits"):
        totals_of(path, cumulative=True, skip=True, **settings)
    assert totals_of(path, cumulative=True, counter_bits=24, **settings) == w.sums(run)


@pytest.mark.parametrize("kind", [np.uint16, np.int16])
def test_narrow_counters_that_wrap_at_most_rows(tmp_path, kind):
    path = w.write_h5(tmp_path / "r", {n: v.astype(kind) for n, v in running(RUN).items() if "sent" not in n})
    assert totals_of(path, cumulative=True, counter_bits=16) == TOTALS


@pytest.mark.parametrize("factor", [0, 50])
@pytest.mark.parametrize("bits", [None, 32])
def test_a_dip_or_spike_is_no_wrap_and_cannot_be_skipped(tmp_path, factor, bits):
    totals = running(RUN)
    for values in totals.values():
        values[6] *= factor
    counted = []
    items = readers.read(
        w.write_h5(tmp_path / "r", totals), make_config(input={"cumulative": True, "counter_bits": bits})
    )
    with pytest.raises(InputError, match="decreases"):
        counted.extend(item.counters["X"].detections for item in items if isinstance(item, Batch))
    assert np.vstack(counted).tolist() == RUN["X/detections"][: len(np.vstack(counted))].tolist()


def test_skipping_an_unreadable_row_merges_two_intervals(tmp_path):
    totals = {name: values.astype(float) for name, values in running(RUN).items()}
    totals["Z/errors"][4, 1] = np.nan
    path = w.write_h5(tmp_path / "r", totals)
    with pytest.raises(InputError, match=r"record 4: .*NaN"):
        totals_of(path, cumulative=True)
    assert totals_of(path, cumulative=True, skip=True) == TOTALS


@pytest.mark.slow
def test_totals_carry_across_slabs_and_sources(tmp_path):
    run = w.arrays(20_000, pulses=10_000)
    both = {name: values.repeat(2, axis=0) for name, values in running(run).items()}
    source = np.array([b"a"] * 40_000)
    assert totals_of(w.write_h5(tmp_path / "r", both | {"source": source}), cumulative=True) == w.sums(run)
    run = {name: values[:24] for name, values in run.items()}
    both = {name: values.reshape(12, 2, 3).cumsum(axis=0).reshape(24, 3) for name, values in run.items()}
    path = w.write_h5(tmp_path / "r", both | {"source": np.array([b"a", b"b"] * 12)})
    assert totals_of(path, cumulative=True) == w.sums(run)


def parts(folder, *stretches, run=RUN):
    totals = running(run)
    return [w.write_h5(folder / f"{a}-{b}", {name: v[a:b] for name, v in totals.items()}) for a, b in stretches]


def test_a_file_may_carry_on_from_the_last_or_start_afresh(tmp_path):
    other = w.arrays(10, seed=2)
    paths = parts(tmp_path, (0, 6), (6, 12)) + parts(tmp_path, (0, 10), run=other)
    assert totals_of(paths, cumulative=True) == w.sums({name: np.vstack([RUN[name], other[name]]) for name in RUN})


@pytest.mark.parametrize("stretches", [[(6, 12), (0, 6)], [(0, 8), (6, 12)], [(0, 1), (1, 2), (10, 11), (2, 3)]])
def test_files_of_totals_that_overlap_or_are_out_of_order_are_refused(tmp_path, stretches):
    with pytest.raises(InputError, match="overlap or be out of order"):
        totals_of(parts(tmp_path, *stretches), cumulative=True)


def test_a_file_for_each_snapshot_of_the_totals_is_refused_until_declared(tmp_path):
    paths = parts(tmp_path, *((row, row + 1) for row in range(12)))
    with pytest.raises(InputError, match="look like running totals"):
        totals_of(paths)
    assert totals_of(paths, cumulative=True) == TOTALS


@pytest.mark.parametrize("period", [2, 3, 4, 5])
def test_totals_that_are_reset_every_few_rows_are_refused(tmp_path, period):
    run = {name: v.reshape(-1, period, 3).cumsum(axis=1).reshape(-1, 3) for name, v in w.arrays(60).items()}
    assert suspected(w.write_h5(tmp_path / "r", run))


def test_leaked_bits_is_a_total_too(tmp_path):
    path = w.write_h5(tmp_path / "r", running(RUN) | {"leaked_bits": 9000 * np.arange(1, 13)})
    assert result_of(path, cumulative=True).leakage.bits == 108_000
    with pytest.raises(InputError, match="leaked_bits stays the same"):
        result_of(w.write_h5(path, running(RUN) | {"leaked_bits": [9000] * 12}), cumulative=True)


def after_alignment(path, rows):
    """A long run that opens with a few records under a source of their own."""
    rng, run = np.random.default_rng(1), {}
    for basis in "XZ":
        detections = np.vstack([rows, rng.poisson([900, 130, 3], (450_000, 3))])
        run |= {f"{basis}/detections": detections, f"{basis}/errors": rng.binomial(detections, 1 / 70)}
    sources = np.array([b"align"] * len(rows) + [b"link"] * 450_000)
    return w.write_h5(path, run | {"source": sources}), w.sums(run)


@pytest.mark.slow
def test_a_short_source_that_ends_on_a_rise_costs_no_later_record(tmp_path):
    rows = [[900, 130, 5], [880, 140, 3], [895, 120, 4], [870, 125, 2], [915, 141, 4]]
    path, totals = after_alignment(tmp_path / "r", rows)
    assert totals_of(path) == totals


@pytest.mark.slow
def test_a_short_source_that_only_rises_is_refused_however_much_follows(tmp_path):
    path, _ = after_alignment(tmp_path / "r", np.random.default_rng(2).poisson([9000, 1300, 50], (5, 3)).cumsum(axis=0))
    assert suspected(path)
