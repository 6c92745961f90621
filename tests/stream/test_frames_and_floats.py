"""Messages whose counts would be lost in an earlier frame, or were rounded or clamped by their type."""

import json
import struct

import msgpack
import numpy as np
import pytest
import zmq

from qkdpost import InputError, Processor
from qkdpost.stream.inlet import Inlet
from qkdpost.stream.messages import Message, MessageParser
from tests.stream.spellings import FIELDS, OWN_NAMES, as_json, in_own_names, packed
from tests.support import make_config, make_records

FIRST, SECOND = make_records(2)
ENCODERS = {
    "json": (as_json, {}),
    "own names": (lambda record: as_json(in_own_names(record)), {}),
    "arrays": (lambda record: as_json([in_own_names(record)]), {}),
    "msgpack": (lambda record: msgpack.packb(in_own_names(record)), {"encoding": "msgpack"}),
    "binary": (packed, {"encoding": "binary", "fields": FIELDS}),
}
PEERS = {"router": zmq.DEALER, "pull": zmq.PUSH}


def errors_of(messages, socket, stream, folder):
    """What a real socket's inlet says of some messages."""
    settings = make_config(stream=stream | {"socket": socket, "bind": f"ipc://{folder}/s"}).stream
    with zmq.Context() as context, context.socket(PEERS[socket]) as peer:
        inlet, arrived = Inlet(context, settings, lambda _: None), []
        peer.connect(settings.endpoint)
        for frames in messages:
            peer.send_multipart(frames)
        while len(arrived) < len(messages) and inlet.socket.poll(10_000):
            arrived += inlet.receive()
        inlet.close()
        context.destroy(linger=0)
    return [message.error and message.error.partition(",")[0] for message in arrived]


@pytest.mark.parametrize("socket", PEERS)
@pytest.mark.parametrize("name", ENCODERS)
def test_counts_in_an_earlier_frame_are_refused(tmp_path_factory, socket, name):
    encode, stream = ENCODERS[name]
    first, second = encode(FIRST), encode(SECOND)
    lossy = [[first, second], [b"topic", first, second], [b"", first, second]]
    sound = [[second], [b"", second], [b"topic", second], [b'{"frame": 1, "format": "counts"}', second]]
    errors = errors_of(lossy + sound, socket, stream, tmp_path_factory.mktemp("s"))
    assert errors == ["an earlier frame holds counts too"] * 3 + [None] * 4


def test_so_are_leakage_and_a_damaged_record_there(tmp_path_factory):
    messages = [[b'{"leaked_bits": 9000}', as_json(SECOND)], [as_json(FIRST)[:-1], as_json(SECOND)]]
    assert errors_of(messages, "pull", {}, tmp_path_factory.mktemp("s")) == ["an earlier frame holds counts too"] * 2


def taken(payload, stream, **settings):
    """The records of one message."""
    config = make_config(stream=stream, input=settings)
    parser = MessageParser(config, Processor(config).intake)
    parser.parse([message := Message([], payload)])
    if message.error:
        raise InputError(message.error)
    return list(parser.take([message], []).batch.records())


MSGPACK = {"encoding": "msgpack"}


def as_floats(record, **more):
    return json.loads(json.dumps(record | more), parse_int=float)


def long_rows(record):
    return [
        {"seq": 0, "basis": b, "intensity": level} | {name: own[n] for name, own in record[b].items()}
        for b in "XZ"
        for n, level in enumerate(["signal", "decoy", "vacuum"])
    ]


@pytest.mark.parametrize(("spelt", "names"), [(dict, {}), (in_own_names, OWN_NAMES), (long_rows, {})])
def test_a_float32_is_a_count_only_while_it_is_exact(spelt, names):
    small = as_floats(FIRST, laser_hz=1.25e9)
    (record,) = taken(msgpack.packb(spelt(small), use_single_float=True), MSGPACK, names=names)
    assert record["X"] == FIRST["X"]
    large = as_floats(FIRST, X=FIRST["X"] | {"sent": [2**24 + 1, 10**7, 10**7]})
    assert taken(msgpack.packb(spelt(large)), MSGPACK, names=names)[0]["X"]["sent"][0] == 2**24 + 1
    with pytest.raises(InputError, match="16777216 overflows the digits of float32"):
        taken(msgpack.packb(spelt(large), use_single_float=True), MSGPACK, names=names)


def test_the_same_holds_in_python():
    with pytest.raises(InputError, match="overflows the digits of float32"):
        Processor(make_config()).push(FIRST | {"leaked_bits": np.float32(2**24 + 1)})


@pytest.mark.parametrize(("kind", "code", "count"), [("<u2", "H", 65535), ("<f4", "f", 2**24 + 1)])
def test_packed_long_rows_keep_the_limits_of_their_types(kind, code, count):
    fields = [["seq", "<u4"], ["basis", "S1"], ["intensity", "<u1"], ["detections", kind], ["errors", "<u2"]]

    def message(signal):
        counts = [(0, signal, 600), (1, 7000, 90), (2, 20, 2)]
        return b"".join(struct.pack(f"<IcB{code}H", 0, basis, *row) for basis in (b"X", b"Z") for row in counts)

    stream = {"encoding": "binary", "fields": fields}
    assert taken(message(50_000), stream)[0]["Z"]["detections"] == [50_000, 7000, 20]
    with pytest.raises(InputError, match=r"the most that its type holds|overflows the digits"):
        taken(message(count), stream)
