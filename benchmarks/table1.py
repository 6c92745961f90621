"""Table I of Chau, arXiv:1806.05073v1, planned from a cold start: both its halves, and the same cells for our bounds.

The search sees docs/table1.toml alone. The vectors supply only the rates to compare with.
"""

import json
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from benchmarks.harness import Figure, report
from qkdpost.model import PartialConfig
from qkdpost.planning import sweep, variants

ROOT = Path(__file__).parents[1]
BOUNDS = ("chau2018", "chau2018-hoeffding", "mcdiarmid", "kl")
RENYI_TARGETS = {10**5: 0.39, 10**6: 0.85, 10**7: 1.30, 10**9: 2.12}
"""With three intensities: about 98% of what a separate solver reached."""
SIZES = (3, 4, 5, 6)
POWERS = range(5, 12)
UNIT = "×1e-5 bit/pulse"
Cell = tuple[str, int, int]
"""A bound, a number of intensities and a block size."""


@cache
def planned() -> dict[Cell, float]:
    config = PartialConfig.load(ROOT / "docs/table1.toml")
    planners = variants(config, bounds=[*BOUNDS, "renyi"], intensities=SIZES, blocks=[10**power for power in POWERS])
    plans = sweep(planners, os.cpu_count() or 1)
    return {(plan.bound, plan.intensity_count, plan.block_size): plan.rate * 1e5 for plan in plans}


def references() -> tuple[dict[Cell, float], dict[Cell, float]]:
    """The paper's rates, and the best that an independent search found."""
    printed, best = {}, {}
    for row in map(json.loads, (ROOT / "tests/vectors/table1.jsonl").read_text("utf-8").splitlines()):
        printed |= {(bound, row["k"], row["sifted_bits"]): rate for bound, rate in row["printed"].items()}
        best |= {(bound, row["k"], row["sifted_bits"]): known["rate"] for bound, known in row["best_known"].items()}
    return printed, best


def tables() -> Iterator[str]:
    """The lines of docs/rates.md's tables."""
    rates, (printed, _) = planned(), references()

    def rate(*cell: object) -> str:
        return f"{rates[cell]:.4f}" + (f" ({printed[cell]:g})" if cell in printed else "")

    for bound in (*BOUNDS, "renyi"):
        yield f"| `{bound}` | {' | '.join(f'k = {k}' for k in SIZES)} |"
        yield "|---" + "|--:" * len(SIZES) + "|"
        for power in POWERS:
            yield f"| 1e{power} | {' | '.join(rate(bound, k, 10**power) for k in SIZES)} |"
        yield ""


def figures() -> Iterator[Figure]:
    rates, (printed, best) = planned(), references()

    def extreme(pick, baselines: dict[Cell, float], name: str, bound: str, sizes: tuple[int, ...], **target) -> Figure:
        cells = [cell for cell in baselines if cell[0] == bound and cell[1] in sizes]
        cell = pick(cells, key=lambda cell: rates[cell] / baselines[cell])
        which = f"{'lowest' if pick is min else 'highest'} of {len(cells)} cells (k = {cell[1]}, {cell[2]:.0e} bits)"
        return Figure(f"Table I, {bound}: {which}", rates[cell], UNIT, name, baselines[cell], **target)

    for bound in BOUNDS:
        yield extreme(min, best, "best known", bound, SIZES, at_least=0.99)
    targets = {("renyi", 3, size): rate for size, rate in RENYI_TARGETS.items()}
    yield extreme(min, targets, "target", "renyi", SIZES[:1], at_least=1)
    yield extreme(min, printed, "printed", "chau2018", SIZES[:1], at_least=0.99)
    yield extreme(max, printed, "printed", "chau2018", SIZES[:1], at_most=1.01)
    yield extreme(min, printed, "printed", "chau2018", SIZES[1:], at_least=1)


if __name__ == "__main__":
    print("\n".join(tables()))
    sys.exit(report(figures()))
