"""Copies, sums and gaps that would lengthen or misplace the key, and the honest records that look like them."""

import h5py
import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, Processor, process_file
from qkdpost.runs.sending import file_records
from tests.support import make_config, make_records, write_jsonl

CONFIG = make_config(block={"sifted_bits": 10**12})
PLAIN = make_config(block={"sifted_bits": 10**12}, input={"cumulative": False})
NAMES = [(basis, name) for basis in "XZ" for name in ("detections", "errors")]


def measured(count, **link):
    """Shaped (records, 4, intensities), in the order of NAMES."""
    return np.array([[record[b][name] for b, name in NAMES] for record in make_records(count, **link)])


RUN = measured(20)
TOTAL = RUN.sum(axis=0, keepdims=True)
FIVES = RUN.reshape(4, 5, 4, 3).sum(axis=1)


def records(rows, **columns):
    return [
        {basis: {"detections": row[2 * b], "errors": row[2 * b + 1]} for b, basis in enumerate("XZ")}
        | {name: values[place] for name, values in columns.items()}
        for place, row in enumerate(np.asarray(rows).tolist())
    ]


def arrays(rows, **columns):
    return {f"{basis}/{name}": rows[:, place] for place, (basis, name) in enumerate(NAMES)} | columns


def long_table(rows, numbers=None):
    return pd.DataFrame(
        {"record": number, "basis": basis, "intensity": mean, "detections": row[2 * b, k], "errors": row[2 * b + 1, k]}
        for number, row in zip(numbers or range(len(rows)), rows, strict=True)
        for b, basis in enumerate("XZ")
        for k, mean in enumerate(CONFIG.protocol.intensities)
    )


def folder(path, **files):
    for name, rows in files.items():
        write_jsonl(path / f"{name}.jsonl", rows if isinstance(rows, list) else records(rows))
    return path


def one(data, config=CONFIG, **options):
    (result,) = process_file(data, config, flush=True, **options)
    return result


def sifted(rows):
    return rows[:, 0].sum()


