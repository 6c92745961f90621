"""Files and pipes that another process is still writing."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from qkdpost import InputError, readers
from qkdpost.model.batch import Events
from qkdpost.pipeline import FileRun
from tests.readers import writers as w
from tests.readers.writers import RUN, totals_of
from tests.support import COMMAND, PROTOCOL_TOML, make_config, make_records

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals and POSIX locks")

WRITER = """
import sys, h5py, numpy as np
path = sys.argv[1]
def create(shapes, libver="latest", kind=int):
    global file
    file = h5py.File(path, "w", libver=libver)
    for name, shape in shapes.items():
        file.create_dataset(name, shape, kind, maxshape=(None, *shape[1:]), chunks=(4, *shape[1:]))
def put(name, start, values, room=0):
    file[name].resize(max(len(file[name]), start + len(values), room), axis=0)
    file[name][start : start + len(values)] = values
    file.flush()
for line in sys.stdin:
    exec(line)
    print(flush=True)
"""
NATIVE = dict.fromkeys(RUN, (0, 3))
QUIET = 0.3
"""Long enough for several looks at the file."""


@pytest.fixture
def writer(tmp_path):
    """Runs statements in another process, one at a time."""
    command = [sys.executable, "-c", WRITER, tmp_path / "r.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def run(statement):
            print(statement, file=process.stdin, flush=True)
            assert process.stdout.readline(), "the writer failed"

        def put(rows, names=RUN, room=0):
            for name in names:
                run(f"put({name!r}, {rows.start}, {RUN[name][rows].tolist()}, {room})")

        def kill():
            process.kill()
            process.wait()

        run.put, run.kill, run.path = put, kill, tmp_path / "r.h5"
        yield run
        process.kill()


class Follower:
    def __init__(self, path, settings):
        self.stop, self._rows = threading.Event(), queue.Queue()
        self.thread = threading.Thread(target=self._read, args=(path, make_config(input=settings)), daemon=True)
        self.thread.start()

    def _read(self, path, config):
        try:
            for item in readers.read(path, config, follow=self.stop):
                for row in item.cells if isinstance(item, Events) else item.counters["Z"].errors:
                    self._rows.put(row.tolist())
        except Exception as error:
            self._rows.put(error)

    def take(self, count):
        rows = []
        while len(rows) < count:
            if isinstance(row := self._rows.get(timeout=20), Exception):
                raise row
            rows.append(row)
        return rows

    def expect(self, rows):
        assert self.take(rows.stop - rows.start) == RUN["Z/errors"][rows].tolist()

    def expect_nothing(self):
        with pytest.raises(queue.Empty):
            self._rows.get(timeout=QUIET)

    def finish(self):
        self.stop.set()
        self.thread.join(20)
        return self.take(self._rows.qsize())


@contextmanager
def following(path, **settings):
    follower = Follower(path, settings)
    try:
        yield follower
    finally:
        follower.stop.set()


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 1000])
def test_a_row_is_taken_only_when_whole(writer, room):
    writer(f"create({NATIVE}); file.swmr_mode = True")
    with following(writer.path) as follower:
        writer.put(slice(0, 3), room=room)
        follower.expect(slice(0, 3))
        writer("[file[f'{b}/errors'].resize(max(6, len(file[f'{b}/errors'])), axis=0) for b in 'XZ']")
        writer.put(slice(3, 6), [name for name in RUN if name != "Z/errors"])
        follower.expect_nothing()
        writer.put(slice(3, 6), ["Z/errors"])
        follower.expect(slice(3, 6))
        writer.put(slice(6, 7), ["X/detections", "Z/detections"])
        assert follower.finish() == []


@pytest.mark.slow
def test_a_column_of_zeros_does_not_stall_a_wide_table(writer):
    frame = w.wide_frame().assign(**{"errors X vacuum": 0})
    writer(f"create({dict.fromkeys(frame, (0,))}); file.swmr_mode = True")
    with following(writer.path, names=w.WIDE_NAMES) as follower:
        for start in (0, 2):
            follower.expect_nothing()
            for name in frame:
                writer(f"put({name!r}, {start}, {frame[name][start : start + 2].tolist()})")
        follower.expect(slice(0, 2))
        writer("file.close()")
        assert follower.finish() == RUN["Z/errors"][2:4].tolist()


@pytest.mark.slow
def test_allocated_events_are_not_error_free_key(writer):
    writer("create(dict.fromkeys(['basis', 'intensity', 'error'], (100,))); file.swmr_mode = True")
    with following(writer.path, basis_codes={"X": 0, "Z": 1}) as follower:
        writer("put('basis', 0, [0, 0, 1]); put('intensity', 0, [0, 1, 2]); put('error', 0, [0, 0, 0])")
        follower.expect_nothing()
        writer("put('error', 0, [1, 0, 1])")
        assert follower.take(3) == [1, 2, 11]
        assert follower.finish() == []


@pytest.mark.slow
@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_a_follower_never_locks_the_writer_out(writer, libver):
    writer(f"create({NATIVE}, {libver!r})")
    writer.put(slice(0, 2))
    writer("file.close()")
    with following(writer.path) as follower:
        follower.expect(slice(0, 2))
        for start in (2, 4):
            writer(f"file = h5py.File(path, 'a', libver={libver!r})")
            writer.put(slice(start, start + 2))
            writer("file.close()")
            follower.expect(slice(start, start + 2))


def test_leakage_that_is_added_later_is_not_dropped(writer):
    with following(w.write_h5(writer.path, RUN)) as follower:
        follower.expect(slice(0, 12))
        writer("file = h5py.File(path, 'a'); file['leaked_bits'] = [9000] * 12; file.close()")
        with pytest.raises(InputError, match="leaked_bits was added"):
            follower.take(1)


def test_a_plain_read_takes_no_lock(writer):
    items = readers.read(w.write_h5(writer.path, RUN), make_config(input={"cumulative": False}))
    assert len(next(items)) == 12
    writer("h5py.File(path, 'a').close()")


@pytest.mark.slow
@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_a_locked_file_says_so(writer, libver):
    writer(f"create({NATIVE}, {libver!r})")
    writer.put(slice(0, 4))
    with pytest.raises(InputError, match=r"it is locked.*SWMR"):
        totals_of(writer.path)


def test_a_crashed_file_says_so(writer):
    writer(f"create({NATIVE})")
    writer.put(slice(0, 4))
    writer.kill()
    with pytest.raises(InputError, match=r"crashed.*h5clear"):
        totals_of(writer.path)


def test_a_killed_swmr_writers_whole_rows_are_read(writer, caplog):
    writer(f"create({NATIVE}); file.swmr_mode = True")
    writer.put(slice(0, 5), room=50)
    writer.put(slice(5, 7), ["X/detections"])
    writer.kill()
    assert totals_of(writer.path) == w.sums({name: values[:5] for name, values in RUN.items()})
    assert "last 2 rows are not counted" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["json", "table"])
def test_half_a_line_waits(tmp_path, kind):
    path = tmp_path / "r"
    text = w.write_records(path, RUN).read_text() if kind == "json" else w.long_frame().to_csv(index=False)
    lines = text.splitlines(keepends=True)
    first, second = (len("".join(lines[: n if kind == "json" else 1 + 6 * n])) for n in (3, 6))
    with path.open("w") as file, following(path) as follower:
        print(text[: first - 2], end="", file=file, flush=True)
        follower.expect(slice(0, 2))
        follower.expect_nothing()
        print(text[first - 2 : second + 9], end="", file=file, flush=True)
        follower.expect(slice(2, 6))
        assert follower.finish() == []


def test_a_rewritten_file_stops_the_run(tmp_path):
    with following(w.write_records(tmp_path / "r", RUN)) as follower:
        follower.expect(slice(0, 12))
        w.write_records(tmp_path / "r", w.arrays(20, seed=2))
        with pytest.raises(InputError, match="truncated or rewritten"):
            follower.take(1)


@pytest.mark.slow
def test_a_row_that_changes_once_read_stops_the_run(writer):
    writer(f"create({NATIVE}); file.swmr_mode = True")
    with following(writer.path) as follower:
        writer.put(slice(0, 2))
        follower.expect(slice(0, 2))
        writer("put('X/errors', 1, [[900, 100, 5]])")
        with pytest.raises(InputError, match="rows that were read have changed"):
            follower.take(1)


@pytest.mark.slow
def test_a_follower_waits_for_swmr_but_not_for_a_crashed_writer(writer):
    writer(f"create({NATIVE}); file.flush()")
    with following(writer.path) as follower:
        follower.expect_nothing()
        writer("file.swmr_mode = True")
        writer.put(slice(0, 2))
        follower.expect(slice(0, 2))
        writer("file.close(); file = h5py.File(path, 'a', libver='latest')")
        writer.kill()
        with pytest.raises(InputError, match="crashed"):
            follower.take(1)


def test_live_running_totals_stop_the_run(tmp_path):
    path = w.write_records(tmp_path / "r", {name: np.cumsum(values, axis=0) for name, values in RUN.items()})
    with pytest.raises(InputError, match="running totals"):
        next(FileRun([path], make_config(block={"sifted_bits": 100_000})).results(follow=threading.Event()))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["swmr", "stdin"])
def test_the_command_prints_blocks_as_they_close_and_stops_on_ctrl_c(tmp_path, writer, source):
    (tmp_path / "c").write_text(PROTOCOL_TOML + "[block]\nsifted_bits = 1000\n")
    writer(f"create({NATIVE}); file.swmr_mode = True")
    command = [
        *COMMAND,
        "process",
        writer.path if source == "swmr" else "-",
        "-c",
        tmp_path / "c",
        "--json",
        "--follow",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(60, process.kill)
        watchdog.start()
        for row, record in enumerate(make_records(12)[:3]):
            writer.put(slice(row, row + 1))
            print(json.dumps(record), file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["sifted_length"] == RUN["X/detections"][row].sum()
        process.send_signal(signal.SIGINT)
        assert process.wait() == 0
        watchdog.cancel()
