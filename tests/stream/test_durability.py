import os
import random
import signal
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count, islice
from threading import Event

import pytest

from qkdpost import ResultReader, Sender, StreamError, process_file
from tests.stream.running import wait_for
from tests.support import COMMAND, make_records, write_jsonl

pytestmark = pytest.mark.slow

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def test_twenty_kills_lose_and_double_nothing(service, tmp_path):
    running, rng, killing = service(), random.Random(20), Event()
    supply, sent = (r for n in count() for r in make_records(997, pulses=2_000_000, seed=n, first_seq=997 * n)), []
    killing.set()

    def acquire():
        with Sender(running.endpoint, window=200, timeout=120) as sender:
            for record in supply:
                sender.send(record)
                sent.append(record)
                if not killing.is_set():
                    return

    def consume():
        with ResultReader(running.endpoint) as reader:
            taken = []
            while not acquisition.done() or len(taken) < len(running.results):
                taken += filter(None, [reader.read(timeout=0.1)])
            return taken

    with ThreadPoolExecutor() as pool:
        acquisition = pool.submit(acquire)
        consumer = pool.submit(consume)
        try:
            for _ in range(20):
                counted = running.totals.records
                wait_for(lambda counted=counted: running.totals.records > counted)
                time.sleep(rng.uniform(0, 0.03))
                assert not acquisition.done()
                running.kill()
                running.start()
        finally:
            killing.clear()
        acquisition.result()
        taken = consumer.result()

    expected = process_file(write_jsonl(tmp_path / "run.jsonl", sent), running.config)
    assert len(expected) > 3
    assert running.results == taken == expected
    assert running.totals.records == len(sent)


@posix_only
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_and_a_restart_goes_on(service, asker, tmp_path, number):
    running, records = service(), make_records(9)
    asker(running)(records[:5])
    running.process.send_signal(number)
    assert running.process.wait(60) == 0
    assert "Stopped. The journal keeps block 0" in running.log
    asker(running.start())(records[3:])
    assert running.results == process_file(write_jsonl(tmp_path / "run.jsonl", records), running.config) != []


@posix_only
def test_a_full_disk_stops_the_acknowledgements(service, tmp_path):
    import resource

    running, records = service(sifted_bits=100_000), make_records(600)
    running.kill()
    running.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000)))
    sender = Sender(running.endpoint, window=10, timeout=2)
    with pytest.raises(StreamError, match="no reply"), sender:
        sender.send_many(records)
    assert running.process.wait(60) == 1
    assert "Is the disk full?" in running.log
    assert "Traceback" not in running.log
    assert 0 < sender.acknowledged <= running.totals.records < len(records)
    with Sender(running.start().endpoint) as again:
        again.send_many(records[sender.acknowledged :])
    assert running.results == process_file(write_jsonl(tmp_path / "run.jsonl", records), running.config)


def test_a_second_service_on_the_journal_is_refused(service, asker):
    running = service()
    second = subprocess.run([*COMMAND, "serve", "-c", running.config_path], capture_output=True, text=True, timeout=60)
    assert second.returncode == 2
    assert "already in use by another qkdpost service" in second.stderr
    assert asker(running)(make_records(1)[0])["acked"] == 0


def test_changed_settings_are_refused_and_the_way_out_works(service, asker, cli):
    running, records = service(), make_records(8)
    asker(running)(records)
    assert "already in use" in cli("journal", "-c", running.config_path, "--flush").err
    running.kill()
    running.config_path.write_text(running.config_path.read_text() + '[security]\nbound = "kl"\n')
    refusal = cli("serve", "-c", running.config_path)
    assert refusal.status == 2
    assert '[security] bound was "mcdiarmid" and is now "kl"' in refusal.err
    assert "qkdpost journal --flush" in refusal.err
    assert cli("journal", "-c", running.config_path, "--flush").status == 0
    (result,) = running.results
    assert result.sifted_length == sum(sum(record["X"]["detections"]) for record in records)
    assert result.settings.security.bound == "mcdiarmid"


def test_pruning_keeps_results_and_still_counts_nothing_twice(service, asker, cli):
    running, records = service(), make_records(60)
    ask = asker(running)
    for record in records[:50]:
        ask(record)
    results = running.results
    assert "Pruned 0 records" in cli("journal", "-c", running.config_path, "--prune", 1).err
    assert "Pruned 34 records" in cli("journal", "-c", running.config_path, "--prune", 0).err
    assert running.results == results
    assert "was pruned" in ask(records[30])["error"]
    assert ask(records[3])["acked"] == 3
    assert ask(records[50:])["acked"] == 59
    assert "records counted 60" in " ".join(cli("journal", "-c", running.config_path).out.split())


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        ("CREATE TABLE notes (text)", "another program's"),
        ("PRAGMA application_id = 1363887184; PRAGMA user_version = 4", "journal format 4"),
        (None, "not a database"),
    ],
)
def test_other_files_are_not_taken_for_a_journal(service, cli, statements, cause):
    running = service()
    running.kill()
    for path in running.journal.parent.glob("link.sqlite*"):
        path.unlink()
    if statements:
        with closing(sqlite3.connect(running.journal)) as database:
            database.executescript(statements)
    else:
        running.journal.write_text("a lab notebook\n" * 100)
    contents = running.journal.read_bytes()
    for command in ("serve", "results"):
        outcome = cli(command, "-c", running.config_path)
        assert outcome.status == 2
        assert cause in outcome.err
    assert running.journal.read_bytes() == contents


def test_a_late_consumer_resumes_across_both_restarts(service, asker):
    running, records = service(sifted_bits=100_000), make_records(12)
    asker(running)(records[:8])
    with ResultReader(running.endpoint) as reader:
        taken = list(islice(reader, 2))
    with ResultReader(running.endpoint, after=taken[-1].block) as reader:
        taken += islice(reader, 2)
        running.kill()
        assert reader.read(timeout=0.3) is None
        asker(running.start())(records[8:])
        taken += islice(reader, 2)
        assert reader.read(timeout=0.2) is None
        assert taken == running.results
        assert [result.block for result in taken] == list(range(6))


def test_a_reader_that_has_read_nothing_yet_still_notices_a_new_journal(service, asker):
    running = service(sifted_bits=100_000)
    asker(running)(make_records(4))
    with ResultReader(running.config.stream.journal, after=1) as reader:
        assert reader.read(timeout=0) is None
        running.kill()
        for path in running.journal.parent.glob("link.sqlite*"):
            path.unlink()
        asker(running.start())(make_records(10, seed=2))
        with pytest.raises(StreamError, match="another journal"):
            reader.read(timeout=60)


@posix_only
def test_closed_outputs_do_not_stop_it(service, asker):
    running = service()
    running.kill()
    command = [*COMMAND, "serve", "-c", running.config_path]
    running.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    running.process.stdout.close()
    running.process.stderr.close()
    ask, records = asker(running), make_records(19)
    assert "error" in ask(b"junk")
    assert [ask(part)["acked"] for part in (records[:9], records[9:18], records[18:])] == [8, 17, 18]
