"""Order, wrap-around, several files and several channels: no click is lost or counted twice."""

import shutil

import numpy as np
import pytest

from qkdpost.support.errors import InputError
from tests.tags.files import npz, pairs, read, some_tags, text

TIMES, CHANNELS = some_tags(1200)
ALL = pairs(TIMES, CHANNELS)
FILES = {f"*C{channel}*": channel for channel in range(4)}


def in_parts(folder, times, channels, parts=12):
    cuts = np.array_split(np.arange(len(times)), parts)
    return [npz(folder / f"run_{number}.npz", times[rows], channels[rows]) for number, rows in enumerate(cuts)]


@pytest.mark.parametrize("bits", [None, 26])
@pytest.mark.parametrize("seed", range(3))
def test_unsorted_tags_in_several_files_come_back_in_order(seed, bits, tmp_path):
    times, channels = some_tags(1200, seed=seed, start=10**6, mean=200_000)
    order = np.argsort(times + np.random.default_rng(seed).integers(0, 10**6, len(times)))
    written = times[order] % 2**bits if bits else times[order]
    paths = in_parts(tmp_path, written, channels[order])
    for given in (tmp_path, paths, sorted(map(str, paths))):
        assert read(given, counter_bits=bits) == (pairs(times, channels), [])


def test_disorder_is_taken_up_to_the_limit(tmp_path):
    times = TIMES.copy()
    times[74] = times[73] - 5000
    path = npz(tmp_path / "a.npz", times, CHANNELS)
    assert read(path, unsorted_ns=5)[0] == pairs(times, CHANNELS)
    with pytest.raises(InputError, match=r"a.npz, row 74: this tag is 5.000 ns earlier"):
        read(path, unsorted_ns=4.999)


def test_a_counter_that_wraps_needs_its_width(tmp_path):
    times = TIMES - TIMES[0]
    path = npz(tmp_path / "a.npz", (times % 2**28).astype("u4"), CHANNELS)
    assert read(path, counter_bits=28)[0] == pairs(times, CHANNELS)
    for bits, message in ((None, "give counter_bits"), (27, "does not fit"), (29, "over half a turn")):
        with pytest.raises(InputError, match=f"row {np.argmax(times >= 2 ** min(bits or 28, 28))}: .*{message}"):
            read(path, counter_bits=bits)


def test_a_signed_counter_wraps_too(tmp_path):
    times = 8 * (TIMES - TIMES[0])
    assert read(npz(tmp_path / "a.npz", times.astype("i4"), CHANNELS), counter_bits=32)[0] == pairs(times, CHANNELS)


@pytest.mark.parametrize("row", [5, 36, 37])
def test_duplicates_are_refused_or_counted_once(row, tmp_path, caplog):
    """Another channel's tag at the same time is no duplicate, and hides none."""
    times, channels = np.insert(TIMES, row, [TIMES[row]] * 2), np.insert(CHANNELS, row, [CHANNELS[row], 9])
    path = npz(tmp_path / "a.npz", times, channels)
    with pytest.raises(InputError, match=f"row {row + 2}: channel {CHANNELS[row]} already has a tag"):
        read(path, unsorted_ns=0)
    assert read(path, duplicates="drop", unsorted_ns=0)[0] == sorted([*ALL, (TIMES[row], 9)])
    assert "left out 1 tags" in caplog.text


def test_files_that_would_count_twice_are_refused(tmp_path):
    first, second = in_parts(tmp_path, TIMES, CHANNELS, 2)
    overlap = npz(tmp_path / "more.npz", TIMES[590:], CHANNELS[590:])
    copy = shutil.copy(first, tmp_path / "copy.npz")
    for paths, settings, message in (
        ([first, second, first], {}, "already given"),
        ([tmp_path, first], {}, "already given"),
        ([first, copy], {"duplicates": "drop"}, "copy.npz: it starts .* before .*run_0.npz ends"),
        ([first, copy], {"counter_bits": 40}, "copy.npz: it starts with the same tags"),
        ([first, overlap], {}, "more.npz: it starts"),
        ([second, first], {}, "run_0.npz: it starts"),
        ([], {}, "no file"),
        ([tmp_path / "absent"], {}, "absent: cannot read it"),
    ):
        with pytest.raises(InputError, match=message):
            read(paths, **settings)


def test_a_missing_file_is_lost_time(tmp_path):
    in_parts(tmp_path, TIMES, CHANNELS)[4].unlink()
    tags, (lost,) = read(tmp_path)
    assert (tags, lost[:2]) == (ALL[:400] + ALL[500:], (TIMES[399], TIMES[500]))
    assert "run_3.npz" in lost.cause
    assert "run_5.npz" in lost.cause


def test_each_channel_may_have_its_own_array_or_files(tmp_path):
    own = {f"C{channel}": TIMES[channel == CHANNELS] for channel in range(4)}
    np.savez(tmp_path / "a.npz", **own)
    assert read(tmp_path / "a.npz", columns={name: int(name[1]) for name in own}, unit="ps") == (ALL, [])
    np.save(tmp_path / "C0.npy", own["C0"])
    paths = [tmp_path / "C0.npy", text(tmp_path / "C1.txt", None, own["C1"])]
    paths += [text(tmp_path / "C2.csv", "time,n", own["C2"], own["C2"] % 7), text(tmp_path / "C3", "time", own["C3"])]
    assert read(paths, files=FILES, unit="ps") == (ALL, [])
    with pytest.raises(InputError, match=r"no file is named like '\*C3\*'"):
        read(paths[:3], files=FILES, unit="ps")
    with pytest.raises(InputError, match=r"a.npz: .* no channels"):
        read([*paths, tmp_path / "a.npz"], files=FILES, unit="ps")


@pytest.mark.parametrize(("missing", "message"), [(0, "before its first"), (1, None), (2, "after its last")])
def test_no_time_counts_in_which_one_detector_is_missing(missing, message, tmp_path):
    for channel in range(4):
        for part, times in enumerate(np.array_split(TIMES[channel == CHANNELS], 3)):
            if (channel, part) != (1, missing):
                np.save(tmp_path / f"C{channel}_{part}.npy", times)
    if message:
        with pytest.raises(InputError, match=f"C1_.*{message} tag of channel 1"):
            read(tmp_path, files=FILES, unit="ps")
        return
    tags, (lost,) = read(tmp_path, files=FILES, unit="ps")
    assert tags == [tag for tag in ALL if not lost.start < tag[0] < lost.end]
    assert 700 < len(tags) < 900
