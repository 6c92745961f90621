import json

import pytest
import zmq

from qkdpost import ResultReader, process_file
from tests.amplify.blocks import edited
from tests.stream.running import loopback, wait_for
from tests.support import make_records, write_jsonl

pytestmark = pytest.mark.slow


def test_a_plain_push_sender_with_a_gap_and_a_restart(service, sockets):
    running = service(socket="pull")
    before, after = make_records(7), make_records(4, seed=2)
    push = sockets(zmq.PUSH, connect=running.endpoint)
    for record in [*before[:2], *before[4:], before[5], *after[:2], before[0], before[6], *after[2:]]:
        push.send_json(record)
    with ResultReader(running.config) as reader:
        result = reader.read(timeout=60)
    assert [(gap.first, gap.last) for gap in result.gaps] == [(2, 3)]
    assert [(span.first, span.last) for span in result.records] == [(0, 1), (4, 6), (0, 3)]
    assert result.sifted_length == sum(sum(r["X"]["detections"]) for r in before[:2] + before[4:] + after)
    assert any("missing" in warning for warning in result.warnings)
    assert running.totals.repeats == 3
    assert running.log.count("restarted acquisition") == 1


def test_a_restart_is_still_recognised_after_pruning(service, sockets, cli):
    running = service(socket="pull")
    push = sockets(zmq.PUSH, connect=running.endpoint)
    push_singly(running, push, make_records(25))
    assert "Pruned 9 records" in cli("journal", "-c", running.config_path, "--prune", 0).err
    for record in make_records(25, seed=2):
        push.send_json(record)
    wait_for(lambda: running.totals.records == 50)
    assert running.totals.rejects == 0


@pytest.mark.parametrize("framed", [True, False])
def test_a_plain_pub_sender_without_seq(service, sockets, tmp_path, framed):
    endpoint = loopback()
    publisher = sockets(zmq.PUB, bind=endpoint)
    running = service(socket="sub", connect=endpoint, topic="counts")
    wait_for(lambda: publisher.send(b"counts hello") or running.totals.rejects)  # until the subscription is in
    records = [{"X": record["X"], "Z": record["Z"]} for record in make_records(9)]
    for record in records:
        text = json.dumps(record).encode()
        publisher.send_multipart([b"other", text])
        for topic in (b"counts", b"counts_5s"):  # the subscription matches both
            publisher.send_multipart([topic, text] if framed else [topic + b" " + text])
    assert wait_for(lambda: running.results) == [
        edited(result, {"sifted_offset_exact": False})  # nothing shows what was published before it joined
        for result in process_file(write_jsonl(tmp_path / "a.jsonl", records), running.config)
    ]
    assert "Leaving out the topic 'counts_5s'" in running.log


def test_libzmq_never_reconnects_after_an_oversized_frame(sockets):
    endpoint = loopback()
    push, pull = sockets(zmq.PUSH, bind=endpoint), sockets(zmq.PULL, connect=endpoint, maxmsgsize=1000)
    push.send_multipart([b"x" * 900] * 3)
    assert len(pull.recv_multipart()) == 3  # the limit is on each frame
    push.send(b"x" * 2000)
    push.send(b"behind it")
    assert not pull.poll(1000)
    assert not push.poll(0, zmq.POLLOUT)


@pytest.mark.parametrize(("kind", "socket"), [(zmq.PUSH, "pull"), (zmq.PUB, "sub")])
def test_the_service_does_reconnect_after_an_oversized_frame(service, sockets, kind, socket):
    endpoint = loopback()
    acquisition = sockets(kind, bind=endpoint)
    running, records = service(socket=socket, connect=endpoint, max_message_bytes=4096), make_records(2)
    wait_for(lambda: acquisition.send_json(records[0]) or running.totals.records)
    acquisition.send(b"x" * 100_000)
    wait_for(lambda: "a frame over 16,384 bytes" in running.log)
    wait_for(lambda: acquisition.send_json(records[1]) or running.totals.records == 2)
    assert running.totals.rejects == 1


def test_an_acquisition_that_closes_and_reopens_is_no_reject(service, sockets):
    endpoint = loopback()
    running = service(socket="pull", connect=endpoint)
    for count, record in enumerate(make_records(2), 1):
        push = sockets(zmq.PUSH)
        wait_for(lambda push=push: bound(push, endpoint))
        push.send_json(record)
        wait_for(lambda count=count: running.totals.records == count)
        push.close()
    assert running.totals.rejects == 0


def bound(socket, endpoint):
    try:
        return socket.bind(endpoint)
    except zmq.ZMQError:
        return False


@pytest.mark.parametrize("socket", ["pull", "sub"])
@pytest.mark.parametrize("side", ["bind", "connect"])
def test_send_replays_into_them(service, cli, tmp_path, socket, side):
    running = service(socket=socket, **{side: loopback()})
    path = write_jsonl(tmp_path / "run.jsonl", make_records(9))
    assert cli("send", path, "--config", running.config_path).status == 0
    assert wait_for(lambda: running.results) == process_file(path, running.config)


def push_singly(running, push, records):
    for record in records:
        totals = running.totals
        push.send_json(record)
        wait_for(lambda totals=totals: running.totals != totals)


@pytest.mark.parametrize("pruned", [False, True])
def test_a_backfill_after_joining_late_counts_nothing_twice(service, sockets, cli, pruned):
    running, records = service(socket="pull"), make_records(36)
    push = sockets(zmq.PUSH, connect=running.endpoint)
    push_singly(running, push, records[2:30])
    if pruned:
        assert "Pruned 12 records" in cli("journal", "-c", running.config_path, "--prune", 0).err
    push_singly(running, push, records)
    assert running.totals.records == 36
    assert (running.totals.rejects, running.totals.gaps) == ((12, 12) if pruned else (0, 0))


def test_a_restart_whose_start_is_lost_is_recognised_at_the_next_page(service, sockets, cli):
    running = service(socket="pull", sifted_bits=10**9)
    push, before = sockets(zmq.PUSH, connect=running.endpoint), make_records(1100)
    push_singly(running, push, [before[:16], before[16:]])
    assert "Pruned 1,083 records" in cli("journal", "-c", running.config_path, "--prune", 0).err
    push_singly(running, push, make_records(10, seed=2, first_seq=1020))
    assert (running.totals.records, running.totals.rejects) == (1106, 4)
