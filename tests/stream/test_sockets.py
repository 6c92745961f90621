"""Paths that are taken, connections that are half open, and readers that are slow."""

import json
import os
import socket
import threading
import time
from contextlib import suppress

import pytest
import zmq

from qkdpost import ResultReader
from tests.stream.running import RunningService, wait_for
from tests.support import make_records

pytestmark = pytest.mark.slow


@pytest.mark.skipif(os.name != "posix", reason="ipc is for POSIX")
def test_binding_ipc_replaces_only_a_stale_socket(service, asker, cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ipc")
    live = service(bind=f"ipc://{folder}/s")
    (folder / "counts").write_text("data")
    for name, status, cause in (("s", 1, "it is in use"), ("counts", 2, "is no socket")):
        refusal = cli("serve", "-c", RunningService(folder, bind=f"ipc://{folder}/{name}").config_path)
        assert (refusal.status, cause in refusal.err) == (status, True)
    assert (folder / "counts").read_text() == "data"
    assert asker(live)(make_records(1))["acked"] == 0
    live.kill()
    assert (folder / "s").is_socket()
    assert asker(live.start())(make_records(1, seed=2, first_seq=1))["acked"] == 1


def test_an_interface_that_is_not_up_is_worth_a_restart(cli, tmp_path):
    config = RunningService(tmp_path, bind="tcp://qkdlink9:5555", allow_insecure=True).config_path
    outcome = cli("serve", "-c", config)
    assert (outcome.status, "once its interface is up" in outcome.err) == (1, True)


def test_a_fixed_routing_id_takes_over_from_its_old_connection(service, sockets):
    live = service()
    for record in make_records(2):  # the first socket stays open, as a half-open connection seems to
        dealer = sockets(zmq.DEALER, routing_id=b"alice", connect=live.endpoint)
        dealer.send_json(record)
        assert dealer.recv_json()["acked"] == record["seq"]


def test_unread_pages_are_limited_by_their_bytes(service, sockets, asker):
    live = service(sifted_bits=1)
    asker(live)(make_records(100))
    idle = sockets(zmq.DEALER, connect=live.endpoint, rcvhwm=1, rcvbuf=4096)
    for _ in range(1000):
        idle.send_json({"results_after": -1})
    idle.send_json(make_records(1, first_seq=100))
    wait_for(lambda: live.totals.records == 101)
    assert len(asker(live)({"results_after": -1})["results"]) == 100
    replies = [idle.recv() for _ in range(1001)]
    assert sum(map(len, replies)) < 20e6 < 100 * len(replies[0])
    assert json.loads(replies[-2])["retry"]


class SlowLine:
    """A relay on loopback that passes replies on at a fixed rate."""

    def __init__(self, endpoint, bytes_a_second):
        self._listener, self._rate = socket.create_server(("127.0.0.1", 0)), bytes_a_second
        self._service = ("127.0.0.1", int(endpoint.rpartition(":")[2]))
        self.endpoint, self.close = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}", self._listener.close
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                far = socket.create_connection(self._service)
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, target):
        with suppress(OSError), source:
            while data := source.recv(2500):
                time.sleep(len(data) / self._rate)
                target.sendall(data)


@pytest.mark.parametrize(("patience", "blocks"), [(5, 100), (0.1, 6)])
@pytest.mark.exhaustive
def test_a_reader_gets_through_on_a_slow_line(service, asker, monkeypatch, patience, blocks):
    """At 25 kB/s a full page takes longer than the reader's patience. In the second case, even two results do."""
    monkeypatch.setattr("qkdpost.stream.reader.PATIENCE", patience)
    live = service(sifted_bits=1)
    asker(live)(make_records(blocks))
    line = SlowLine(live.endpoint, 25_000)
    with ResultReader(line.endpoint) as reader:
        assert [reader.read(timeout=60) for _ in range(min(blocks, 20))] == live.results[:20]
    line.close()
