"""Error correction: that it works, what it discloses, and that it counts all of that."""

import json
import random

import msgpack
import numpy as np
import pytest

from benchmarks.reconcile import strings
from qkdpost import InputError
from qkdpost.core.leakage import shannon_limit
from qkdpost.reconcile import Corrector, Responder, parties, reconcile, together


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setattr(parties.secrets, "token_bytes", random.Random(1).randbytes)


def converse(responder, corrector, alter=lambda answer: answer):
    """The questions and the answers."""
    questions, answers = [corrector.ask()], []
    while (answer := responder.answer(questions[-1])) is not None:
        answers.append(answer)
        questions.append(corrector.ask(alter(answer)))
    return questions, answers


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 0.02, 0.03, 0.05])
def test_a_million_bits_disclose_little_more_than_the_shannon_limit(rate):
    sent, received = strings(10**6, rate, seed=1)
    done = reconcile(sent, received)
    assert np.array_equal(done.bits, sent)
    assert np.array_equal(done.errors, sent != received)
    assert 1 < done.leaked_bits / shannon_limit(10**6, done.errors.sum()) <= 1.08
    assert done.round_trips <= 1000


@pytest.mark.parametrize(
    ("errors", "most"),
    [(slice(0), 250), (slice(77, 78), 300), (slice(40_000, 42_000), 15_800), (slice(None, None, 9), 57_000)],
    ids=["none", "one", "a burst", "11%"],
)
def test_any_pattern_of_errors_is_corrected(errors, most):
    sent, received = strings(100_000, 0, seed=2)
    received[errors] ^= 1
    done = reconcile(sent, received)
    assert np.array_equal(done.bits, sent)
    assert done.leaked_bits < most


@pytest.mark.parametrize("size", [0, 1, 2, 3, 5, 8, 9, 31, 33, 100, 257, 1025, 4097])
def test_strings_of_awkward_lengths_agree_or_fail_and_never_differ(size):
    outcomes = [(pair[0], reconcile(*pair)) for pair in (strings(size, 0.03, seed) for seed in range(8))]
    assert all(done.reason or np.array_equal(done.bits, sent) for sent, done in outcomes)
    assert sum(done.reason is None for _, done in outcomes) >= (8 if size >= 100 else 5)


@pytest.mark.parametrize("rate", [0.3, 0.5, 1.0])
def test_hopeless_strings_are_given_up_quickly_and_give_no_bits(rate):
    sent, received = strings(200_000, rate, seed=3)
    responder, corrector = Responder(sent), Corrector(received)
    converse(responder, corrector)
    assert (responder.state, corrector.state) == ("failed", "failed")
    assert 0 < responder.leaked_bits == corrector.leaked_bits < 2000
    assert responder.round_trips < 20
    with pytest.raises(InputError, match="bits differ"):
        _ = corrector.bits


def rank(rows):
    basis = {}
    for row in rows:
        while row and row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        if row:
            basis[row.bit_length()] = row
    return len(basis)


@pytest.mark.parametrize("rate", [0.0, 0.04, 0.5])
def test_the_rank_of_all_that_the_transcript_says_is_at_most_the_leaked_bits(rate, monkeypatch):
    """The transcript is treated as bytes, with no use of how they were made."""
    size = 250
    sent, received = strings(size, rate, seed=4)

    def transcript(key):
        monkeypatch.setattr(parties.secrets, "token_bytes", random.Random(2).randbytes)
        responder = Responder(key)
        return *converse(responder, Corrector(key ^ sent ^ received)), responder.leaked_bits

    def answers_of(key):
        responder = Responder(key)
        return int.from_bytes(b"".join(map(responder.answer, questions[:-1])))

    questions, answers, leaked = transcript(sent)
    for seed in range(5):  # the questions follow from the errors alone
        assert transcript(strings(size, 0, seed)[0])[0] == questions
    columns = [answers_of(unit) for unit in np.eye(size, dtype=np.uint8)]
    total = 0
    for bit, column in zip(sent, columns, strict=True):
        total ^= column * int(bit)
    assert total == int.from_bytes(b"".join(answers))  # and the answers are a linear function of the key
    assert min(size, leaked) * 0.6 < rank(columns) <= leaked


