"""Each block's real leakage, and its discarded frames."""

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.amplify import BlockLeakage, KeyMaker, check_result, take_keys
from qkdpost.keystore.leakage import Leakages
from tests.amplify.blocks import results_of
from tests.amplify.link import Link, of_kind, run_of, said
from tests.support import make_records


@pytest.fixture
def link(tmp_path):
    return Link(tmp_path, run_of(leaked=None))


def written(link, text, encoding="utf-8"):
    path = link.folder / "leakage.csv"
    path.write_bytes(text.encode(encoding))
    return path


def test_an_estimate_must_be_replaced_or_accepted(link):
    events = link.make(leakage={0: 60_000})
    assert (of_kind(events, "pending"), of_kind(events, "waiting")) == ([0], [1, 2])
    link.make(accept_estimate=True)
    assert "is an estimate" in said(link.match())
    lengths = [check_result(link.results[0], leaked_bits=60_000).output_length]
    lengths += [result.secure_length for result in link.results[1:]]
    assert [entry.bits for entry in link.entries("bob")] == lengths
    totals = link.totals("bob")
    assert (totals.key_bits, totals.estimated_blocks) == (sum(lengths), 2)
    assert totals.leaked_bits == 60_000 + sum(result.leakage.bits for result in link.results[1:])


def test_low_leakage_needs_both_sides_to_accept_it(link):
    assert "Shannon limit" in said(link.make(link.results[:1], leakage={0: 6000}))
    link.make(link.results[:1], leakage={0: 6000}, accept_low_leakage=True)
    assert "Shannon limit" in said(link.match())
    assert of_kind(link.match(accept_low_leakage=True), "ready") == [0]


def test_low_leakage_in_the_records_does_not_fail_a_block_that_the_sender_accepted(tmp_path):
    link = Link(tmp_path, run_of(1, leaked=750))
    assert of_kind(link.make(), "no_key") == [0]
    link.make(leakage={0: 6000}, accept_low_leakage=True)
    assert of_kind(link.match(), "refused") == of_kind(link.match(accept_low_leakage=True), "ready") == [0]


def test_a_row_still_counts_while_its_file_is_written_anew(tmp_path):
    link = Link(tmp_path)
    with KeyMaker(**link.places("alice"), leakage=written(link, "block,leaked_bits\n0,70000\n")) as maker:
        list(maker.step())
        written(link, "")
        list(maker.step(link.results[:1]))
    assert link.ticket(0).leaked_bits == 70_000


def test_a_spreadsheet_s_error_is_no_comment(link):
    with pytest.raises(InputError, match="line 2: block is '#REF!'"):
        Leakages(written(link, "block,leaked_bits\n#REF!,70000\n"), growing=False).of(0)


def test_discarded_bits_do_not_hide_low_leakage(link):
    discarded = [(0, 49_999)]
    assert "Shannon limit" in said(link.make(link.results[:1], leakage={0: BlockLeakage(6000, discarded)}))
    for figures in (BlockLeakage(None, discarded), BlockLeakage(6000, discarded)):
        assert "Shannon limit" in said(link.make(run_of(1, leaked=750), leakage={0: figures}))
    assert link.entries("alice") == []


@pytest.mark.slow
@pytest.mark.parametrize("leaked", [None, 6000])
def test_discarded_ranges_are_zeroed_and_each_bit_counts_as_leaked(tmp_path, leaked):
    link = Link(tmp_path, run_of(2, leaked))
    last = link.results[1].sifted_length - 1
    bits, start = link.bits.copy(), link.results[1].sifted_offset
    bits[start : start + 40_000], bits[-100:] = 0, 1  # what the receiver's decoder left there
    link.write_raw("bob", bits)
    row = f"1,{'' if leaked else 48_000},0-29999 {last - 99}-{last} 20000-39999"
    link.exchange(leakage=written(link, f"block,leaked_bits,discarded\n0,48000,\n{row}\n"))
    assert link.agreed() == [0, 1]
    for entry in (link.entries("alice")[1], link.entries("bob")[1]):
        assert entry.bits == run_of(2)[1].secure_length - 40_100
        assert (entry.leaked_bits, entry.discarded_bits) == (88_100, 40_100)


