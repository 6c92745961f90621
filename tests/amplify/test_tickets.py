"""Tickets and receipts that are wrong, missing, damaged, repeated or foreign."""

import os
import shutil

import pytest

from qkdpost.amplify import BlockLeakage, KeyMatcher
from qkdpost.keystore import exchange
from tests.amplify.blocks import edited, measured, results_of, with_length
from tests.amplify.link import Link, of_kind, run_of, said
from tests.support import PROTOCOL, make_config, make_records

UNSOUND = {
    "length must be from 1 to": lambda t: {"bits": t.bits + 1, "seed": t.seed + b"\x5a"},
    "edited or damaged": lambda t: {"result": with_length(t.result, t.bits + 800), "bits": t.bits + 800},
    "the result of another block": lambda t: {"result": run_of()[2]},
    "already reported": lambda t: {"leaked_bits": 47_000},
    "from 1 to": lambda t: {"discarded": [(0, 999)]},
    "not within the block": lambda t: {"discarded": [(0, 2**61)]},
    "overlap or are out of order": lambda t: {"discarded": [(5, 9), (0, 6)]},
    "seed is not random": lambda t: {"seed": bytes(len(t.seed))},
    "tag seed is not random": lambda t: {"tag_seed": t.tag_seed[:-999] + bytes(999)},
    "seed has": lambda t: {"seed": t.seed[:-1]},
    "tag has 1 bytes": lambda t: {"tag": t.tag[:1]},
    "one seed for both": lambda t: {"tag_seed": t.seed[: len(t.tag_seed)]},
    "tags differ": lambda t: {"tag": bytes([t.tag[0] ^ 1]) + t.tag[1:]},
}


@pytest.mark.slow
@pytest.mark.parametrize("complaint", UNSOUND)
def test_an_unsound_ticket_fails(link, complaint):
    link.make(link.results[:2])
    link.rewrite(0, **UNSOUND[complaint](link.ticket(0)))
    assert complaint in said(link.match())
    assert link.statuses("bob") == ["failed", "ready"]


def test_a_seed_from_an_earlier_ticket_fails(link):
    link.make()
    link.rewrite(1, seed=link.ticket(0).seed[:999] + link.ticket(1).seed[999:])
    assert "seed is not fresh: block 0 had it" in said(link.match())
    assert link.statuses("bob") == ["ready", "failed", "ready"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "complaint"),
    [
        ({"config": make_config(security={"eps_sec": 1e-12})}, "eps_sec = 1e-10, but your config has 1e-12"),
        ({"results": run_of(bound="kl")}, "bound = mcdiarmid, but your result has kl"),
        ({"results": results_of(measured(make_records(24, seed=2)))}, "The ticket has the X detections"),
        ({"results": run_of(leaked=7000)}, "charges 48,000 leaked bits, but your result has 56,000"),
        ({"results": [edited(run_of()[0], {"withheld": "Totals."})]}, "Your result withholds its key: Totals."),
        ({"results": [edited(run_of()[0], {"sifted_offset": 8})]}, "starts at bit 0, but yours at 8"),
        ({"results": []}, "Block 0 waits: Your own results do not have it"),
        ({"leakage": {0: 48_001}}, "your leakage file has 48,001"),
        ({"leakage": {0: BlockLeakage(discarded=[(3, 4)])}}, "keeps bits that your leakage file discards"),
    ],
)
def test_what_the_receiver_knows_is_compared_and_a_mistake_there_can_be_mended(link, own, complaint):
    link.make(link.results[:1])
    assert complaint in said(link.match(**own))
    assert link.entries("bob") == []
    events = link.match(config={"protocol": PROTOCOL}, results=link.results, leakage={0: 48_000})
    assert of_kind(events, "ready") == [0]
    assert "No ticket yet for blocks 1-2." in said(events)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ticket", "receipt"])
@pytest.mark.parametrize("damage", ["empty", "cut short", "one character", "missing"])
def test_a_damaged_or_missing_file_is_named_and_written_again_unchanged(link, kind, damage):
    link.make()
    read, write = (link.match, link.make) if kind == "ticket" else (link.make, link.match)
    if kind == "receipt":
        link.match()
    path = link.file(1, kind)
    data = path.read_bytes()
    if damage == "missing":
        path.unlink()
    else:
        changed = data[:-40] + (b"B" if data[-40:-39] == b"A" else b"A") + data[-39:]
        path.write_bytes({"empty": b"", "cut short": data[:-20], "one character": changed}[damage])
    events = read()
    assert of_kind(events, "ready") == [0, 2]
    named = (
        f"The {kind} of block 1 is missing" if damage == "missing" else f"{path}: this {kind} is truncated or damaged"
    )
    assert named in said(events)
    assert f"{path}: was" in said(write())
    assert path.read_bytes() == data
    link.exchange()
    assert link.agreed() == [0, 1, 2]


