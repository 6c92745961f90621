"""The journal when people move, copy, damage and read it."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
import zmq

from qkdpost.saved.journal import stored_results
from qkdpost.stream.journal import snapshot
from tests.stream.running import RunningService, wait_for
from tests.support import ROOT, make_records

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="open files cannot be moved elsewhere")]
RUN = make_records(100)


def stop(live):
    live.process.send_signal(signal.SIGTERM)
    assert live.process.wait(60) == 0


@pytest.mark.parametrize(
    "mishap",
    [
        lambda path: path.unlink(),
        lambda path: path.rename(path.with_name("moved")),
        lambda path: Path(f"{path}-wal").unlink(),
        lambda path: shutil.copy(path, path.with_name("copy")).replace(path),
    ],
)
def test_nothing_is_acknowledged_once_the_journal_has_gone(service, asker, sockets, mishap):
    live = service()
    asker(live)(RUN[:20])
    mishap(live.journal)
    dealer = sockets(zmq.DEALER, connect=live.endpoint, linger=0)
    dealer.send_json(RUN[20])
    assert live.process.wait(60) == 2
    assert not dealer.poll(0)
    assert "moved, replaced or deleted" in live.log
    for path in live.journal.parent.glob("moved"):
        assert snapshot(path)[1].records == 20


def test_a_copy_of_the_file_alone_has_every_acknowledged_record(service, asker, tmp_path):
    live = service()
    ask = asker(live)
    for record in RUN:
        ask(record)
    copy = shutil.copy(live.journal, tmp_path / "copy")
    assert snapshot(copy)[1].records == 100
    assert list(stored_results(copy)) == live.results
    assert [path.name for path in tmp_path.glob("copy*")] == ["copy"]


def test_a_backup_of_a_running_service_goes_on_where_it_was_taken(service, asker, cli, tmp_path):
    live = service()
    asker(live)(RUN[:50])
    assert cli("journal", "-c", live.config_path, "--backup", tmp_path / "backup").status == 0
    assert "already exists" in cli("journal", "-c", live.config_path, "--backup", live.journal).err
    asker(live)(RUN[50:])
    results = live.results
    stop(live)
    (tmp_path / "backup").replace(live.journal)
    assert live.totals.records == 50
    asker(live.start())(RUN)
    assert live.results == results


_AS_NOBODY = """
import os, sys
from qkdpost.cli import main
assert main(["results", "-c", sys.argv[1]]) == 0  # loads all that is needed while it may still be read
os.setgid(65534), os.setuid(65534)
sys.exit(main(["results", "-c", sys.argv[2], "--json"]))
"""


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="it takes root to become another user")
@pytest.mark.parametrize("mode", [0o755, 0o777])
@pytest.mark.exhaustive
def test_another_user_reads_results_and_leaves_nothing_behind(service, asker, mode):
    other = service()
    asker(other)(RUN[:20])
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(mode)
        shutil.copy(ROOT / "tests/stored/format-1/journal.db", folder / "link.sqlite")
        (folder / "link.sqlite").chmod(0o644)
        live = RunningService(folder)

        def read():
            before = set(folder.iterdir())
            command = [sys.executable, "-c", _AS_NOBODY, other.config_path, live.config_path]
            done = subprocess.run(command, capture_output=True, text=True, timeout=60)
            assert (done.returncode, set(folder.iterdir())) == (0, before), done.stderr
            return done.stdout.count('"secure_length"')

        try:
            assert read() == 1
            asker(live.start())(RUN[:20])
            blocks = len(live.results)
            assert read() == blocks > 1
            live.kill()
            assert read() == blocks
            stop(live.start())
            assert read() == blocks
        finally:
            live.kill()


def test_pruning_writes_through_the_running_service_or_under_its_lock(service, asker, cli):
    live = service()
    ask = asker(live)
    for record in RUN[:30]:
        ask(record)
    live.process.send_signal(signal.SIGSTOP)
    before = Path(f"{live.journal}-wal").read_bytes()
    command = [sys.executable, "-m", "qkdpost", "journal", "-c", live.config_path, "--prune", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as pruning:
        wait_for(Path(f"{live.journal}.prune").exists)
        assert Path(f"{live.journal}-wal").read_bytes() == before
        live.process.send_signal(signal.SIGCONT)
        assert "Pruned 14 records" in pruning.communicate(timeout=60)[1]
    for record in RUN[30:35]:
        ask(record)
    stop(live)
    assert "Pruned 5 records" in cli("journal", "-c", live.config_path, "--prune", 0).err


def overwrite_pages(path):
    with path.open("r+b") as file:
        file.seek(4096)
        file.write(b"\xa5" * 3 * 4096)


def spoil_state(path):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE state SET json = substr(json, 1, 20) WHERE name = 'block'")


@pytest.mark.parametrize("damage", [overwrite_pages, spoil_state, lambda path: os.truncate(path, 10_000)])
def test_a_damaged_journal_is_called_so_and_is_no_cause_to_restart(service, asker, cli, damage):
    live = service()
    asker(live)(RUN)
    stop(live)
    damage(live.journal)
    for command in ("serve", "journal"):
        outcome = cli(command, "-c", live.config_path)
        assert outcome.status == 2
        assert "the journal is damaged" in outcome.err
        assert "is safe" not in outcome.err
