"""Processes that die at any moment, and processes that race."""

import itertools
import os
import random
import shutil
import signal
import subprocess
import time
from collections import defaultdict
from functools import partial

import numpy as np
import pytest

from qkdpost import Sender
from qkdpost.amplify import KeyStore, export_keys
from qkdpost.keystore.database import Database
from qkdpost.keystore.messages import Ticket
from tests.amplify.blocks import results_of
from tests.amplify.link import Link, of_kind, run_of
from tests.stream.running import wait_for
from tests.support import COMMAND, make_records

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def forked(work, die_at=None):
    """Start `work` in a child, which kills itself just before its `die_at`-th commit or change to a file."""
    if child := os.fork():
        return child
    try:
        steps = itertools.count()

        def mortal(function, counts=lambda *_: True):
            def call(*arguments, **options):
                if counts(*arguments) and next(steps) == die_at:
                    os.kill(os.getpid(), signal.SIGKILL)
                return function(*arguments, **options)

            return call

        for name in ("fsync", "rename", "replace", "unlink", "mkdir"):
            setattr(os, name, mortal(getattr(os, name)))
        Database.run = mortal(Database.run, lambda _, statement, *__: statement == "COMMIT")
        work()
        os._exit(0)
    finally:
        os._exit(1)


def survived(child):
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status == 0


def tickets_in(folder):
    """Drafts too, since anyone might read them."""
    return {path.read_bytes() for path in folder.glob("*.ticket.*")}