def test_a_blocks_own_file_may_leave_out_its_discarded_frame(link):
    folder, results = link.folder / "blocks", link.results[:1]
    folder.mkdir()
    np.packbits(np.delete(link.block_bits(0), slice(1944, 3888))).tofile(folder / "0.bin")
    assert "If frames were discarded" in said(link.make(results, raw=folder, leakage={0: 48_000}))
    link.make(results, raw=folder, leakage={0: BlockLeakage(48_000, [(1944, 3887)])})
    assert of_kind(link.match(), "ready") == [0]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("block,leaked_bits,discarded\r\n0,50000,8-15 32-39", "utf-8-sig"),
        ("# from the decoder\nBlock;Leaked bits;Discarded\n\n0;50 000;8 – 15, 32-39;\n;;\n", "cp1252"),
        ('discarded\tblock\tleaked_bits\n"8-15;32-39"\t0.0\t5e4\n32-39\t1\n', "utf-16"),
        ("sep=,\nblock, leaked_bits, discarded, notes\n0, 50000, 8-15 32-39, twice\n0, 50000, 8-15 32-39\n", "utf-8"),
    ],
)
def test_the_file_as_people_write_it(link, text, encoding):
    link.make(link.results[:1], leakage=written(link, text, encoding))
    assert (link.ticket(0).leaked_bits, link.ticket(0).discarded) == (50_000, [(8, 15), (32, 39)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("0,-5,", "line 2: leaked_bits is '-5'"),
        ("0,50000.5,", "Give a whole number"),
        ('0,"50,000",', "Give a whole number"),
        ("0,50,000", "discarded has '000'"),
        ("0,50000,0-7,16-23", "has 4 cells"),
        ("0,50000,0:8", "first and last bit"),
        ("0,50000,9-8", "not within the block"),
        ("0,50000,400000-999999", "not within the block"),
        ("0,50000,\n0,51000,", "line 3: differs from an earlier row"),
        ("0,1e25,", "leaked_bits"),
    ],
)
def test_a_bad_row_stops_only_its_block(link, row, complaint):
    events = link.make(link.results[:2], leakage=written(link, f"block,leaked_bits,discarded\n{row}\n1,50000,\n"))
    assert (of_kind(events, "refused"), of_kind(events, "pending")) == ([0], [1])
    assert complaint in said(events)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0,50000\n", "line 1: is not the heading"),
        ("block,leaked_bits,crc_bits\n0,50000,320\n", "'crc_bits' is unknown"),
        ("block,leaked_bits\n0,50000\none,50000\n", "line 3: block is 'one'"),
    ],
)
def test_a_fault_that_could_concern_any_block_stops_all(link, text, complaint):
    with pytest.raises(InputError, match=complaint):
        link.make(leakage=written(link, text))


def test_a_growing_file_is_trusted_only_to_its_last_line_break(link):
    with KeyMaker(**link.places("alice"), leakage=link.folder / "leakage.csv", accept_estimate=True) as maker:
        assert of_kind(maker.step(link.results[:1]), "waiting") == [0, None]
        written(link, "block,leaked_bits,discarded\n0,50000,")
        assert "not finished" in said(maker.step())
        written(link, "block,leaked_bits,discarded\n0,50000,0-7\n")
        while not (events := list(maker.step())):
            pass
    assert (of_kind(events, "pending"), link.ticket(0).discarded) == ([0], [(0, 7)])


def test_leakage_that_is_raised_after_the_ticket_is_reported(link):
    with KeyMaker(**link.places("alice"), leakage=written(link, "block,leaked_bits\n0,50000\n")) as maker:
        list(maker.step(link.results[:1]))
        written(link, "block,leaked_bits\n0,150000\n")
        assert "its key is too long" in said(maker.step())
    assert "its key is too long" in link.entries("alice")[0].reason


def test_real_leakage_can_give_key_where_the_estimate_gave_none(tmp_path):
    link, figures = Link(tmp_path, results_of(make_records(8), ec_efficiency=5)), {}
    with KeyMaker(**link.places("alice"), leakage=figures) as maker:
        assert of_kind([*maker.step(link.results), *maker.step()], "no_key") == [0]
        figures[0] = 48_000
        assert of_kind(maker.step(), "pending") == [0]
    assert link.totals("alice").blocks == {"pending": 1}


@pytest.mark.slow
@pytest.mark.parametrize("answered", [False, True])
def test_a_key_that_proves_too_long_is_erased_on_both_sides(link, cli, answered):
    link.make(leakage=dict.fromkeys(range(3), 50_000))
    link.match()
    if answered:
        link.make()
    assert "keys withdraw --blocks 0" in said(link.make(leakage={0: 150_000}))
    assert cli("keys", "withdraw", "--store", link.places("bob")["store"], "--blocks", 0).status == 0
    assert not of_kind(link.exchange(), "refused")
    for party in ("alice", "bob"):
        store = link.places(party)["store"]
        assert (link.entries(party)[0].status, list(store.rglob("block-000000*"))) == ("withdrawn", [])
        assert link.totals(party).key_bits == link.ticket(1).bits + link.ticket(2).bits
        assert [key.entry.block for key in take_keys(store)] == [1, 2]
    assert "already left" in cli("keys", "withdraw", "--store", store, "--blocks", 1).err


def test_a_file_that_may_be_numbered_from_one_holds_up_every_block(link):
    rows = "block,leaked_bits\n1,60000\n2,70000\n3,80000\n"
    assert "numbered from 0" in said(link.make(leakage=written(link, rows)))
    assert link.entries("alice") == []
    assert of_kind(link.make(leakage=written(link, rows + "0\n")), "pending") == [1, 2]
