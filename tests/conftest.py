import gc
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from qkdpost.cli import main
from tests.stream.running import RunningService

gc.set_threshold(100_000)  # as the command does
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=300)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The reference data that is not ours to redistribute. Tests that need it skip without it."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "real-runs").is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder


@pytest.fixture
def service(tmp_path):
    """Starts real services: `service(sifted_bits=…, **stream_keys)` returns a RunningService."""
    started = []

    def start(**settings):
        started.append(RunningService(tmp_path, **settings))
        return started[-1].start()

    yield start
    for running in started:
        running.kill()


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