@pytest.mark.parametrize("stage", range(4), ids=["make", "match", "settle", "export"])
def test_a_kill_at_each_step_loses_nothing_and_repeats_nothing(tmp_path, stage):
    for step in itertools.count():
        link, taken = Link(tmp_path / "link", run_of(1)), []
        output = link.folder / "exported"
        stages = [link.make, link.match, link.make, lambda link=link, to=output: export_keys(link.folder / "alice", to)]
        for earlier in stages[:stage]:
            earlier()
        if survived(forked(stages[stage], die_at=step)):
            break
        published = tickets_in(link.tickets)
        if stage < 2:
            assert not list(link.folder.glob("alice/ready/*"))
        for path in link.folder.glob("bob/ready/*"):  # a consumer takes what it finds
            taken.append(path.read_bytes())
            path.unlink()
        link.exchange()
        export_keys(link.folder / "alice", link.folder / "exported-later")

        assert published <= tickets_in(link.tickets) == {link.file(0).read_bytes()}
        (key,) = [*taken, *link.keys("bob").values()]
        assert [path.read_bytes() for path in link.folder.glob("*exported*")] == [key[: link.ticket(0).bits // 8]]
        assert not [*link.folder.glob("*/held/*"), *link.folder.glob("alice/ready/*"), *link.tickets.glob(".*")]
        shutil.rmtree(link.folder)
    assert step >= 8


def test_processes_at_once_make_one_key_for_each_block(tmp_path):
    link = Link(tmp_path, run_of(8))

    def calmly(work):
        assert not of_kind(work(), "refused")

    for work in (link.make, link.match, link.make):
        assert all(survived(child) for child in [forked(partial(calmly, work)) for _ in range(3)])
    assert (link.agreed(), len(tickets_in(link.tickets))) == (list(range(8)), 8)
    exports = [lambda n=n: export_keys(tmp_path / "alice", tmp_path / f"out{n}", format="hex") for n in range(3)]
    assert all(survived(child) for child in [forked(export) for export in exports])
    export_keys(tmp_path / "bob", tmp_path / "all", format="hex")
    lines = [line for path in tmp_path.glob("out*") for line in path.read_text().splitlines()]
    assert sorted(lines) == sorted((tmp_path / "all").read_text().splitlines())


def test_two_configs_at_once_do_not_both_use_the_bits(link):
    works = [link.make, lambda: link.make(run_of(eps_sec=1e-9))]
    assert all(survived(child) for child in [forked(work) for work in works])
    assert sorted(entry.block for entry in link.entries("alice")) == [0, 1, 2]


BLOCKS, FLIPPED, DISCARDED, FRAME = 50, 17, 31, (19_440, 21_383)


@pytest.mark.exhaustive
def test_fifty_live_blocks_with_random_kills(service, tmp_path):
    running, records, chance = service(sifted_bits=430_000), make_records(8 * BLOCKS), random.Random(15)
    link = Link(tmp_path, results_of(records))
    received = link.bits.copy()
    received[link.results[FLIPPED].sifted_offset + 12_345] ^= 1
    received[link.results[DISCARDED].sifted_offset :][FRAME[0] : FRAME[1] + 1] ^= 1
    leakage, log = tmp_path / "leakage.csv", tmp_path / "keys.log"
    leakage.write_text("block,leaked_bits,discarded\n")
    for party in ("alice", "bob"):
        link.write_raw(party, link.bits[:0])
    commands = {
        "alice": ["make", "--result", running.journal, "--leakage", leakage],
        "bob": ["match", "--config", running.config_path],
    }

    def start(party):
        with log.open("a") as file:
            command = [*COMMAND, "keys", *commands[party], *link.options(party), "--follow"]
            return subprocess.Popen(command, stdout=file, stderr=file)

    seen = defaultdict(set)

    def watch():
        """Note every tag, seed and key that ever shows."""
        for path in link.tickets.glob("*.ticket.json"):
            if path not in seen["files"]:
                seen["files"].add(path)
                ticket = Ticket.decode(path.read_bytes(), path)[0]
                seen["ticket", ticket.block].add((ticket.tag, ticket.tag_seed, ticket.seed))
        for path in tmp_path.glob("*/ready/*"):
            seen["key", int(path.name.split("-")[1])].add(path.read_bytes())
        assert all(process.poll() is None for process in processes.values()), log.read_text()

    def kill_at_work(party):
        """Wait until the party touches its store, and kill it some milliseconds into that work."""
        path = tmp_path / party / "store.db"
        before, deadline = path.exists() and path.stat().st_mtime_ns, time.monotonic() + 3
        wait_for(lambda: (path.exists() and path.stat().st_mtime_ns != before) or time.monotonic() > deadline)
        time.sleep(chance.uniform(0, 0.04))
        processes[party].kill()
        assert processes[party].wait() == -signal.SIGKILL, log.read_text()
        processes[party] = start(party)

    def settled(party):
        watch()
        if not (tmp_path / party / "ready").exists():
            return False
        with KeyStore(tmp_path / party) as store:
            return sum(entry.status != "pending" for entry in store.entries()) == BLOCKS

    processes, written = {party: start(party) for party in commands}, 0
    try:
        with Sender(running.endpoint) as acquisition:
            for first in range(0, BLOCKS, 5):
                acquisition.send_many(records[8 * first : 8 * first + 40])
                acquisition.flush()
                with leakage.open("a") as file:
                    for block in range(first, first + 5):
                        print(block, 48_000 + block, "{}-{}".format(*FRAME) * (block == DISCARDED), sep=",", file=file)
                last = link.results[first + 4]
                end = -(-(last.sifted_offset + last.sifted_length) // 8) * 8
                for party, bits in (("alice", link.bits), ("bob", received)):
                    with link.places(party)["raw"].open("ab") as file:
                        file.write(np.packbits(bits[written:end]).tobytes())
                written = end
                for party in commands:
                    kill_at_work(party)
                watch()
        wait_for(lambda: time.sleep(0.2) or (settled("alice") and settled("bob")), 120)
        watch()
    finally:
        for process in processes.values():
            process.kill()
            process.wait()

    good = [block for block in range(BLOCKS) if block != FLIPPED]
    assert link.agreed() == good
    assert all(seen["key", block] == {key} for block, key in link.keys("alice").items())
    assert not seen["key", FLIPPED]
    assert all(len(seen["ticket", block]) == 1 for block in range(BLOCKS))
    for party in commands:
        entries = {entry.block: entry for entry in link.entries(party)}
        assert [entries[block].id for block in range(BLOCKS)] == [result.id for result in running.results]
        assert entries[FLIPPED].status == "failed"
        assert link.totals(party).leaked_bits == sum(48_000 + block for block in good) + 1944
    assert "Traceback" not in log.read_text()


def test_following_stops_cleanly_on_a_signal(link):
    command = [*COMMAND, "keys", "make", "--result", link.result_file, *link.options("alice"), "--follow"]
    lines = link.result_file.read_text().splitlines(keepends=True)
    link.result_file.write_text(lines[0] + lines[1][:99])
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "Block 0: ticket written" in process.stdout.readline()
            link.result_file.write_text("".join(lines))
            wait_for(lambda: len(list(link.tickets.glob("*.json"))) == 3)
        finally:
            process.terminate()
        out, err = process.communicate(timeout=30)
    assert (process.returncode, "3 blocks pending" in out, "No receipt yet for blocks 0-2" in err) == (0, True, True)
