"""Both ends of a link in one folder, with their inputs, as threads or as processes."""

import subprocess
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from threading import Event

import numpy as np

from qkdpost.amplify import KeyStore
from qkdpost.link import new_secret, run_link
from qkdpost.planning.tagging import write_tags
from qkdpost.support.errors import QkdpostError
from qkdpost.support.text import as_toml
from tests.support import COMMAND, free_port

ROLES = "sender", "receiver"
PROTOCOL = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.5, 0.4, 0.1]}
BLOCK = 12_000
ROWS_A_BLOCK = 2 * BLOCK
"""Half of the rows are in the key basis."""


class Lab:
    """Its hardware sifts, unless `inputs` is replaced."""

    def __init__(self, folder, **sections):
        self.folder, self.random = folder, np.random.default_rng(1)
        self.endpoint = f"tcp://127.0.0.1:{free_port()}"
        self.secret = folder / "link.secret"
        self.inputs = {role: {"sifted": folder / f"{role}.bin"} for role in ROLES}
        self.settings = {
            role: {
                "protocol": PROTOCOL,
                "security": {"eps_sec": 1e-6, "bound": "kl"},
                "block": {"sifted_bits": BLOCK},
                "stream": {"journal": f"{role}.sqlite"},
                **sections,
                "link": {"endpoint": self.endpoint, **sections.get("link", {})},
            }
            for role in ROLES
        }
        self.results = {role: [] for role in ROLES}
        self.stop = Event()
        new_secret(self.secret)

    def measure(self, blocks, key_errors=0.0005, test_errors=0.002):
        """Add the rows of so many blocks to both ends' files, and return them. Few errors take few round trips."""
        count, random = int(blocks * ROWS_A_BLOCK), self.random
        gains = np.array(PROTOCOL["probabilities"]) * -np.expm1(-0.01 * np.array(PROTOCOL["intensities"]))
        states = random.integers(4, size=count, dtype=np.uint8)
        sent = 4 * random.choice(3, size=count, p=gains / gains.sum()).astype(np.uint8) + states
        read = states ^ (random.random(count) < np.where(states < 2, key_errors, test_errors))
        for role, rows in zip(ROLES, (sent, read), strict=True):
            with self.inputs[role]["sifted"].open("ab") as file:
                file.write(rows.tobytes())
        return sent, read

    def config(self, role):
        path, text = (
            self.folder / f"{role}.toml",
            "".join(f"{name} = {as_toml(own)}\n" for name, own in self.settings[role].items()),
        )
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        return path

    def run_end(self, role, **options):
        """Its totals, or the error that stopped it."""
        options |= {"store": self.folder / role, "stop": self.stop, "on_result": self.results[role].append}
        try:
            return run_link(role, self.config(role), **self.inputs[role], **options)
        except QkdpostError as error:
            return error

    def run(self, seconds=60, meanwhile=lambda: None, **options):
        """Run both ends until they end. What `run_end` gave for each."""
        self.stop.clear()
        with ThreadPoolExecutor() as pool:
            ends = [pool.submit(self.run_end, role, **options) for role in ROLES]
            try:
                meanwhile()
                assert wait(ends, seconds, FIRST_COMPLETED).done
                wait(ends, 3)  # the other may not have been told
            finally:
                self.stop.set()
        return [end.result() for end in ends]

    def start(self, role, *flags):
        """One end's process. What it prints goes to ROLE.log."""
        inputs = [part for name, path in self.inputs[role].items() for part in (f"--{name}", path)]
        arguments = ["link", "--role", role, "--config", self.config(role), "--store", self.folder / role, *inputs]
        with (self.folder / f"{role}.log").open("ab") as log:
            return subprocess.Popen([*COMMAND, *map(str, arguments), *flags], stdout=log, stderr=log)

    def entries(self, role):
        with KeyStore(self.folder / role) as store:
            return list(store.entries())

    def keys(self, role):
        """The ready ones, by block."""
        return {entry.block: entry.path.read_bytes() for entry in self.entries(role) if entry.status == "ready"}

    def common_keys(self):
        """Once both have ended, they must have the same."""
        ours, theirs = map(self.keys, ROLES)
        assert ours.keys() == theirs.keys()
        assert [block for block in ours if ours[block] != theirs[block]] == []
        return ours


def with_tags(lab, pulses, **sections):
    """Give a lab a simulated pattern and time tags, on a link with many clicks, and return the files."""
    own = {name: section for name, section in lab.settings["sender"].items() if name not in ("stream", "link")}
    sifting = {"period_ps": 10_000, "gate_ps": 1000, "hold_off_ns": 0, "preamble_pulses": 200_000}
    sections["sifting"] = sifting | {"channels": {"X": [0, 1], "Z": [2, 3]}} | sections.get("sifting", {})
    sections["channel"] = {"loss_db": 3, "p_ap": 0, "e_mis": 0.002} | sections.get("channel", {})
    written = write_tags(lab.folder / "run", own | sections, pulses=pulses, seed=2)
    for settings in lab.settings.values():
        settings |= sections
    lab.inputs = {"sender": {"pulses": written.pulses}, "receiver": {"tags": written.tags}}
    lab.inputs["receiver"] |= {"bases": written.bases} if written.bases else {}
    return written
