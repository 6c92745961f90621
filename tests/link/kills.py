"""Kill either end at random moments, and see from the wire and the stores whether anything was used twice."""

import random
import signal
import time
from collections import Counter
from typing import NamedTuple

from qkdpost import read_results
from tests.link.lab import ROLES, ROWS_A_BLOCK
from tests.link.proxy import Proxy

IN_FLIGHT = 3


class Aftermath(NamedTuple):
    keys: int
    dropped_blocks: int
    faults: list[str]


def survive(lab, kills, seed=0):
    chance, faults = random.Random(seed), []
    lab.settings["receiver"]["link"]["blocks_in_flight"] = IN_FLIGHT
    lab.measure(4)
    with Proxy(lab) as proxy:
        running = {role: lab.start(role, "--follow") for role in ROLES}
        try:
            for _ in range(kills):
                _wait_for_a_moment(lab, proxy, running, chance)
                role = chance.choice(ROLES)
                running[role].kill()
                running[role].wait()
                running[role] = lab.start(role, "--follow")
            _wait_for(lab, proxy, running, "receipts")
            for process in running.values():
                process.send_signal(signal.SIGTERM)
            assert [process.wait(30) for process in running.values()] == [0, 0]
        finally:
            for process in running.values():
                process.kill()
        before = len(lab.keys("receiver"))
        lab.measure(2)
        lab.run(300)
    keys = lab.common_keys()
    faults += ["the ends did not go on"] * (len(keys) <= before)
    faults += [f"one-time key {key} was used twice" for key in proxy.reused_keys()]
    faults += [f"pulses {stretch} were used twice" for stretch in proxy.reused_pulses()]
    tickets = Counter(own.topic for own in proxy.heard if own.kind == "tickets")
    faults += [f"block {block} was keyed twice" for block, times in tickets.items() if times > 1]
    for role in ROLES:
        journaled = [own.block for own in read_results(lab.folder / f"{role}.sqlite") if own.secure_length]
        faults += [f"the {role}'s journal differs from its store"] * (journaled != sorted(keys))
        faults += [f"block {own.block} is still pending" for own in lab.entries(role) if own.status == "pending"]
    return Aftermath(len(keys), sum(own.kind == "announce" for own in proxy.heard) - len(keys), faults)


def _wait_for_a_moment(lab, proxy, running, chance):
    """Most moments are just after some kind of message, since an end writes to its disk around those."""
    if kind := chance.choice([None, "announce", "reveal", "corrected", "tickets", "tickets", "receipts"]):
        _wait_for(lab, proxy, running, kind)
    time.sleep(chance.choice([0, 0.003, 0.03, 0.3]) * chance.random() if kind else 1.5 * chance.random())


def _wait_for(lab, proxy, running, kind):
    """New rows come as blocks begin, so that some always wait."""
    seen, started = len(proxy.heard), time.monotonic()
    while kind not in (own.kind for own in proxy.heard[seen:]):
        now, rows = time.monotonic(), lab.inputs["sender"]["sifted"].stat().st_size
        if rows < (proxy.last_block + 1.5 * IN_FLIGHT + 2) * ROWS_A_BLOCK * 1.03:
            lab.measure(1)
        assert now - started < 90, f"no {kind} came"
        for role, process in running.items():
            assert process.poll() is None, (lab.folder / f"{role}.log").read_text()[-2000:]
        time.sleep(0.002)
