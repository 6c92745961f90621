"""The wire is in the adversary's hands, and the ends are killed."""

import random

import numpy as np
import pytest

from qkdpost.link.meeting import RECEIPTS
from qkdpost.link.messages import Corrected, Receipts
from tests.link.kills import survive
from tests.link.lab import ROLES, with_tags
from tests.link.proxy import OTHER, Proxy, passed_on

pytestmark = pytest.mark.slow

OF_A_BLOCK = "announce", "reveal", "measured", "parities", "corrected", "tickets", "receipts"


class Tamperer:
    """Does each deed of a list once, to the next message of its kind, and at most one in each meeting."""

    def __init__(self, deeds):
        self.deeds, self.harmed = list(deeds), []
        self._chance, self._meeting, self._held = random.Random(0), None, []

    def __call__(self, envelope):
        if self._held and envelope.role == self._held[0][1].role:
            held, self._held = self._held, []
            return passed_on(envelope) + held
        if not self.deeds or self.deeds[0][1] != envelope.kind or envelope.meeting == self._meeting:
            return passed_on(envelope)
        if envelope.topic == RECEIPTS:
            return passed_on(envelope)
        deed, _ = self.deeds.pop(0)
        self._meeting = envelope.meeting
        self.harmed.append(envelope)
        return getattr(self, deed)(envelope) if isinstance(deed, str) else passed_on(deed(envelope))

    def alter(self, envelope):
        body = bytearray(envelope.body)
        body[self._chance.randrange(len(body) // 2, len(body))] ^= 1
        return passed_on(envelope.model_copy(update={"body": bytes(body)}))

    def drop(self, _):
        return []

    def reorder(self, envelope):
        self._held = passed_on(envelope)
        return []

    def reflect(self, envelope):
        """It comes back as the other end's, and is not passed on."""
        return [(envelope.role, envelope.model_copy(update={"role": OTHER[envelope.role], "seq": envelope.seq + 1}))]


def run_through(lab, tamperer):
    """Until every deed is done, and then once more."""
    with Proxy(lab, tamperer) as proxy:
        for _ in range(len(tamperer.deeds) + 1):
            is_last = not tamperer.deeds
            if "sifted" in lab.inputs["sender"]:
                lab.measure(len(tamperer.deeds) + 1)
            lab.run()
            if is_last:
                break
    assert (tamperer.deeds, proxy.reused_keys(), proxy.reused_pulses()) == ([], [], [])
    return proxy


@pytest.mark.parametrize("deed", ["alter", "drop", "reorder", "reflect"])
def test_no_key_comes_of_a_disturbed_exchange(lab, deed):
    lab.settings["receiver"]["link"]["blocks_in_flight"] = 1
    tamperer = Tamperer((deed, kind) for kind in OF_A_BLOCK)
    proxy = run_through(lab, tamperer)
    keys = lab.common_keys()
    assert [own.kind for own in tamperer.harmed if own.topic in keys] == ["receipts"]
    # That block's key became ready at the sender only on a second receipt, with a tag of its own.
    assert any(own.topic == RECEIPTS for own in proxy.heard)
    assert not any(own.kind == "reveal" and own.topic == tamperer.harmed[0].topic for own in proxy.heard)
    assert len(keys) > 1


def changed(kind, **fields):
    def change(envelope):
        message = kind.decode(envelope.body)
        update = {name: make(getattr(message, name)) for name, make in fields.items()}
        return envelope.model_copy(update={"body": message.model_copy(update=update).encode()})

    return change, kind.kind()


def test_well_formed_lies_are_caught_by_the_tags(lab):
    lab.settings["receiver"]["link"]["blocks_in_flight"] = 1
    hidden_errors = changed(Corrected, wrong=lambda wrong: [bytes(len(own)) for own in wrong])
    false_failure = changed(Receipts, failures=lambda failures: dict.fromkeys(failures, "No."))
    tamperer = Tamperer([("alter", "hello"), ("alter", "welcome"), hidden_errors, false_failure])
    proxy = run_through(lab, tamperer)
    keys = lab.common_keys()
    assert tamperer.harmed[2].topic not in keys
    assert tamperer.harmed[3].topic in keys
    greeted = {own.meeting for own in tamperer.harmed[:2]}
    assert not any(own.kind == "reveal" and own.meeting in greeted for own in proxy.heard)


def test_altered_published_pulses_are_not_used(lab):
    with_tags(lab, 1_500_000)
    tamperer = Tamperer([("alter", "publish"), ("alter", "published")])
    proxy = run_through(lab, tamperer)
    assert lab.common_keys()
    assert not any(own.kind == "announce" and own.meeting == tamperer.harmed[1].meeting for own in proxy.heard)


def test_repeats_change_nothing_and_an_old_meeting_cannot_be_played_again(lab):
    said = []
    lab.measure(1.9)
    with Proxy(lab, lambda envelope: said.append(envelope) or passed_on(envelope) * 2):
        lab.run()
    assert list(first := lab.common_keys()) == [0, 1]

    old = [("sender", own) for own in said if own.role == "receiver" and own.kind != "goodbye"]
    lab.measure(0.9)
    with Proxy(lab, lambda envelope: [old.pop(0) for _ in range(len(old))] + passed_on(envelope)) as proxy:
        lab.run()
    assert {own.kind for own in proxy.heard if own.meeting == said[0].meeting} <= {"welcome", "reset", "ping"}
    assert first.items() < lab.common_keys().items()


def test_no_key_or_raw_bit_is_on_the_wire(lab):
    sent, _ = lab.measure(0.9, key_errors=0)
    wire = bytearray()
    with Proxy(lab, lambda envelope: wire.extend(envelope.encode()) or passed_on(envelope)):
        lab.run()
    raw = sent[sent & 2 == 0] & 1
    secrets = [*lab.common_keys().values(), lab.secret.read_bytes()[40:2000], raw.tobytes(), sent.tobytes()]
    secrets += [np.packbits(raw).tobytes()]
    for secret in secrets:
        assert not any(secret[start : start + 96] in wire for start in range(0, len(secret) - 96, 96))
    assert all(len(lab.keys(role)) == 1 for role in ROLES)


def test_kills_of_either_end(lab):
    aftermath = survive(lab, 4)
    assert aftermath.faults == []
    assert aftermath.keys