def test_several_missing_tickets_are_named(link):
    link.make()
    link.file(0).unlink()
    link.file(1).unlink()
    assert "The tickets of blocks 0-1 are missing" in said(link.match())


@pytest.mark.slow
def test_a_following_receiver_puts_back_a_receipt(link):
    link.make()
    with KeyMatcher(**link.places("bob")) as matcher:
        assert of_kind([*matcher.step(), *matcher.step()], "ready") == [0, 1, 2]
        link.file(1, "receipt").unlink()
        assert of_kind([*matcher.step(), *matcher.step()], "note") == [1]
    assert link.file(1, "receipt").exists()


def test_a_following_receiver_lets_a_copy_finish_and_complains_once(link, monkeypatch):
    monkeypatch.setattr(exchange, "COPY_SECONDS", 600)
    link.make(link.results[:1])
    path = link.file(0)
    path.write_bytes(path.read_bytes()[:999])
    with KeyMatcher(**link.places("bob")) as matcher:
        assert list(matcher.step()) == []
        for age, expected in ((1, [0]), (2, [])):
            os.utime(path, (age, age))
            assert of_kind(matcher.step(), "refused") == expected


@pytest.mark.slow
def test_repeated_and_stray_files_are_named(link):
    link.make()
    shutil.copy(link.file(0), link.tickets / "again")
    (link.tickets / "notes.txt").write_text("mine")
    events = link.match()
    assert "again: repeats the ticket of block 0" in said(events)
    assert "notes.txt: is neither" in said(events)
    assert of_kind(events, "ready") == [0, 1, 2]
    shutil.copy(link.file(2, "receipt"), link.tickets / "more.json")
    assert "more.json: repeats the receipt of block 2" in said(link.make())
    assert link.agreed() == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("results", [run_of(), run_of(eps_sec=1e-9)], ids=["same results", "other results"])
def test_another_links_files_are_named_and_change_nothing(link, tmp_path, results):
    other = Link(tmp_path / "other", results, seed=9)
    other.exchange()
    link.make()
    foreign = [shutil.copy(other.file(0, kind), link.tickets) for kind in ("ticket", "receipt")]
    assert f"{foreign[1]}: is a foreign receipt" in said(link.make())
    assert link.statuses("alice") == ["pending"] * 3
    (refusal,) = [event.message for event in link.match() if event.kind == "refused"]
    assert foreign[0] in refusal
    assert "foreign ticket" in refusal
    link.make()
    assert link.agreed() == [0, 1, 2]


@pytest.mark.slow
def test_a_foreign_ticket_that_comes_first_does_not_use_up_the_bits(link, tmp_path):
    other = Link(tmp_path / "other", run_of(eps_sec=1e-9), seed=9)
    other.make(other.results[:1], tickets=link.tickets)
    assert of_kind(link.match(), "failed") == [0]
    link.exchange()
    assert link.agreed() == [0, 1, 2]


@pytest.mark.slow
def test_two_tags_of_the_same_bits_give_no_key(link, tmp_path):
    twin = Link(tmp_path / "twin")
    link.make()
    twin.make(twin.results[:1])
    shutil.copy(twin.file(0), link.tickets)
    assert "Two tickets were made from its bits" in said(link.match())
    link.make()
    assert link.agreed() == [1, 2]


def test_a_failed_block_stays_failed_when_a_second_receiver_matches(link):
    link.make(link.results[:1])
    link.write_raw("bob", link.bits ^ 1)
    link.match()
    link.make([])
    link.match(raw=link.folder / "alice.raw", store=link.folder / "second")
    assert "contradicts the first receipt" in said(link.make([]))
    assert link.statuses("alice") == ["failed"]


def test_a_later_format_is_refused_with_the_way_out(link):
    link.make(link.results[:1])
    link.file(0).write_bytes(link.file(0).read_bytes().replace(b'"format":1', b'"format":2', 1))
    assert "ticket format 2 is not one that this qkdpost reads. Upgrade" in said(link.match())


def test_a_renyi_ticket_is_held_to_its_certificate(tmp_path):
    link = Link(tmp_path, run_of(2, leaked=None, bound="renyi"))
    leakage = {0: BlockLeakage(48_000, [(0, 999)]), 1: 48_000}
    link.make(leakage=leakage)
    result = link.results[1]
    bolder = [weight + 1e-4 for weight in result.certificate.main.weights.test_wrong]
    link.rewrite(1, result=edited(result, {"certificate.main.weights.test_wrong": bolder}))
    assert "its certificate is not valid" in said(link.match(config=make_config(security={"bound": "renyi"})))
    link.make(leakage=leakage)
    assert (link.agreed(), link.statuses("bob")) == ([0], ["ready", "failed"])
    assert link.entries("bob")[0].bits == run_of(2, bound="renyi")[0].secure_length - 1000
