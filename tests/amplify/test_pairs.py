"""Keys under key_basis = "both", and other lengths that rest on exact error counts."""

import numpy as np
import pytest

from qkdpost import InputError, Processor, process_file, secure_length
from qkdpost.amplify import BlockLeakage, check_result
from qkdpost.keystore.messages import Partner
from tests.amplify.link import Link, of_kind, said
from tests.support import PROTOCOL, make_config, make_records

CONFIG = make_config(protocol=PROTOCOL | {"key_basis": "both"}, block={"sifted_bits": 700_000})


class TwoBases(Link):
    def __init__(self, folder):
        processor = Processor(CONFIG)
        records = [r | {b: r[b] | {"leaked_bits": n} for b, n in (("X", 6500), ("Z", 1900))} for r in make_records(20)]
        super().__init__(folder, [result for record in records for result in processor.push(record)])

    def write_raw(self, party, bits=None):
        size = sum(result.sifted_length for result in self.results[::2])
        for basis, own in zip("XZ", np.split(self.bits if bits is None else bits, [size]), strict=True):
            np.packbits(own).tofile(self.folder / f"{party}-{basis}.raw")

    def places(self, party):
        return super().places(party) | {"raw": self.folder / f"{party}-{{basis}}.raw"}


@pytest.fixture
def link(tmp_path):
    return TwoBases(tmp_path)


@pytest.mark.slow
def test_both_keys_are_made_under_one_tag(link):
    link.make()
    assert of_kind(link.match(config=CONFIG, results=link.results), "ready") == [0, 1, 2, 3]
    link.make()
    assert link.agreed() == [0, 1, 2, 3]
    assert [entry.bits for entry in link.entries("alice")] == [result.secure_length for result in link.results]
    first, second = link.ticket(0), link.ticket(1)
    assert (first.tag, first.tag_seed) == (second.tag, second.tag_seed)
    assert first.seed[:32] != second.seed[:32]


@pytest.mark.slow
@pytest.mark.parametrize(("place", "failed"), [(5, [0, 1]), (-5, [2, 3])])
def test_a_wrong_bit_in_one_basis_fails_both_keys(link, place, failed):
    bits = link.bits.copy()
    bits[place] ^= 1
    link.write_raw("bob", bits)
    assert of_kind(link.exchange(), "failed") == failed * 2
    assert link.agreed() == sorted({0, 1, 2, 3} - {*failed})


@pytest.mark.slow
def test_a_basis_without_key_is_verified_all_the_same_and_then_spent(link):
    bits = link.bits.copy()
    bits[-5] ^= 1
    link.write_raw("bob", bits)
    events = link.exchange(leakage={1: 150_000, 3: 150_000})
    assert (of_kind(events, "no_key"), of_kind(events, "failed"), link.agreed()) == ([1, 3], [2, 2], [0])
    assert not of_kind(link.make(), "pending")


@pytest.mark.slow
def test_discarded_frames_cost_the_key_that_their_errors_test(link):
    events = link.exchange(leakage={1: BlockLeakage(None, [(0, 1943)])})
    assert link.agreed() == [1, 2, 3]
    assert "Block 0 has no key: it is tested by the errors of block 1" in said(events)


@pytest.mark.slow
@pytest.mark.parametrize("leaked", [None, 150_000])
def test_frames_that_are_discarded_later_are_held_against_the_key_that_they_test(link, leaked):
    link.exchange(leakage={1: BlockLeakage(leaked)})
    assert "Block 0 is tested by the errors of block 1" in said(link.make(leakage={1: BlockLeakage(leaked, [(0, 99)])}))


@pytest.mark.slow
def test_the_receiver_holds_its_own_discarded_frames_against_both_keys(link):
    link.make()
    assert of_kind(link.match(leakage={1: BlockLeakage(None, [(0, 99)])}), "refused") == [0, 1]


def test_a_failed_tag_gets_no_second_try_through_the_other_ticket(link):
    link.make(link.results[:2])
    late = link.file(1).rename(link.folder / "late")
    link.write_raw("bob", np.append(link.bits[0] ^ 1, link.bits[1:]))
    assert of_kind(link.match(), "failed") == [0]
    link.write_raw("bob")
    late.rename(link.tickets / "late.ticket.json")
    assert of_kind(link.match(), "failed") == [1]


def test_a_pair_waits_for_the_row_that_may_give_its_other_basis_key(link):
    config = make_config(protocol=CONFIG.protocol, block=CONFIG.block, security={"ec_efficiency": 10})
    processor = Processor(config)
    results = [result for record in make_records(10) for result in processor.push(record)]
    assert "block 1, which has no row" in said(link.make(results, leakage={0: 65_000}))
    assert of_kind(link.make(results, leakage={0: 65_000, 1: 19_000}), "pending") == [0, 1]


def test_amplify_takes_each_basis_s_own_file(link, cli):
    def amplify(name):
        files = "--key", link.folder / name, "--new-seed", link.folder / "seed", "--output", link.folder / "key"
        return cli("amplify", "--result", link.result_file, "--block", 3, "--at-offset", *files)

    assert "Put {basis} in the name" in amplify("alice-X.raw").err
    assert amplify("alice-{basis}.raw").status == 0


def test_half_a_block_waits_for_the_other(link):
    assert "Block 0 waits: it is verified with block 1" in said(link.make(link.results[:1]))
    assert link.entries("alice") == []


def test_one_file_cannot_hold_both_bases(link):
    assert "Put {basis} in the name" in said(link.make(raw=link.folder / "alice-X.raw"))


def test_the_same_bits_cannot_serve_both_bases(link):
    (link.folder / "alice-Z.raw").write_bytes((link.folder / "alice-X.raw").read_bytes())
    assert "two bases were given the same raw bits" in said(link.make(link.results[:2]))


@pytest.mark.slow
@pytest.mark.parametrize("partner", [None, 3])
def test_a_ticket_without_its_own_partner_fails(link, partner):
    link.make()
    link.rewrite(0, partner=partner and Partner(result=link.results[partner], discarded=[]))
    assert "Block 0 has failed: Block 0 is not with the result of its other basis" in said(link.match())


def test_the_receiver_s_config_must_take_both_too(link):
    link.make()
    assert 'only one has [protocol] key_basis = "both"' in said(link.match(config=make_config()))


def test_two_intensities_give_no_key_beside_discarded_frames():
    record = {b: {n: row[:2] for n, row in make_records(1, pulses=10**10)[0][b].items()} for b in "XZ"}
    protocol = {"intensities": [0.5, 0.15], "probabilities": [0.6 / 0.88, 0.28 / 0.88]}
    result = secure_length(record, make_config(protocol=protocol))
    assert check_result(result, accept_estimate=True).output_length
    with pytest.raises(InputError, match="two intensities"):
        check_result(result, accept_estimate=True, discarded_bits=1944)


def test_errors_from_rounded_rates_take_no_other_leakage(tmp_path):
    record = make_records(1, pulses=10**9)[0]
    rows = [
        f"{b},{mu},{n},{m / n:.3f}"
        for b in "XZ"
        for mu, n, m in zip(PROTOCOL["intensities"], record[b]["detections"], record[b]["errors"], strict=True)
    ]
    (tmp_path / "r.csv").write_text("\n".join(["basis,intensity,detections,error_rate", *rows, ""]))
    (result,) = process_file(tmp_path / "r.csv", make_config(input={"error_rate_unit": "fraction"}))
    assert check_result(result, accept_estimate=True).output_length
    with pytest.raises(InputError, match="rounded rates"):
        check_result(result, leaked_bits=result.leakage.bits)
