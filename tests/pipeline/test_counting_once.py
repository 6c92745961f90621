"""The three rules, alike for a file, a stream and `push`."""

import csv
import json
import sqlite3
from contextlib import closing, suppress

import numpy as np
import pytest
from scipy.stats import hypergeom

from benchmarks import rules
from qkdpost import Config, InputError, Processor, process_file
from qkdpost.pipeline.rules import marks, noise
from qkdpost.pipeline.rules.sample import rarity
from qkdpost.stream.journal import Journal
from qkdpost.stream.messages import Message, MessageParser
from tests.support import make_config, make_records, write_jsonl


def records_of(counts, **columns):
    """Records from an array of `rules.measured`, less their pulses."""
    return [
        {basis: {"detections": own[1], "errors": own[2]} for basis, own in zip("XZ", row, strict=True)}
        | {name: values[place] for name, values in ({"seq": range(len(counts))} | columns).items()}
        for place, row in enumerate(counts.tolist())
    ]


def as_file(records, config, folder):
    """A file that is refused gives no result."""
    with suppress(InputError):
        return list(process_file(write_jsonl(folder / "run.jsonl", records), config, flush=True, skip_invalid=True))
    return []


def as_pushes(records, config, folder):
    processor, results = Processor(config), []
    for record in records:
        with suppress(InputError):
            results += processor.push(record)
    return results + processor.flush()


def as_messages(records, config, folder):
    """As the service takes them, stopping and starting again after every seventh."""
    results, path = [], folder / f"{len(list(folder.iterdir()))}.sqlite"
    for start in range(0, len(records) + 7, 7):
        with Journal(path, config) as journal:
            journal.database.execute("PRAGMA synchronous = OFF")
            parser = MessageParser(config, journal.processor.intake)
            with journal.transaction():
                for record in records[start : start + 7]:
                    parser.parse([message := Message([], json.dumps(record).encode())])
                    with suppress(InputError):
                        results += journal.push(parser.take([message], []))
                results += journal.flush() if start >= len(records) else []
    return results


WAYS = as_file, as_pushes, as_messages


def key(results):
    return sum(result.secure_length for result in results)


def link(seed, count, pulses=2e7, depth=0.3):
    rng = np.random.default_rng(seed)
    return rules.measured(rng, 0.02 * rng.lognormal(0, depth, count), pulses)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_honest_records_give_the_same_results_every_way(tmp_path, seed):
    records, config = records_of(link(seed, 40, depth=seed / 4)), make_config(block={"sifted_bits": 500_000})
    from_file, *others = (way(records, config, tmp_path) for way in WAYS)
    assert key(from_file) > 0
    assert others == [from_file] * 2


def _shuffled(counts):
    return np.random.default_rng(1).permutation(counts)


