import os
import shutil
import sys

import pytest
import zmq
from zmq.auth import load_certificate

from qkdpost import ResultReader, Sender, StreamError
from qkdpost.stream import curve
from qkdpost.stream.endpoints import is_local
from tests.stream.running import loopback, wait_for
from tests.support import PROTOCOL_TOML, make_records, write_jsonl

SECURED = {"secret_key": "server.key_secret", "authorized_keys": "clients"}


@pytest.fixture
def keys(cli, tmp_path):
    """Certificates in tmp_path, with `listed` in clients/. Returns socket options for a client of `server`."""
    assert cli("keygen", *(tmp_path / name for name in ("server", "listed", "stranger"))).status == 0
    (tmp_path / "clients").mkdir()
    shutil.copy(tmp_path / "listed.key", tmp_path / "clients")

    def options(name, server="server"):
        public, secret = load_certificate(tmp_path / f"{name}.key_secret")
        server_key = load_certificate(tmp_path / f"{server}.key")[0]
        return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server_key}

    return options


def test_keygen_keeps_secrets_private_and_overwrites_nothing(keys, cli, tmp_path):
    secret = tmp_path / "server.key_secret"
    contents = secret.read_bytes()
    assert os.name != "posix" or secret.stat().st_mode & 0o777 == 0o600
    assert load_certificate(tmp_path / "server.key") == (load_certificate(secret)[0], None)
    (tmp_path / "server.key").unlink()
    assert cli("keygen", tmp_path / "server").status == 2
    assert secret.read_bytes() == contents
    assert not (tmp_path / "server.key").exists()


@pytest.mark.slow
def test_only_listed_keys_get_in(keys, service, cli, tmp_path):
    running, records = service(**SECURED), make_records(9)
    own = {"secret_key": tmp_path / "stranger.key_secret", "server_key": tmp_path / "server.key"}
    for given, cause in [
        (own, "authorized_keys"),
        ({}, "needs CURVE keys"),
        ({"secret_key": tmp_path / "listed.key_secret", "server_key": tmp_path / "stranger.key"}, "check server_key"),
    ]:
        sender = Sender(running.endpoint, timeout=2, **given)
        sender.send(records[0])  # libzmq takes it all the same
        with pytest.raises(StreamError, match=cause):
            sender.close()
    assert running.totals.records == 0
    assert keys("stranger")["curve_publickey"].decode() in running.log

    path = write_jsonl(tmp_path / "run.jsonl", records)
    assert cli("send", path, "-c", running.config_path, "--secret-key", tmp_path / "listed.key_secret").status == 0
    shutil.copy(tmp_path / "stranger.key", tmp_path / "clients")  # takes effect without a restart
    with ResultReader(running.endpoint, **own) as reader:
        assert reader.read(timeout=60).status == "key"


@pytest.mark.slow
def test_pull_and_publish_are_guarded_too(keys, service, sockets):
    running, records = service(socket="pull", publish=loopback(), **SECURED), make_records(2)
    outlet = running.config.stream.publish
    outsiders = [sockets(zmq.SUB, connect=outlet, **options) for options in ({}, keys("stranger"))]
    pushers = [sockets(zmq.PUSH, connect=running.endpoint, **options) for options in ({}, keys("stranger"))]
    for outsider, pusher in zip(outsiders, pushers, strict=True):
        outsider.subscribe(b"")
        if pusher.poll(0, zmq.POLLOUT):
            pusher.send_json(records[0])
    wait_for(lambda: running.log.count("Refused a client") >= 2)
    insider = sockets(zmq.SUB, connect=outlet, **keys("listed"))
    insider.subscribe(b"")
    sockets(zmq.PUSH, connect=running.endpoint, **keys("listed")).send_json(records[1])
    while b'"records": 1' not in insider.recv_multipart()[1]:
        pass
    assert not any(outsider.poll(100) for outsider in outsiders)
    assert running.totals.records == 1


@pytest.mark.slow
def test_connecting_to_an_acquisition_with_curve(keys, service, sockets):
    endpoint, own = loopback(), keys("listed")
    push = sockets(zmq.PUSH, bind=endpoint, curve_server=True, curve_secretkey=own["curve_secretkey"])
    running = service(socket="pull", connect=endpoint, secret_key="server.key_secret", server_key="listed.key")
    push.send_json(make_records(1)[0])
    assert wait_for(lambda: running.totals.records) == 1


@pytest.mark.slow
@pytest.mark.parametrize("enforced", [False, True])
def test_without_a_zap_handler_only_the_enforced_domain_keeps_strangers_out(keys, sockets, tmp_path, enforced):
    endpoint, pull = loopback(), sockets(zmq.PULL)
    own = curve.key_pair(tmp_path / "server.key_secret")
    if enforced:
        curve.as_server(pull, own)
    else:
        pull.curve_server, pull.curve_secretkey = True, own.secret
    pull.bind(endpoint)
    sockets(zmq.PUSH, connect=endpoint, **keys("stranger")).send(b"counts")
    assert bool(pull.poll(1500 if enforced else 30_000)) != enforced


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ('bind = "tcp://*:5555"', "allow_insecure = true"),
        ('publish = "tcp://0.0.0.0:5556"', "allow_insecure = true"),
        ('secret_key = "server.key_secret"', "needs authorized_keys"),
        ('secret_key = "server.key"\nauthorized_keys = "clients"', "holds no valid secret key"),
        ('secret_key = "server.key_secret"\nauthorized_keys = "nowhere"', "must be a folder"),
        ('bind = "127.0.0.1:5555"', "not an endpoint"),
    ],
)
def test_unsafe_or_broken_settings_are_refused_before_any_socket_opens(keys, cli, tmp_path, stream, cause):
    (tmp_path / "bad.toml").write_text(f"{PROTOCOL_TOML}[stream]\n{stream}\n")
    outcome = cli("serve", "-c", tmp_path / "bad.toml")
    assert outcome.status == 2
    assert cause in outcome.err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_the_opt_out_permits_an_endpoint_that_is_not_known_to_be_loopback(service):
    endpoint = loopback()
    running = service(bind=endpoint.replace("127.0.0.1", "lo"), allow_insecure=True)
    assert not is_local(running.endpoint)
    with Sender(endpoint) as sender:
        sender.send_many(make_records(2))
    assert running.totals.records == 2


def test_what_counts_as_loopback():
    assert all(map(is_local, ["tcp://127.0.0.2:1", "tcp://localhost:1", "tcp://[::1]:1", "ipc://link"]))
    beyond = ["tcp://*:1", "tcp://[::]:1", "tcp://eth0:1", "tcp://127.0.0.1.example:1", "tcp://192.0.2.1:1"]
    assert not any(map(is_local, beyond))
