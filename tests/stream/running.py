"""The real `qkdpost serve`, in a process of its own."""

import json
import subprocess
import time

from qkdpost import Config
from qkdpost.saved.journal import stored_results
from qkdpost.stream.journal import snapshot
from tests.support import COMMAND, PROTOCOL_TOML, free_port


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.01)
    return value


def loopback():
    return f"tcp://127.0.0.1:{free_port()}"


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


class RunningService:
    def __init__(self, folder, sifted_bits=500_000, input=None, **stream):
        if "connect" not in stream:
            stream.setdefault("bind", loopback())
        self.endpoint = stream.get("bind") or stream["connect"]
        self.config_path, self._log, self._out = (folder / name for name in ("link.toml", "serve.log", "serve.out"))
        keys = "".join(f"{key} = {_toml(value)}\n" for key, value in stream.items())
        self._text = f"{PROTOCOL_TOML}[block]\nsifted_bits = {sifted_bits}\n[stream]\n{keys}"
        self.configure(**input or {})
        self.journal = self.config.stream.journal
        self.process = None

    def configure(self, **input):
        """Write the config, with this [input]."""
        keys = "".join(f"{key} = {_toml(value)}\n" for key, value in input.items())
        self.config_path.write_text(self._text + (f"[input]\n{keys}" if keys else ""))
        self.config = Config.load(self.config_path)
        return self

    def start(self, wait=True, **options):
        with self._log.open("w") as log, self._out.open("a") as out:
            command = [*COMMAND, "serve", "--config", self.config_path, "--json"]
            self.process = subprocess.Popen(command, stdout=out, stderr=log, **options)
        if wait:
            wait_for(lambda: "Serving" in self.log or self.process.poll() is not None)
            assert self.process.poll() is None, self.log
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return self._log.read_text("utf-8")

    @property
    def printed(self):
        return [json.loads(line) for line in self._out.read_text().splitlines()]

    @property
    def results(self):
        return list(stored_results(self.journal))

    @property
    def totals(self):
        return snapshot(self.journal)[1]
