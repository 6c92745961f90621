"""What a link refuses, and that its secret outlasts each refusal."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest
import zmq

from qkdpost import ConfigError, InputError
from qkdpost.link import new_secret
from qkdpost.link.keyring import SecretRunsLow
from qkdpost.link.messages import Envelope
from qkdpost.link.secret import STOCK, read_secret
from qkdpost.stream.curve import KeyPair, as_client
from qkdpost.support.errors import StreamError
from tests.link.lab import PROTOCOL, ROLES, Lab, with_tags
from tests.link.proxy import Proxy, passed_on

pytestmark = pytest.mark.slow


def keys_used(lab, role):
    with closing(sqlite3.connect(f"{lab.secret}.{role}")) as ring:
        return sum(STOCK.values()) - ring.execute("SELECT count(*) FROM keys").fetchone()[0]


def test_both_ends_name_each_difference_in_their_settings(lab):
    lab.measure(1)
    lab.settings["receiver"] |= {"protocol": PROTOCOL | {"intensities": [0.5, 0.1, 0.001]}, "security": {}}
    for error in lab.run():
        assert "[protocol] intensities is [0.5, 0.15, 0.001] at the sender and [0.5, 0.1, 0.001] at the" in str(error)
        assert "[security] eps_sec is 1e-06 at the sender and 1e-10" in str(error)
    assert [keys_used(lab, role) for role in ROLES] == [0, 0]


def test_blocks_without_key_stop_the_link_long_before_the_secret_is_gone(tmp_path):
    lab = Lab(tmp_path, link={"most_keyless_blocks": 3, "blocks_in_flight": 1})
    lab.measure(10, key_errors=0, test_errors=0.3)
    sender, receiver = lab.run()
    assert isinstance(receiver, SecretRunsLow)
    assert "The last 3 blocks gave no key" in str(sender)
    assert [keys_used(lab, role) for role in ROLES] == [3, 3]


def test_broken_connections_cannot_use_up_the_secret(lab, monkeypatch):
    monkeypatch.setattr("qkdpost.link.end._WASTED_KEYS", 2)
    lab.settings["receiver"]["link"]["most_keyless_blocks"] = 1
    lab.measure(10)
    with Proxy(lab, lambda envelope: [] if envelope.kind == "announce" else passed_on(envelope)):
        _, receiver = lab.run()
    assert isinstance(receiver, SecretRunsLow)
    assert receiver.args[0].startswith("The last 4 one-time keys gave no secret key")
    assert [keys_used(lab, role) for role in ROLES] == [0, 4]
    lab.settings["receiver"]["link"]["endpoint"] = lab.endpoint
    monkeypatch.undo()
    ours, _ = lab.run()
    assert ours.blocks["ready"] == len(lab.common_keys()) >= 5
    assert ours.sifted_bits < 6.1 * lab.settings["sender"]["block"]["sifted_bits"]


def test_strangers_get_no_answer_and_use_no_key(lab):
    lab.measure(1)
    server, answers = read_secret(lab.secret).sockets["sender"].public, []
    process = lab.start("sender")
    try:
        with zmq.Context() as context, context.socket(zmq.DEALER) as plain, context.socket(zmq.DEALER) as other_key:
            as_client(other_key, KeyPair(*zmq.curve_keypair()), server)
            for socket in (plain, other_key):
                socket.linger = 0
                socket.connect(lab.endpoint)
                socket.send(Envelope(role="receiver", meeting=b"x", seq=0, topic=0, kind="announce").encode())
            deadline = time.monotonic() + 60
            while "Refused a client" not in (lab.folder / "sender.log").read_text():
                assert time.monotonic() < deadline
                answers += zmq.select([plain, other_key], [], [], 0.05)[0]
            answers += zmq.select([plain, other_key], [], [], 0.3)[0]
        assert (answers, keys_used(lab, "sender")) == ([], 0)
        assert isinstance(lab.run_end("sender"), StreamError)  # it is already running
        assert lab.run_end("receiver").key_bits
        assert process.wait(30) == 0
    finally:
        process.kill()


def test_another_secret_is_named(lab, monkeypatch):
    monkeypatch.setattr("qkdpost.link.calling._PATIENCE_SECONDS", 0.3)
    lab.measure(1)
    new_secret(lab.folder / "other.secret")
    lab.settings["receiver"]["link"]["secret"] = "other.secret"
    _, receiver = lab.run()
    assert isinstance(receiver, ConfigError)
    assert "Check that both have the same other.secret" in str(receiver)


def test_a_secret_without_its_record_of_use_is_refused(lab):
    fresh = lab.secret.read_bytes()
    lab.measure(1)
    lab.run()
    shutil.copy(lab.secret, lab.folder / "moved.secret")
    lab.settings["sender"]["link"]["secret"] = "moved.secret"
    assert "must move with it" in str(lab.run_end("sender"))
    (lab.folder / "moved.secret").write_bytes(fresh)
    assert "They must not serve twice" in str(lab.run()[0])


def test_a_replaced_secret_cannot_come_back_and_frees_no_pulses(lab):
    old = lab.secret.read_bytes()
    lab.measure(1)
    first = lab.run()
    lab.secret.unlink()
    new_secret(lab.secret)
    assert lab.run() == first
    lab.secret.write_bytes(old)
    assert "used before, and then replaced" in str(lab.run_end("sender"))


def test_the_preamble_cannot_change_once_it_is_published(lab):
    with_tags(lab, 600_000)
    lab.run()
    for pulses in (100_000, 300_000):
        lab.settings["sender"]["sifting"]["preamble_pulses"] = pulses
        assert "was used with preamble_pulses = 200000" in str(lab.run_end("sender"))


def test_files_of_different_lengths_and_unknown_bytes_are_named(lab):
    lab.measure(0.1)
    with (path := lab.inputs["receiver"]["sifted"]).open("ab") as file:
        file.write(b"\x07")
    sender, receiver = lab.run()
    assert str(receiver) == f"{path}: has 2,401 detections, and the sender's file 2,400."
    assert str(sender) == "The receiver has stopped: its own output says why."
    with lab.inputs["sender"]["sifted"].open("ab") as file:
        file.write(b"\x00")
    assert f"{path}, detection 2,400: its byte is not" in str(lab.run()[1])


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data.replace(b"\n", b"\r\n"), lambda _: b""])
def test_a_damaged_secret_is_refused(lab, damage):
    lab.secret.write_bytes(damage(lab.secret.read_bytes()))
    assert "is not a link's secret, or is damaged" in str(lab.run_end("receiver"))


def test_a_new_secret_is_private_and_overwrites_nothing(lab, cli):
    assert lab.secret.stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="exists"):
        new_secret(lab.secret)
    assert cli("link", "--new-secret", lab.folder / "second").status == 0
    assert read_secret(lab.folder / "second").name != read_secret(lab.secret).name
    assert cli("link", "--role", "sender", "--config", lab.config("sender"), "--store", "a", "--tags", "t").status == 2