REPEATED = {
    "one row twice": arrays(np.insert(RUN, 7, RUN[7], axis=0)),
    "again at later times": arrays(np.vstack([RUN, RUN]), time=np.arange(40)),
    "again under new numbers": arrays(np.vstack([RUN, RUN[::-1]]), seq=np.arange(40)),
    "again under another source": arrays(np.vstack([RUN, RUN]), source=np.repeat(["a", "b"], 20)),
    "appended twice": arrays(np.vstack([RUN, RUN])),
    "an overlap": arrays(np.vstack([RUN[:14], RUN[9:]])),
    "polled too fast": arrays(RUN[np.arange(30) * 2 // 3], time=np.arange(30)),
}


@pytest.mark.parametrize("kind", REPEATED)
def test_a_repeat_is_refused_or_skipped(kind):
    with pytest.raises(InputError, match="would count twice"):
        one(REPEATED[kind])
    assert one(REPEATED[kind], skip_invalid=True).sifted_length == sifted(RUN)


def test_faint_records_show_a_repeat_together():
    faint = measured(300, pulses=50_000)
    assert one(arrays(np.vstack([faint, faint])), skip_invalid=True).sifted_length == sifted(faint)
    with pytest.raises(InputError, match="exactly the counts of earlier ones"):  # none of them shows by itself
        one(arrays(faint.repeat(2, axis=0)), skip_invalid=True)


@pytest.mark.parametrize(
    "files",
    [
        {"latest": RUN[-1:], "run": RUN},
        {"run": RUN, "run_trimmed": RUN[1:]},
        {"run_0": RUN[:10], "run_1": RUN[9:]},
        {"a": records(RUN, seq=range(20)), "b": RUN},
        {"a": RUN, "b": records(RUN, seq=range(20))},
        {"a": RUN[:1], "b": records(RUN[:1], note=["the same in other bytes"])},
        {"overall": TOTAL, "run_0": RUN[:10], "run_1": RUN[10:]},
        {"a": RUN[:10], "b_overall": TOTAL, "c": RUN[10:]},
        {"counts_1s": RUN, "counts_5s": FIVES},
        {"coarse": FIVES, "fine": RUN},
        {"run": RUN, "run_total": TOTAL},
    ],
    ids="+".join,
)
def test_files_that_hold_the_same_counts(tmp_path, files):
    with pytest.raises(InputError, match=r"count twice|count them again|counts again"):
        one(folder(tmp_path, **files))


SUMMED = {
    "last": [RUN, TOTAL],
    "first": [TOTAL, RUN],
    "subtotals": [part for n in range(4) for part in (RUN[5 * n : 5 * n + 5], FIVES[n : n + 1])],
    "subtotals and total": [RUN[:5], FIVES[:1], RUN[5:], TOTAL - FIVES[:1], TOTAL],
}


@pytest.mark.parametrize("kind", SUMMED)
def test_sums_among_the_rows(tmp_path, kind):
    np.savez(tmp_path / "run.npz", **arrays(rows := np.vstack(SUMMED[kind])))
    skipping = make_config(block={"sifted_bits": 10**12}, input={"skip_summaries": True})
    for path in (tmp_path / "run.npz", write_jsonl(tmp_path / "run.jsonl", records(rows))):
        with pytest.raises(InputError, match="is the sum of"):
            one(path)
        if kind == "first":  # it has counted by the time that its parts show it up
            with pytest.raises(InputError, match="is the sum of other records"):
                one(path, skipping)
        else:
            assert one(path, skipping).sifted_length == sifted(RUN)


@pytest.mark.slow
def test_long_runs_show_their_total_and_their_copy():
    rng = np.random.default_rng(2)
    wrong = rng.poisson(RUN[0, 1::2] / 100, (100_000, 2, 3))
    rows = np.stack([wrong + rng.poisson(RUN[0, ::2] / 100, wrong.shape), wrong], axis=2).reshape(-1, 4, 3)
    total = rows.sum(axis=0, keepdims=True)
    assert one(arrays(rows)).sifted_length == sifted(rows)
    for parts, cause in [((rows, total), "sum of the rows"), ((total, rows), "sum of other"), ((rows, rows), "twice")]:
        with pytest.raises(InputError, match=cause):
            one(arrays(np.vstack(parts)), PLAIN)
    with pytest.raises(InputError, match="twice"):  # only some rows were compared, so skipping those would not do
        one(arrays(np.vstack([rows, rows])), skip_invalid=True)


def noiseless(losses):
    signal = np.multiply.outer(10 ** (-np.asarray(losses) / 10), TOTAL[0])
    return np.rint(signal + np.array([40, 20, 20, 10])[:, None]).astype(int)


PASS = noiseless(np.linspace(-3, 3, 41) ** 2)
MADE_UP = {
    "identical": arrays(RUN[:1].repeat(30, axis=0)),
    "identical, with times": arrays(RUN[:1].repeat(30, axis=0), time=np.arange(30)),
    "identical, with a coarse clock": arrays(RUN[:1].repeat(30, axis=0), time=np.arange(30) // 10),
    "identical, with seq": arrays(RUN[:1].repeat(30, axis=0), seq=np.arange(30), time=np.zeros(30)),
    "two in turn": arrays(np.tile(RUN[:2], (10, 1, 1))),
    "a pool, with seq": arrays(np.tile(RUN, (3, 1, 1)), seq=np.arange(60)),
    "multiples": arrays(RUN[:1] * np.array([1, 1, 2, 1, 2, 3, 1, 1, 2])[:, None, None]),
    "a noiseless pass": arrays(PASS[:21]),
    "noiseless, at losses in any order": arrays(noiseless(np.random.default_rng(1).uniform(10, 18, 60))),
}


@pytest.mark.parametrize("kind", MADE_UP)
def test_made_up_records_count_only_once_they_are_declared(kind):
    with pytest.raises(InputError, match="expected_counts = true"):
        one(MADE_UP[kind], PLAIN)
    result = one(MADE_UP[kind], make_config(block={"whole_run": True}, input={"expected_counts": True}))
    assert result.sifted_length == MADE_UP[kind]["X/detections"].sum()
    assert "a forecast, not a key" in result.warnings[-1]


@pytest.mark.parametrize(
    "data", [arrays(measured(3000, pulses=3000)), arrays(measured(3000, pulses=400_000), time=np.arange(3000) // 1000)]
)
def test_faint_records_that_agree_by_chance_all_count(data):
    assert one(data, PLAIN).sifted_length == data["X/detections"].sum()


@pytest.mark.parametrize(
    ("rows", "times", "counted"),
    [
        (RUN.repeat(2, axis=0), np.arange(40) // 2, 20),
        (np.vstack([RUN, RUN[10:]]), np.r_[:20, 10:20], 20),
        (RUN, np.zeros(20), 20),
    ],
)
def test_a_message_that_comes_again_with_its_time_counts_once(rows, times, counted):
    processor = Processor(CONFIG)
    for record in records(rows, time=times.tolist()):
        processor.push(record)
    assert processor.counted == counted
    assert one(arrays(rows, time=times)).sifted_length == sifted(RUN)


def test_a_trimmed_copy_cannot_be_sent_as_another_file(tmp_path):
    processor = Processor(CONFIG)

    def send(rows):
        for group, _ in file_records(write_jsonl(tmp_path / "run.jsonl", records(rows)), CONFIG):
            processor.push_message(group)

    for rows in (RUN[:10], RUN, measured(20, seed=2)):
        send(rows)
    with pytest.raises(InputError, match="counts of an earlier record"):
        send(RUN[1:])
    assert processor.counted == 40


@pytest.mark.slow
def test_files_of_events_that_overlap_or_are_out_of_order(tmp_path):
    rng, size = np.random.default_rng(1), 9000
    columns = {"basis": rng.choice(["X", "Z"], size), "intensity": rng.choice([0.5, 0.15], size, p=[0.87, 0.13])}
    events = pd.DataFrame(columns | {"error": rng.binomial(1, 0.02, size), "time": np.arange(size) / 1000})

    def result(*parts):
        for name, part in zip("ab", parts, strict=True):
            part.assign(file=name).to_parquet(tmp_path / name, index=False)
        return one([tmp_path / "a", tmp_path / "b"])

    assert result(events[:4000], events[4000:]).sifted_offset_exact
    assert not result(events[4000:], events[:4000]).sifted_offset_exact
    for parts in ((events, events), (events, events[1:]), (events[:7000], events[4000:])):
        with pytest.raises(InputError, match="same detections as"):
            result(*parts)


def exactness(data, **settings):
    config = make_config(block={"sifted_bits": 250_000}, input=settings)
    return [result.sifted_offset_exact for result in process_file(data, config)]


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (range(7, 27), [True] * 4),
        (range(0, 200, 10), [True] * 4),
        ([*range(12), *range(13, 21)], [True, True, False, False]),
        (sorted(range(20), key=str), [False] * 4),
    ],
)
def test_a_long_table_s_numbers_show_its_order(numbers, expected):
    assert exactness(long_table(RUN, numbers)) == expected


@pytest.mark.parametrize(
    ("numbers", "expected"), [((1, 2, 3, 4), [True] * 4), ((5, 10, 20, 40), [True] * 4), ((0, 1, 3, 4), [True] * 2)]
)
def test_a_missing_file_or_group(tmp_path, numbers, expected):
    parts, expected = dict(zip(numbers, np.split(RUN, 4), strict=True)), [*expected, False, False][:4]
    assert exactness(folder(tmp_path, **{f"run_{n}": rows for n, rows in parts.items()})) == expected
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.update({f"acq_{n}/{name}": values for n, rows in parts.items() for name, values in arrays(rows).items()})
    assert exactness(tmp_path / "run.h5", path="acq_*") == expected


def test_seq_vouches_for_files_whose_names_skip_a_number(tmp_path):
    files = {f"run_{n}": records(RUN, seq=range(20))[5 * i : 5 * i + 5] for i, n in enumerate((0, 1, 3, 4))}
    assert exactness(folder(tmp_path, **files)) == [True] * 4


@pytest.mark.parametrize(("start", "withheld"), [(0, False), (1, False), (4, True), (10, True)])
def test_running_totals_that_began_in_another_file(start, withheld):
    config = make_config(block={"sifted_bits": 10**12}, input={"cumulative": True})
    result = one(arrays(RUN.cumsum(axis=0)[start:]), config)
    assert result.reason_code == ("totals_not_from_zero" if withheld else None)
    stated = make_config(block={"sifted_bits": 10**12}, input={"cumulative": True, "first_totals_are_new": True})
    assert one(arrays(RUN.cumsum(axis=0)[start:]), stated).secure_length == one(arrays(RUN)).secure_length


LEAKS = RUN[:, 1].sum(axis=1) * 11  # about 1.4 times the Shannon limit


@pytest.mark.parametrize(
    ("bits", "doubt"),
    [
        (LEAKS, None),
        (np.kron(LEAKS.reshape(5, 4).sum(axis=1), [0, 0, 0, 1]), None),
        (LEAKS * (np.arange(20) % 4 > 0), "zero_leakage"),
        (LEAKS * 68 // 100, "low_leakage"),
    ],
)
def test_leakage_that_may_be_missing_in_part(bits, doubt):
    processor = Processor(CONFIG)
    for record in records(RUN, leaked_bits=bits.tolist()):
        processor.push(record)
    for result in (one(arrays(RUN, leaked_bits=bits)), *processor.flush()):
        assert (result.reason_code, result.leakage.bits) == (doubt, bits.sum())
    stated = make_config(input={"leakage_is_complete": True}, security={"allow_low_leakage": True})
    assert one(arrays(RUN, leaked_bits=bits), stated, whole_run=True).status == "key"


def test_leakage_in_the_signal_rows_alone():
    table = long_table(RUN)
    assert "one intensity alone" in one(table.assign(leaked_bits=np.kron(LEAKS, [1, 0, 0, 0, 0, 0]))).reason
    assert not one(table.assign(leaked_bits=LEAKS.repeat(6))).warnings


def test_a_clamped_count_shows_without_its_type(tmp_path):
    def result(bits):
        return one(write_jsonl(tmp_path / "run.jsonl", records(RUN, leaked_bits=bits)))

    with pytest.raises(InputError, match="leaked_bits is 65,535 in one record after another"):
        result([65_535] * 20)
    assert result([65_535, *range(65_000, 65_019)]).leakage.measured
    assert result([65_536] * 20).leakage.measured
