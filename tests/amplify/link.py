"""Two parties in one temporary folder, with test bits that are no secret."""

import json
from functools import cache

import numpy as np

from qkdpost.amplify import KeyStore, make_keys, match_keys
from qkdpost.keystore.messages import Ticket
from tests.amplify.blocks import measured, results_of
from tests.support import make_records


@cache
def run_of(blocks=3, leaked=6000, **security):
    records = make_records(8 * blocks)
    return results_of(measured(records, leaked) if leaked else records, **security)


def of_kind(events, kind):
    return [event.block for event in events if event.kind == kind]


def said(events):
    return "\n".join(event.message for event in events)


class Link:
    def __init__(self, folder, results=None, seed=0):
        folder.mkdir(exist_ok=True)
        self.folder, self.tickets, self.results = folder, folder / "tickets", results or run_of()
        self.bits = np.random.default_rng(seed).integers(2, size=sum(r.sifted_length for r in self.results), dtype="u1")
        self.result_file = folder / "results.jsonl"
        self.result_file.write_text("".join(result.model_dump_json() + "\n" for result in self.results))
        self.write_raw("alice")
        self.write_raw("bob")

    def write_raw(self, party, bits=None):
        np.packbits(self.bits if bits is None else bits).tofile(self.folder / f"{party}.raw")

    def block_bits(self, block):
        result = self.results[block]
        return self.bits[result.sifted_offset :][: result.sifted_length]

    def places(self, party):
        return {"raw": self.folder / f"{party}.raw", "store": self.folder / party, "tickets": self.tickets}

    def options(self, party):
        return [part for name, path in self.places(party).items() for part in (f"--{name}", path)]

    def make(self, results=None, **options):
        return make_keys(self.results if results is None else results, **self.places("alice") | options)

    def match(self, **options):
        return match_keys(**self.places("bob") | options)

    def exchange(self, **options):
        return self.make(**options) + self.match() + self.make(**options)

    def entries(self, party):
        with KeyStore(self.folder / party) as store:
            return list(store.entries())

    def totals(self, party):
        with KeyStore(self.folder / party) as store:
            return store.totals()

    def statuses(self, party):
        return [entry.status for entry in self.entries(party)]

    def keys(self, party):
        return {entry.block: entry.path.read_bytes() for entry in self.entries(party) if entry.status == "ready"}

    def agreed(self):
        """The blocks with ready keys, which must be the same on both sides."""
        assert self.keys("alice") == self.keys("bob")
        return sorted(self.keys("alice"))

    def file(self, block, kind="ticket"):
        (path,) = self.tickets.glob(f"block-{block:06d}-*.{kind}.json")
        return path

    def ticket(self, block):
        return Ticket.decode(self.file(block).read_bytes(), "ticket")[0]

    def rewrite(self, block, **changes):
        """Change a ticket and its checksum, as a faulty sender would have written it."""
        self.file(block).write_bytes(self.ticket(block).model_copy(update=changes).encode()[0])


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]