def test_wrong_answers_never_end_in_agreement_on_other_bits():
    rng = np.random.default_rng(5)

    def alter(answer):
        return bytes([answer[0] ^ 128]) + answer[1:] if rng.random() < 0.1 else answer

    for seed in range(10):
        sent, received = strings(3000, 0.03, seed)
        converse(Responder(sent), corrector := Corrector(received), alter)
        assert corrector.state == "failed" or np.array_equal(corrector.bits, sent)


def test_the_hash_finds_what_the_passes_missed(monkeypatch):
    monkeypatch.setattr("qkdpost.reconcile.cascade._SURE_BITS", 0)
    reasons = {reconcile(*strings(5000, 0.03, seed)).reason for seed in range(6)}
    assert "the hashes of the two strings still differ" in reasons


def test_messages_that_do_not_fit_are_refused():
    sent, received = strings(1000, 0.02, seed=6)
    corrector = Corrector(received)
    first = corrector.ask()
    fields = msgpack.unpackb(first, strict_map_key=False)
    for message, complaint in (
        (b"\xc1", "no message of"),
        (first[:-1], "no message of"),
        (msgpack.packb(fields | {"nodes": {99: b"\1\0\0\0"}}), "no message of"),
        (msgpack.packb(fields | {"nodes": {0: (2048).to_bytes(4, "little")}}), "do not have"),
        (msgpack.packb(fields | {"bits": 999}), "receiver has 999 bits"),
    ):
        with pytest.raises(InputError, match=complaint):
            Responder(sent).answer(message)
    with pytest.raises(InputError, match="not the answer"):
        corrector.ask(b"too long")
    with pytest.raises(InputError, match="zeros and ones"):
        Responder([0, 2])


def test_a_long_string_goes_in_parts_and_a_failure_counts_the_earlier_ones(monkeypatch):
    monkeypatch.setattr(together, "_FRAME", 4000)
    sent, received = strings(10_000, 0.02, seed=7)
    assert np.array_equal(reconcile(sent, received).bits, sent)
    received[-3000:] = 0
    failed = reconcile(sent, received)
    assert failed.bits is None
    assert failed.leaked_bits > shannon_limit(6600, 100)


@pytest.fixture
def files(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)

    def run(sent, received, *more):
        np.packbits(sent).tofile("a.bits")
        np.save("b.npy", received)
        return cli("reconcile", "--sender", "a.bits", "--receiver", "b.npy", "--output", "out.bits", *more)

    return run


def test_the_command_writes_the_senders_bits_and_its_figures(files, tmp_path):
    sent, received = strings(50_003, 0.02, seed=8)
    assert "holds 50,008 bits and b.npy 50,003" in files(sent, received).err
    outcome = files(sent, received, "--bits", 50_003, "--json")
    figures = json.loads(outcome.out)
    assert (figures["bits"], figures["errors"], figures["status"]) == (50_003, (sent != received).sum(), "agreed")
    assert 1 < figures["leaked_bits"] / shannon_limit(50_003, figures["errors"]) == figures["efficiency"] < 1.12
    assert (tmp_path / "out.bits").read_bytes() == (tmp_path / "a.bits").read_bytes()
    assert "vacuum_key = false" in outcome.err
    assert "already exists" in files(sent, received, "--bits", 50_003).err


def test_the_command_writes_nothing_when_it_fails_and_says_what_was_disclosed(files, tmp_path):
    outcome = files(*strings(50_000, 0.5, seed=9), "--json")
    assert outcome.status == 1
    assert f"disclosed {json.loads(outcome.out)['leaked_bits']:,} bits" in outcome.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.bits", "b.npy"]
