"""Measuring, and printing a figure beside its baseline."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

QKDPOST = [sys.executable, "-m", "qkdpost"]

# A child's peak memory starts from its parent's, so a small launcher stands between the two.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, peak / 1e6)
sys.exit(status)
"""


@dataclass(frozen=True)
class Figure:
    """A measurement, its baseline, and the target for their ratio, if there is one."""

    name: str
    value: float
    unit: str
    baseline_name: str
    baseline: float
    at_most: float | None = None
    at_least: float | None = None

    @property
    def ratio(self) -> float:
        return self.value / self.baseline

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.ratio <= self.at_most) and self.ratio >= (self.at_least or 0)

    def __str__(self) -> str:
        target = f"≤ {self.at_most:g}" if self.at_most is not None else f"≥ {self.at_least:g}" if self.at_least else ""
        cells = (
            self.name,
            f"{_rounded(self.value)} {self.unit}",
            f"{_rounded(self.baseline)} {self.unit} ({self.baseline_name})",
            f"{self.ratio:.2f}" if self.ratio >= 0.1 else f"{self.ratio:.2g}",
            target + ("" if self.met else ", **missed**"),
        )
        return f"| {' | '.join(cells)} |"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(figures: Iterable[Figure]) -> int:
    """Print a Markdown table as the figures come, and return an exit status: 1 if any target was missed."""
    print("| Figure | Measured | Baseline | Ratio | Target |\n|---|---|---|---|---|", flush=True)
    missed = False
    for figure in figures:
        print(figure, flush=True)
        missed |= not figure.met
    return int(missed)


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def process_cost(command: Sequence[object], repeats: int = 1) -> Cost:
    """A whole process's wall time, as the best of some runs, and its peak resident memory. Linux and macOS."""
    costs = []
    for _ in range(repeats):
        done = subprocess.run([sys.executable, "-c", _LAUNCHER, *map(str, command)], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")
        costs.append(Cost(*map(float, done.stdout.split())))
    return Cost(min(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
