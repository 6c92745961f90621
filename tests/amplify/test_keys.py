"""The same keys on both sides, each exactly once."""

import os
import shutil

import numpy as np
import pytest

from qkdpost import InputError, Processor, QkdpostError, toeplitz_hash
from qkdpost.amplify import KeyMaker, KeyStore
from qkdpost.amplify.bits import packed, unpacked
from tests.amplify.blocks import edited, measured, results_of
from tests.amplify.link import Link, of_kind, run_of, said
from tests.support import make_config, make_records


@pytest.mark.slow
@pytest.mark.parametrize(
    "security",
    [{}, {"hash_family": "modified-toeplitz"}, {"bound": "renyi"}, {"kappa": 1e-15}, {"eps_cor": 1e-40}],
    ids=str,
)
def test_both_sides_get_the_hash_that_the_result_permits(tmp_path, security):
    link = Link(tmp_path, run_of(2, **security))
    assert of_kind(link.make(), "pending") == [0, 1]
    assert (link.statuses("alice"), list((tmp_path / "alice/ready").iterdir())) == (["pending"] * 2, [])
    assert of_kind(link.match(), "ready") == [0, 1]
    assert link.statuses("alice") == ["pending"] * 2
    assert of_kind(link.make(), "ready") == link.agreed() == [0, 1]
    for result, entry in zip(link.results, link.entries("bob"), strict=True):
        hashing = result.privacy_amplification
        seed = unpacked(link.ticket(result.block).seed, hashing.seed_length)
        key = toeplitz_hash(link.block_bits(result.block), seed, result.secure_length, hashing.family)
        assert (entry.id, entry.bits, entry.path.read_bytes()) == (result.id, result.secure_length, packed(key))
    assert link.exchange() == []


@pytest.mark.slow
def test_a_flipped_bit_fails_its_block_on_both_sides_for_good(link):
    wrong = link.bits.copy()
    wrong[link.results[2].sifted_offset - 1] ^= 1
    link.write_raw("bob", wrong)
    assert of_kind(link.exchange(), "failed") == [1, 1]
    link.write_raw("bob")
    link.file(1, "receipt").unlink()
    link.exchange()
    assert link.statuses("alice") == link.statuses("bob") == ["ready", "failed", "ready"]
    assert link.agreed() == [0, 2]
    assert not list(link.folder.glob("[ab]*/*/block-000001*"))
    assert link.totals("alice") == link.totals("bob")
    assert link.totals("alice").key_bits == link.results[0].secure_length + link.results[2].secure_length


def test_every_seed_is_fresh_from_the_operating_system(link, monkeypatch):
    drawn, urandom = [], os.urandom
    monkeypatch.setattr(os, "urandom", lambda size: drawn.append(urandom(size)) or drawn[-1])
    link.make()
    used = [seed[:-1] for block in range(3) for seed in (link.ticket(block).tag_seed, link.ticket(block).seed)]
    assert used == [data[:-1] for data in drawn if len(data) > 100]


@pytest.mark.slow
def test_a_block_is_remembered_after_its_key_and_its_ticket_are_gone(link):
    link.exchange()
    link.entries("alice")[0].path.unlink()
    shutil.rmtree(link.tickets)
    assert link.make() == []
    assert (link.statuses("alice"), list(link.tickets.iterdir())) == (["taken", "ready", "ready"], [])
    assert link.totals("alice").key_bits == sum(result.secure_length for result in link.results)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {"security": {"eps_sec": 1e-9}, "block": {"sifted_bits": 430_000}},
        {"block": {"sifted_bits": 380_000}},
        {"block": {"sifted_bits": 900_000}},
    ],
    ids=str,
)
def test_the_same_bits_under_another_config_are_refused(link, sections):
    link.exchange()
    processor = Processor(make_config(**sections))
    again = [result for record in measured(make_records(24)) for result in processor.push(record)]
    events = link.make(again)
    assert of_kind(events, "refused") == [result.block for result in again] != []
    assert said(events).count("were already used for block") == len(again)
    assert len(list(link.tickets.glob("*.ticket.json"))) == 3


@pytest.mark.slow
@pytest.mark.parametrize("shared", [slice(None), slice(-30_011, None), slice(100_003, 200_003)], ids=str)
def test_bits_that_come_again_under_another_block_number_are_refused(link, shared):
    bits, part = link.bits.copy(), link.block_bits(0)[shared][: link.results[2].sifted_length - 5]
    bits[link.results[2].sifted_offset + 5 :][: len(part)] = part
    link.write_raw("alice", bits)
    events = link.make()
    assert (of_kind(events, "pending"), of_kind(events, "refused")) == ([0, 1], [2])
    assert "already used for block 0" in said(events)


@pytest.mark.slow
def test_the_receiver_refuses_bits_that_a_sender_has_forgotten(link):
    link.exchange()
    with KeyStore(link.folder / "alice") as store:
        store.database.run("DELETE FROM fingerprints")
    assert of_kind(link.make(run_of(eps_sec=1e-9)), "pending") == [0, 1, 2]
    assert said(link.match()).count("were already used") == 3
    assert len(link.entries("bob")) == 3


