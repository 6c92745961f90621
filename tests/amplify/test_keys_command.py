import base64
import os
import subprocess
import uuid

import pytest

from qkdpost.amplify import take_keys
from tests.amplify.link import Link, json_lines, run_of
from tests.support import COMMAND, PROTOCOL_TOML

pytestmark = pytest.mark.slow


@pytest.fixture
def make(cli, link):
    return lambda *more: cli("keys", "make", "--result", link.result_file, *link.options("alice"), *more)


@pytest.fixture
def match(cli, link):
    return lambda *more: cli("keys", "match", *link.options("bob"), *more)


@pytest.fixture
def export(cli, link):
    return lambda party, name, *more: cli(
        "keys", "export", "--store", link.folder / party, "-o", link.folder / name, *more
    )


def test_an_exchange_says_what_happened_and_shows_no_key(cli, link, make, match):
    wrong = link.bits.copy()
    wrong[0] ^= 1
    link.write_raw("bob", wrong)
    config = link.folder / "link.toml"
    config.write_text(PROTOCOL_TOML)
    runs = [make(), match("--config", config, "--result", link.result_file), make("--json"), make(), match()]
    assert [run.status for run in runs] == [0, 1, 1, 0, 0]
    assert "No receipt yet for blocks 0-2" in runs[0].err
    assert "Block 0 has failed: The tags differ" in runs[1].err
    assert [(event["kind"], event["block"]) for event in json_lines(runs[2].out)] == [
        ("failed", 0),
        ("ready", 1),
        ("ready", 2),
    ]

    runs += [
        cli("keys", "list", "--store", link.folder / "alice", *more)
        for more in ([], ["--json"], ["--json", "--totals"])
    ]
    total = link.results[1].secure_length + link.results[2].secure_length
    assert f"Key made: {total:,} bits" in runs[-3].out
    assert "96,000 leaked" in runs[-3].out
    assert "3e-10 for secrecy" in runs[-3].out
    assert [[row[name] for name in ("block", "id", "status", "bits", "path")] for row in json_lines(runs[-2].out)][
        :2
    ] == [
        [0, link.results[0].id, "failed", 0, None],
        [1, link.results[1].id, "ready", link.results[1].secure_length, str(link.entries("alice")[1].path)],
    ]
    assert json_lines(runs[-1].out)[0]["key_bits"] == total

    public = "".join(run.out + run.err for run in runs).encode() + b"".join(
        p.read_bytes() for p in link.tickets.iterdir()
    )
    for secret in (*link.keys("alice").values(), (link.folder / "alice.raw").read_bytes()):
        for form in (secret[:9], secret[:9].hex().encode(), base64.urlsafe_b64encode(secret[:9])):
            assert form not in public


def test_blocks_that_wait_for_the_same_thing_share_a_line(link, make):
    Link(link.folder, run_of(leaked=None))
    outcome = make()
    assert outcome.status == 2
    assert outcome.err.count("only an estimate") == 1
    assert "also holds up blocks 1-2" in outcome.err


def test_wrong_names_are_refused(cli, link, match):
    outcome = cli("keys", "make", "--result", link.folder / "alice.raw", *link.options("alice"))
    assert (outcome.status, "neither a result file nor a journal" in outcome.err) == (2, True)
    outcome = cli("keys", "list", "--store", link.folder / "alice")
    assert (outcome.status, "is not a key store" in outcome.err) == (2, True)
    assert not (link.folder / "alice").exists()
    outcome = match()
    assert (outcome.status, "no such folder of tickets" in outcome.err) == (2, True)


def test_bytes_are_exported_once_and_hold_no_padding(link, export):
    link.exchange()
    expected = [link.keys("alice")[entry.block][: entry.bits // 8] for entry in link.entries("alice")]
    assert any(entry.bits % 8 for entry in link.entries("alice"))
    assert "--blocks 0-2" in export("alice", "all").err
    export("bob", "ends", "--blocks", "0,2")
    export("bob", "middle")
    files = [(link.folder / name).read_bytes() for name in ("all", "ends", "middle")]
    assert files == [b"".join(expected), expected[0] + expected[2], expected[1]]
    assert os.name != "posix" or (link.folder / "all").stat().st_mode & 0o777 == 0o600
    assert "No key is ready" in export("alice", "more").err
    assert not [*link.folder.glob("*/*/*.key"), *link.folder.glob("more"), *link.folder.glob(".*")]
    assert link.exchange() == []
    assert link.statuses("alice") == ["exported"] * 3


def test_hex_lines_have_the_same_identifiers_on_both_sides(link, export):
    link.exchange()
    expected = b"".join(link.keys("bob")[entry.block][: entry.bits // 256 * 32] for entry in link.entries("bob"))
    export("alice", "keys.txt", "--format", "hex")
    command = [*COMMAND, "keys", "export", "--store", link.folder / "bob", "--format", "hex", "-o", "-"]
    text = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    assert text == (link.folder / "keys.txt").read_text()
    names, keys = zip(*(line.split(" ") for line in text.splitlines()), strict=True)
    assert ({len(key) for key in keys}, bytes.fromhex("".join(keys))) == ({64}, expected)
    assert len({uuid.UUID(name) for name in names}) == len(names)
    assert list(take_keys(link.folder / "bob")) == []


def test_a_pending_key_is_not_exported(link, export):
    link.make()
    assert "No key is ready" in export("alice", "keys").err
    link.file(1).unlink()
    link.match()
    link.make()
    assert "No receipt yet for block 1" in export("alice", "keys", "--blocks", "0-2").err
    assert link.statuses("alice") == ["ready", "pending", "ready"]


def test_an_export_that_cannot_be_made_loses_no_key(link, export):
    link.exchange()
    for arguments, complaint in (
        (["results.jsonl"], "already exists"),
        (["absent/keys"], "cannot be written"),
        (["results.jsonl/keys"], "cannot be written"),
        (["keys", "--blocks", "2-1"], "not a list of blocks"),
    ):
        outcome = export("alice", *arguments)
        assert (outcome.status, complaint in outcome.err) == (2, True)
    assert link.agreed() == [0, 1, 2]
    link.entries("alice")[1].path.write_bytes(b"changed")
    assert "is not the key that was made" in export("alice", "keys").err
    assert (link.statuses("alice"), list(link.folder.glob("*keys*"))) == (["ready"] * 3, [])


def test_a_key_does_not_show_itself(link):
    link.exchange()
    key = next(take_keys(link.folder / "alice"))
    assert len(repr(key)) < 1000 < len(key.data)
    assert link.statuses("alice") == ["exported", "ready", "ready"]
