"""Whatever arrives, the service answers it and counts only what it acknowledges. QKDPOST_FUZZ scales the effort."""

import json
import os
import random

import msgpack
import pytest
import zmq

from tests.stream.spellings import FIELDS, OWN_NAMES, as_json, in_own_names, packed
from tests.stream.spellings import running as totals_of
from tests.support import make_records

ODD_VALUES = [
    *(None, True, "", "\0", "\ud800", "µ" * 300, "1999-12-31", "0001-01-01T00:00+23:59", [], {}, [[]], [0] * 11),
    *(-1, 0, 0.5, -0.0, 1e15, 10**15, 2**62, 2**63 - 1, 2**64, 1e19, 1e308, 5e-324, 10**400, float("nan")),
]
ODD_BYTES = [b'"', b"\\", b"[" * 40, b"{", b"}", b",", b"\xff", b"\0", b" ", b"1e999", b"9" * 5000, b"\xef\xbb\xbf"]
ODD_BYTES += [b"\xc1", b"\x91" * 40, b"\xdd\xff\xff\xff\xff", b"\xc7\x01\x05x", b"\xd6\xff\0\0\0\0", b"\xc4\x01\xff"]


def with_odd_value(rng, data):
    if not isinstance(data, dict | list) or not data or rng.random() < 0.1:
        return rng.choice(ODD_VALUES)
    data = data.copy()
    key = rng.choice(list(data) if isinstance(data, dict) else range(len(data)))
    if rng.random() < 0.15:
        del data[key]
    else:
        data[key] = with_odd_value(rng, data[key])
    return data


def mangled(rng, data, encode):
    data = rng.choice([data, data, [data, data], {"results_after": 0}])
    for _ in range(rng.randrange(3)):
        data = with_odd_value(rng, data)
    try:
        return damaged(rng, encode(data))
    except (OverflowError, ValueError):  # MessagePack has no such value
        return damaged(rng, b"\x91")


def damaged(rng, text):
    if rng.random() < 0.3:
        place = rng.randrange(len(text))
        text = text[:place] + rng.choice(ODD_BYTES) + text[place + rng.randrange(3) :]
    return [*rng.choices([b"", b"topic"], k=rng.choice([0, 0, 0, 1, 12])), text]


def overwritten(rng, record):
    text = bytearray(packed(record) * rng.choice([1, 1, 2]))
    for place in rng.sample(range(len(text) - 8), rng.randrange(3)):
        text[place : place + 8] = rng.choice([b"\xff" * 8, bytes(8), rng.randbytes(8)])
    return damaged(rng, bytes(text))


def few_events(rng, record):
    size = rng.randrange(4)
    columns = {"basis": rng.choices("XZ", k=size), "intensity": rng.choices(range(3), k=size), "error": [0] * size}
    return {"seq": record["seq"]} | columns


LONG_ROW = {"basis": "X", "intensity": 0, "detections": 9, "errors": 1}
SIGNED = [[name, "<f4" if name == "Z.errors" else kind.replace("u", "i"), *count] for name, kind, *count in FIELDS]
TOTALS = {"cumulative": True, "counter_bits": 32}
KINDS = {
    "native": (lambda rng, r: mangled(rng, r | {"leaked_bits": 6000}, as_json), {}),
    "own names": (lambda rng, r: mangled(rng, in_own_names(r), as_json), {"input": {"names": OWN_NAMES}}),
    "long": (lambda rng, r: mangled(rng, LONG_ROW | {"seq": r["seq"] // 9}, msgpack.packb), {"encoding": "msgpack"}),
    "events": (lambda rng, r: mangled(rng, few_events(rng, r), as_json), {}),
    "MessagePack": (lambda rng, r: mangled(rng, r, msgpack.packb), {"encoding": "msgpack"}),
    "binary": (overwritten, {"encoding": "binary", "fields": FIELDS}),
    "binary totals": (overwritten, {"encoding": "binary", "fields": SIGNED, "input": TOTALS}),
    "totals": (lambda rng, r: mangled(rng, r, as_json), {"input": TOTALS}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(int(os.environ.get("QKDPOST_FUZZ", "1"))))
@pytest.mark.exhaustive
def test_every_message_gets_one_clear_reply(service, sockets, seed, kind):
    (make, settings), rng, count = KINDS[kind], random.Random(seed), 3000 if kind == "native" else 600
    running = service(sifted_bits=200_000, **settings)
    dealer = sockets(zmq.DEALER, connect=running.endpoint, rcvhwm=0)
    records = make_records(count, seed=seed)
    if kind == "binary totals":  # these fields take Z's errors for floats
        records = [r | {"Z": r["Z"] | {"errors": [0, 0, 0]}} for r in records]
    for record in totals_of(records, 2**32) if "totals" in kind else records:
        dealer.send_multipart(make(rng, record))
    replies = [json.loads(dealer.recv_multipart()[-1]) for _ in records]
    errors = [reply["error"] for reply in replies if "error" in reply]
    acknowledged = {(reply["source"], reply["acked"]) for reply in replies if "acked" in reply}
    assert all(0 < len(error) < 1000 for error in errors)
    assert running.totals.rejects == len(errors) > count / 6
    if kind != "long":  # those records are never whole
        assert (
            running.totals.records
            >= len(acknowledged) - ("totals" in kind) * 20
            > count / (10 if kind == "events" else 6)
        )
    assert all(result.id == result.computed_id() for result in running.results)
    assert running.process.poll() is None
    assert "Traceback" not in running.log
    assert "Warning" not in running.log