SPOILED = {
    "copied": lambda c: np.vstack([c, c]),
    "copied backwards": lambda c: np.vstack([c, c[::-1]]),
    "shuffled with its copy": lambda c: _shuffled(np.vstack([c, c])),
    "each read twice": lambda c: c.repeat(2, axis=0),
    "one copied": lambda c: np.vstack([c, c[7:8]]),
    "one read for ever": lambda c: c[:1].repeat(len(c), axis=0),
    "with its total": lambda c: np.vstack([c, c.sum(axis=0, keepdims=True)]),
    "after its total": lambda c: np.vstack([c.sum(axis=0, keepdims=True), c]),
    "with two subtotals below": lambda c: np.vstack([c, c.reshape(2, -1, *c.shape[1:]).sum(axis=1)]),
    "with its total one record late": lambda c: np.vstack([c, c[:-1].sum(axis=0, keepdims=True)]),
    "again in longer intervals": lambda c: np.vstack([c, c[1:-2].reshape(-1, 3, *c.shape[1:]).sum(axis=1)]),
    "totals": lambda c: c.cumsum(axis=0),
    "totals newest first": lambda c: c.cumsum(axis=0)[::-1],
    "totals in any order": lambda c: _shuffled(c.cumsum(axis=0)),
    "totals after intervals": lambda c: np.vstack([c[:20], c[20:].cumsum(axis=0)]),
    "totals of two acquisitions": lambda c: c.reshape(-1, 2, *c.shape[1:]).cumsum(axis=0).reshape(c.shape),
    "totals in one basis": lambda c: np.stack([c[:, 0].cumsum(axis=0) + 3 * c[:, 0].sum(axis=0), c[:, 1]], axis=1),
    "windows of 10": lambda c: rules.windows(c, 10),
    "windows of 4": lambda c: rules.windows(c, 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("how", SPOILED)
def test_no_copy_or_sum_of_sixty_honest_records_adds_key(tmp_path, how, way):
    config = make_config(block={"whole_run": True})
    for seed in range(1 if way is as_messages else 2):
        counts = link(seed, 60)
        honest = counts[:1] if how == "one read for ever" else counts
        most = key(as_file(records_of(honest), config, tmp_path))
        results = way(records_of(SPOILED[how](counts)), config, tmp_path)
        assert key(results) <= most
        assert all(result.reason_code or result.sifted_length <= honest[:, 0, 1].sum() for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_honest_records_changes_no_length(tmp_path, seed):
    counts, config = link(seed, 60), make_config(block={"whole_run": True})
    orders = _shuffled(counts), counts[counts[:, 0, 1, 0].argsort()]
    expected = key(as_pushes(records_of(counts), config, tmp_path))
    assert [key(as_pushes(records_of(order), config, tmp_path)) for order in orders] == [expected] * 2


@pytest.mark.parametrize("way", WAYS)
def test_totals_that_each_have_a_source_of_their_own_are_still_totals(tmp_path, way):
    records = records_of(link(1, 20).cumsum(axis=0), source=list(map(str, range(20))))
    assert key(way(records, make_config(block={"whole_run": True}), tmp_path)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", ["overlapping-windows", "renumbered-copy"])
def test_the_field_s_cases(tmp_path, shared, case, way):
    folder = shared / "field" / case
    most = json.loads((shared / "field/expected.json").read_text())[case]["bits"]
    with pytest.raises(InputError, match=r"run.csv, line \d+: .*(count twice|sliding windows)"):
        process_file(folder / "run.csv", folder / "link.toml", whole_run=True)
    rows = np.array(list(csv.reader((folder / "run.csv").read_text().splitlines()))[1:], float).astype(int)
    counts = rows[:, :12].reshape(-1, 2, 2, 3)[:, :, [0, 0, 1]]
    for block in ({"whole_run": True}, {"sifted_bits": 1_000_000}):
        assert key(way(records_of(counts), make_config(block=block, input={"cumulative": False}), tmp_path)) <= most


def test_a_live_link_gets_key_again_once_its_records_are_honest():
    counts = np.vstack([rules.windows(link(1, 40), 10), link(2, 80)])
    results = as_pushes(records_of(counts), make_config(block={"sifted_bits": 1_000_000}), None)
    assert {result.reason_code for result in results[:10]} == {"no_shot_noise"}
    assert [result.status for result in results[-3:-1]] == ["key", "key"]


def test_a_refused_copy_changes_nothing():
    records, config = make_records(12), make_config(block={"whole_run": True})
    processor = Processor(config)
    for record in records:
        with pytest.raises(InputError, match="counts of an earlier record"):
            processor.push_message([record, record | {"seq": 99}])
        processor.push(record)
    assert processor.flush() == as_pushes(records, config, None)


@pytest.mark.slow
def test_a_copy_of_faint_records_costs_a_live_block_its_key():
    faint = link(1, 300, pulses=50_000)
    (result,) = as_pushes(records_of(np.vstack([faint, faint[100:120]])), make_config(block={"whole_run": True}), None)
    assert result.reason_code == "copied_records"


def test_an_empty_record_after_the_first_is_no_sum():
    counts = link(1, 10)
    counts[1] = 0
    assert not rules.is_refused(counts)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_honest_runs_are_not_refused(seed):
    """`python -m benchmarks rules` tries 10,000."""
    rng = np.random.default_rng(seed)
    assert not any(rules.is_refused(*rules.honest_run(rng)) for _ in range(150 if seed else 60))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(8, 8), (9, 300), (30, 31), (5, 100_000), (200, 1000), (3000, 3000)])
def test_each_bet_on_shot_noise_is_fair_at_best(sizes):
    """The exact mean of its factor, over the hypergeometric law."""
    first, second = sizes
    for chosen in np.unique(np.geomspace(1, first + second - 1, 40).astype(int)):
        part = np.arange(max(0, chosen - second), min(first, chosen) + 1.0)[:, None]
        factors = np.exp(noise.log_factors(part, 0 * part + first, chosen - part, 0 * part + second))[..., 0]
        assert (factors @ hypergeom.pmf(part.ravel(), first + second, chosen, first)).max() <= 1 + 1e-9


def test_rarity_bounds_the_chance_of_a_record():
    from scipy.stats import multinomial

    for cells in np.random.default_rng(1).poisson(10 ** np.random.default_rng(2).uniform(-1, 4, (200, 12))):
        likeliest = multinomial.logpmf(cells[cells > 0], cells.sum(), cells[cells > 0] / cells.sum()) / np.log(2)
        bound = -rarity(cells.reshape(1, 2, 3, 2), before=[-1, -1])[0]
        assert bound - 1.5 < likeliest <= bound


@pytest.mark.slow
@pytest.mark.parametrize("way", [as_file, as_pushes])
def test_a_flawless_link_with_a_buffer_for_each_basis_is_no_copy(tmp_path, way):
    counts = rules.measured(np.random.default_rng(1), np.full(300, 0.1), 3e5, k=2, buffers=2, misaligned=0)
    config = Config.parse({"protocol": rules.PROTOCOLS[2], "block": {"whole_run": True}})
    (result,) = way(records_of(counts), config, tmp_path)
    assert (result.status, result.sifted_length) == ("key", counts[:, 0, 1].sum())


def test_skipping_does_not_count_the_rest_of_a_faint_copy(tmp_path):
    counts = link(1, 1200, pulses=5e4, depth=0)
    twice = counts.reshape(-1, 4, *counts.shape[1:]).repeat(2, axis=0).reshape(-1, *counts.shape[1:])
    assert as_file(records_of(twice), make_config(block={"whole_run": True}), tmp_path) == []


@pytest.mark.parametrize("way", WAYS)
def test_seconds_since_the_start_may_keep_the_rounding_of_a_unix_time(tmp_path, way):
    counts, starts = link(1, 12), [(1.7e9 + 0.1 * n) - 1.7e9 for n in range(12)]
    (result,) = way(records_of(counts, start=starts, end=[start + 0.1 for start in starts]), make_config(), tmp_path)
    assert result.sifted_length == counts[:, 0, 1].sum()


def test_push_refuses_an_interval_that_runs_backwards():
    with pytest.raises(InputError, match=r"ends \(1\) before it starts \(2\)"):
        Processor(make_config()).push(records_of(link(1, 1), start=[2], end=[1])[0])


def test_marks_outlast_the_process_and_old_ones_are_thinned(monkeypatch):
    monkeypatch.setattr(marks, "GENERATION", 4096)
    values = np.random.default_rng(1).integers(2**64, size=(20, 1024), dtype=np.uint64)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(marks.TABLE)
        first = marks.Marks(database)
        for part in values[:-1]:
            first.add(part)
        for own in (first, marks.Marks(database)):
            assert own.have(values[12:-1].ravel()).all()
            assert not own.whole
            assert not own.have(values[-1]).any()
            assert (own.have(values[:12].ravel()) == (values[:12].ravel() % marks.THINNING == 0)).all()


@pytest.mark.parametrize("way", WAYS)
def test_intervals_may_touch_and_come_late_but_not_overlap(tmp_path, way):
    counts, config = link(1, 12), make_config(block={"whole_run": True})
    starts = [1.7e9 + 0.1 * n for n in (0, 1, 2, 5, 6, 4, 3, 7, 8, 9, 10, 11)]
    (whole,) = way(records_of(counts, start=starts, end=[start + 0.1 for start in starts]), config, tmp_path)
    assert whole.sifted_length == counts[:, 0, 1].sum()
    (apart,) = way(records_of(counts, start=range(12), end=range(3, 15)), config, tmp_path)
    assert apart.sifted_length == counts[::3, 0, 1].sum()
    (sources,) = way(records_of(counts, start=range(12), end=range(3, 15), source="abc" * 4), config, tmp_path)
    assert sources.sifted_length == whole.sifted_length


def test_pruning_keeps_old_intervals_taken(tmp_path):
    records = records_of(link(1, 4), start=[0, 10, 20, 2], end=[1, 11, 21, 3])
    with Journal(tmp_path / "j", make_config()) as journal:
        for record in records[:3]:
            journal.processor.push(record)
        journal.prune(before=float("inf"))
        with pytest.raises(InputError, match="overlaps"):
            journal.processor.push(records[3])


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"t_start_s": range(4), "t_end_s": range(2, 6)}, {"start": "t_start_s", "end": "t_end_s"}),
        ({"time": range(4), "window_s": [2] * 4}, {"duration": "window_s"}),
        ({"start": [f"2026-01-01T10:00:0{n}" for n in range(4)], "end": ["2026-01-01T10:00:09"] * 4}, {}),
    ],
)
def test_a_lab_s_columns_for_its_windows_are_found_and_held_to(tmp_path, cli, columns, names):
    from tests.readers import writers as w

    path = w.write_csv(tmp_path / "run.csv", w.wide_frame(w.arrays(4)).assign(**columns))
    with pytest.raises(InputError, match="line 3: its interval overlaps"):
        process_file(path, make_config(input={"names": w.WIDE_NAMES | names}))
    assert "its interval overlaps" in cli("inspect", path).out


def test_a_start_that_is_no_time_stays_a_field_of_the_lab_s_own():
    records = [record | {"start": "warm", "end": [1]} for record in make_records(3)]
    assert as_pushes(records, make_config(), None) == as_pushes(make_records(3), make_config(), None) != []
