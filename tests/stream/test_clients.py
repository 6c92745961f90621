import json
import os
import signal
import subprocess

import pytest
import zmq

from qkdpost import InputError, Sender, StreamError, process_file
from qkdpost.stream.connection import Address, Connection
from tests.stream.running import loopback, wait_for
from tests.support import COMMAND, make_records, write_jsonl

pytestmark = pytest.mark.slow


def bare(records):
    return [{"X": record["X"], "Z": record["Z"]} for record in records]


def test_each_sender_is_a_new_source_and_numbers_its_records(service):
    running, sources = service(), []
    for seed in (1, 2):
        with Sender(running.config) as sender:
            assert [sender.send(record) for record in bare(make_records(5, seed=seed))] == list(range(5))
        sources.append(sender.source)
    (result,) = running.results
    assert [(span.source, span.first, span.last) for span in result.records] == [(sources[0], 0, 4), (sources[1], 0, 3)]


def test_records_sent_before_the_service_starts_arrive(service):
    endpoint = loopback()
    with Sender(endpoint) as sender:
        sender.send_many(make_records(4))
        running = service(bind=endpoint)
    assert running.totals.records == sender.acknowledged == 4


def test_a_full_window_waits_and_close_raises_without_losing_records():
    sender, records = Sender(loopback(), window=3, timeout=0.3), bare(make_records(4))
    for record in records[:3]:
        sender.send(record)
    with pytest.raises(StreamError, match="is `qkdpost serve` running"):
        sender.send(records[3])
    with pytest.raises(StreamError, match="Records unacknowledged: 3"):
        sender.close()
    assert [(record.source, record.seq) for record in sender.unacknowledged] == [(sender.source, n) for n in range(3)]
    with pytest.raises(StreamError, match="closed"):
        sender.send(records[3])


def test_a_reply_for_another_record_makes_it_send_everything_again(sockets):
    endpoint = loopback()
    router = sockets(zmq.ROUTER, bind=endpoint)
    sender = Sender(endpoint, timeout=1)
    for record in make_records(2):
        sender.send(record)
    first = [router.recv_multipart() for _ in range(2)]
    router.send_multipart([first[1][0], b'{"source": "run", "acked": 1}'])
    with pytest.raises(StreamError, match="unacknowledged: 2"):
        sender.close()
    assert [router.recv_multipart()[1] for _ in range(2)] == [frames[1] for frames in first]


def test_a_refusal_is_raised_and_the_sender_goes_on(service):
    running = service()
    with Sender(running.endpoint) as sender:
        with pytest.raises(InputError, match="is negative"):
            sender.send(make_records(1)[0] | {"leaked_bits": -1})
        sender.send(make_records(1)[0])
        sender.send(make_records(1, seed=2)[0])
        with pytest.raises(StreamError, match=r"refused seq 0: .* new source"):
            sender.flush()
        sender.send(make_records(2)[1])
    assert running.totals.records == 2


def test_send_and_results_commands(service, cli, tmp_path):
    running = service()
    first = write_jsonl(tmp_path / "first.jsonl", bare(make_records(10)))
    grown = write_jsonl(tmp_path / "grown.jsonl", bare(make_records(10) + make_records(3, seed=3)))
    other = write_jsonl(tmp_path / "other.jsonl", bare(make_records(10, seed=2)))
    assert "No results yet" in cli("results", "-c", running.config_path).err
    for path in (first, first, grown, other):
        assert cli("send", path, "-c", running.config_path).status == 0
    running.kill()
    expected = [result.secure_length for result in process_file([grown, other], running.config)]
    printed = cli("results", "-c", running.config_path, "--json").out.splitlines()
    assert [json.loads(line)["secure_length"] for line in printed] == expected
    table = cli("results", "-c", running.config_path, "--after", 0).out
    assert f"{expected[1]:,}" in table
    assert f"{expected[0]:,}" not in table


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_results_follow(service, asker, tmp_path):
    running, output = service(), tmp_path / "followed.jsonl"
    with output.open("w") as file:
        follower = subprocess.Popen([*COMMAND, "results", "-c", running.config_path, "--json", "--follow"], stdout=file)
    try:
        ask, records = asker(running), make_records(18)
        for blocks in (1, 2):
            ask(records[: 9 * blocks])
            wait_for(lambda blocks=blocks: output.read_text().count("\n") == blocks)
        follower.send_signal(signal.SIGINT)
        assert follower.wait(60) == 0
    finally:
        follower.kill()
    assert [json.loads(line)["id"] for line in output.read_text().splitlines()] == [r.id for r in running.results]


def test_send_knows_unnamed_records_that_arrived_live_and_stops_at_a_clash(service, asker, cli, tmp_path):
    running, records = service(), make_records(20, source=None)
    asker(running)(records[:15])
    assert cli("send", write_jsonl(tmp_path / "log.jsonl", records[5:]), "-c", running.config_path).status == 0
    other = write_jsonl(tmp_path / "other.jsonl", make_records(900, source=None, seed=2))
    refusal = cli("send", other, "-c", running.config_path)
    assert (refusal.status, running.totals.records) == (2, 20)
    assert "--source" in refusal.err
    assert cli("send", other, "-c", running.config_path, "--source", "other").status == 0
    assert running.totals.records == 920


def test_a_refused_array_gives_back_its_records(service):
    with Sender(service().endpoint) as sender:
        sender.send(make_records(1, first_seq=3, seed=2)[0])
        sender.send_many(make_records(5))
        with pytest.raises(StreamError) as refusal:
            sender.flush()
    assert [record.seq for record in refusal.value.records] == [0, 1, 2, 3, 4]


def test_a_reply_that_vanishes_with_its_connection_does_not_block(sockets):
    """libzmq discards unread replies when a connection ends, even one that a poll has just reported."""
    endpoint = loopback()
    router = sockets(zmq.ROUTER, bind=endpoint)
    connection = Connection(Address(endpoint, None))
    connection.send(b"{}")
    router.send_multipart([router.recv_multipart()[0], b"{}"])
    poll = connection._poller.poll

    def poll_then_lose_the_service(timeout):
        connection._poller.poll, ready = poll, []
        while connection._socket not in dict(ready):
            ready = poll(30_000)
            if connection._monitor in dict(ready):
                connection._monitor.recv_multipart()
        router.close(0)
        wait_for(lambda: not connection._socket.poll(0))
        return [(connection._socket, zmq.POLLIN)]

    connection._poller.poll = poll_then_lose_the_service
    connection._socket.rcvtimeo = 10_000  # so that blocking fails the test, and does not hang it
    assert connection.receive(30) is None
    assert connection.broken
    connection.close()
