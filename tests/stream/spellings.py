"""One run as acquisitions publish it, each with the settings that attach to it."""

import json
import struct
from typing import NamedTuple

import msgpack
import numpy as np

COUNTERS = [(basis, name) for basis in "XZ" for name in ("sent", "detections", "errors")]
LEVELS = ("sig", "dec", "vac")
LETTERS = {"sent": "pulses", "detections": "n", "errors": "m"}
OWN_NAMES = {f"{b}.{name}": [f"{LETTERS[name]}{b}_{level}" for level in LEVELS] for b, name in COUNTERS}
OWN_NAMES |= {"source": "run_id", "seq": "frame", "time": "t"}
FIELDS = [["source", "S8"], ["seq", "<u8", 1], ["time", "<f8", 1], *([f"{b}.{name}", "<u4", 3] for b, name in COUNTERS)]


def as_json(data):
    return json.dumps(data).encode()


def in_own_names(record):
    row = {OWN_NAMES[name]: record[name] for name in ("source", "seq", "time")}
    for basis, name in COUNTERS:
        row |= dict(zip(OWN_NAMES[f"{basis}.{name}"], record[basis][name], strict=True))
    return row | {"laser_temperature": 24.5}


def packed(record):
    counts = [count for basis, name in COUNTERS for count in record[basis][name]]
    return struct.pack("<8sQd18I", record["source"].encode(), record["seq"], record["time"], *counts)


def running(records, wrap=2**62):
    """The records as running totals."""
    sums = {(b, name): np.cumsum([r[b][name] for r in records], axis=0) % wrap for b, name in COUNTERS}
    return [
        record | {b: {name: sums[b, name][row].tolist() for name in record[b]} for b in "XZ"}
        for row, record in enumerate(records)
    ]


def from_zero(records):
    """The run with an empty record first, as counters that have just been cleared give."""
    nothing = {name: [0, 0, 0] for name in records[0]["X"]}
    return [records[0] | {"X": nothing, "Z": nothing}, *records[1:]]


class Spelling(NamedTuple):
    encode: object
    stream: dict
    input: dict

    def messages(self, records):
        return list(map(self.encode, running(records, 2**32) if self.input.get("cumulative") else records))


SPELLINGS = {
    "native JSON": Spelling(as_json, {}, {}),
    "own names": Spelling(lambda record: as_json(in_own_names(record)), {}, {"names": OWN_NAMES}),
    "MessagePack": Spelling(msgpack.packb, {"encoding": "msgpack"}, {}),
    "binary": Spelling(packed, {"encoding": "binary", "fields": FIELDS}, {}),
    "running totals": Spelling(as_json, {}, {"cumulative": True, "counter_bits": 32}),
}
