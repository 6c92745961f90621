"""Tickets, receipts and key stores in format 1. They must work in every later release: never regenerate them."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from qkdpost import InputError, read_results
from qkdpost.amplify import KeyStore, export_keys, make_keys, match_keys
from tests.amplify.blocks import edited

STORED = Path(__file__).with_name("keys-format-1")
RESULTS = read_results(STORED / "results.jsonl")
SENDER = {"raw": "raw.bin", "store": "sender", "tickets": "tickets"}


@pytest.fixture(autouse=True)
def _copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))


def statuses(folder):
    with KeyStore(folder) as store:
        return {entry.block: entry.status for entry in store.entries()}


def exported(folder, blocks=None):
    export_keys(folder, f"{folder}.txt", format="hex", blocks=blocks)
    return Path(f"{folder}.txt").read_text()


def test_stores_open_whole_and_export_the_same_lines():
    assert statuses("sender") == {0: "exported", 2: "failed", 3: "ready", 4: "pending"}
    assert statuses("receiver") == {0: "ready", 2: "failed", 3: "ready"}
    with KeyStore("sender") as store:
        totals = store.totals()
    assert (totals.leaked_bits, totals.discarded_bits, totals.eps_sec) == (3356, 256, pytest.approx(5e-3))
    assert exported("receiver") == (STORED / "receiver-keys.txt").read_text()


def test_an_exchange_goes_on_where_it_stopped():
    events = match_keys(**SENDER | {"store": "receiver"}) + make_keys(RESULTS, **SENDER)
    assert [(event.kind, event.block) for event in events] == [("ready", 4)] * 2
    assert exported("sender") == exported("receiver", [3, 4])


def test_tickets_give_the_same_keys_again():
    match_keys(**SENDER | {"store": "new"})
    assert exported("new", [0, 3]) == (STORED / "receiver-keys.txt").read_text()


def test_fingerprints_still_know_their_bits():
    shifted = edited(RESULTS[0], {"block": 9, "sifted_offset": 1001})
    assert "already used for block 0" in make_keys([shifted], **SENDER)[0].message


def test_a_later_store_is_refused_with_the_way_out():
    with closing(sqlite3.connect("sender/store.db")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match=r"format 2 .* Upgrade"):
        KeyStore("sender")


def test_the_tickets_of_both_bases_give_the_sender_s_keys():
    pair = shutil.copytree(STORED.with_name("keys-format-1-both-bases"), Path("pair"))
    match_keys(raw=pair / "raw-{basis}.bin", store="new", tickets=pair / "tickets")
    assert statuses("new") == {0: "ready", 1: "ready"}
    assert exported("new") == (pair / "sender-keys.txt").read_text()