def test_a_new_store_makes_no_second_ticket(link):
    link.make()
    events = link.make(store=link.folder / "new")
    assert of_kind(events, "refused") == [0, 1, 2]
    assert len(list(link.tickets.iterdir())) == 3


@pytest.mark.slow
def test_a_second_run_may_use_the_same_stores(link):
    link.exchange()
    second = Link(link.folder, results_of(measured(make_records(8, seed=2))), seed=2)
    assert of_kind(second.exchange(), "ready") == [0, 0]
    assert [entry.block for entry in link.entries("bob")] == [0, 1, 2, 0]


def test_blocks_without_key_get_no_ticket_and_count_towards_epsilon(tmp_path):
    records = measured(make_records(8, error_rate=0.12), 35_000) + measured(make_records(16, first_seq=8))
    results = results_of(records)
    results[1] = edited(results[1], {"withheld": "Totals.", "status": "inconsistent", "secure_length": 0})
    results[1] = edited(results[1], {"privacy_amplification": None})
    link = Link(tmp_path, results)
    assert of_kind(link.exchange(leakage={1: 50_000}), "no_key") == [0, 1]
    assert link.agreed() == [2]
    for party in ("alice", "bob"):
        totals = link.totals(party)
        assert totals.blocks == {"ready": 1, "no_key": 2}
        assert (totals.eps_sec, totals.eps_cor) == pytest.approx((3e-10, 3e-15), rel=1e-9, abs=0)


@pytest.mark.slow
def test_an_edited_result_and_unfit_bits_stop_no_other_block(link):
    bits = link.bits.copy()
    bits[-1000:] = 0
    link.write_raw("alice", bits)
    events = link.make([edited(link.results[0], {"secure_length": 400_000}), *link.results[1:]])
    assert (of_kind(events, "refused"), of_kind(events, "pending")) == ([0, 2], [1])
    assert "edited or damaged" in said(events)
    assert "is not sifted key" in said(events)
    link.write_raw("alice")
    link.exchange()
    assert link.agreed() == [0, 1, 2]


def test_a_block_waits_for_its_bits(link):
    link.write_raw("alice", link.bits[:-100])
    with KeyMaker(**link.places("alice")) as maker:
        events = list(maker.step(link.results))
        assert (of_kind(events, "pending"), of_kind(events, "waiting")) == ([0, 1], [2])
        link.write_raw("alice")
        assert of_kind(maker.step(), "pending") == [2]


@pytest.mark.slow
def test_a_folder_has_a_file_for_each_block(link):
    folder = link.folder / "blocks"
    folder.mkdir()
    np.save(folder / "0.npy", link.block_bits(0))
    for name, block in (("run7_block_001.bin", 1), ("2.bin.part", 2), ("block-2.raw", 2), ("copy-2.raw", 2)):
        np.packbits(link.block_bits(block)).tofile(folder / name)
    assert "both block-2.raw and copy-2.raw" in said(link.make(raw=folder))
    (folder / "copy-2.raw").unlink()
    link.exchange(raw=folder)
    assert link.agreed() == [0, 1, 2]


def test_a_run_with_a_gap_needs_a_file_for_each_block(tmp_path):
    records = measured(make_records(17))
    events = Link(tmp_path, results_of(records[:3] + records[4:])).make()
    assert said(events).count("is ambiguous") == len(events) == 2


@pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")
def test_the_store_is_private_whatever_the_umask(link):
    (link.folder / "bob").mkdir()
    usual = os.umask(0)
    try:
        link.make(link.results[:2])
        link.match()
        link.make()
    finally:
        os.umask(usual)
    paths = [path for party in ("alice", "bob") for path in (link.folder / party, *(link.folder / party).rglob("*"))]
    assert {".key", ".db", ".ticket"} <= {path.suffix for path in paths}
    assert [path for path in paths if path.stat().st_mode & 0o077] == []


@pytest.mark.slow
def test_folders_in_the_wrong_roles_are_refused(link):
    link.exchange()
    for options, complaint in (
        ({"store": link.folder / "bob"}, "is the receiver's store"),
        ({"store": link.tickets / "store"}, "is secret"),
        ({"tickets": link.folder}, "is secret"),
        ({"store": link.folder}, "holds other files"),
        ({"store": link.result_file}, "cannot hold a key store"),
        ({"tickets": link.result_file}, "cannot hold the tickets"),
    ):
        with pytest.raises(InputError, match=complaint):
            link.make(**options)


@pytest.mark.slow
def test_a_store_that_has_lost_its_memory_is_not_started_afresh(link):
    link.exchange()
    database = link.folder / "alice/store.db"
    for damage in (lambda: database.write_bytes(b"junk" * 999), lambda: database.write_bytes(b""), database.unlink):
        damage()
        with pytest.raises(QkdpostError, match=r"cannot be used|cannot tell which blocks were hashed"):
            link.make()
    assert len(list((link.folder / "alice/ready").iterdir())) == 3
