"""python -m benchmarks [TOPIC…]: every figure beside its baseline."""

import sys
from importlib import import_module

from benchmarks.harness import report

TOPICS = (
    "startup",
    "block",
    "renyi",
    "receivers",
    "rules",
    "files",
    "sifting",
    "stream",
    "soak",
    "reconcile",
    "amplify",
    "keys",
    "link",
    "planning",
)

if __name__ == "__main__":
    topics = sys.argv[1:] or TOPICS
    if unknown := set(topics) - set(TOPICS):
        sys.exit(f"No benchmark of {', '.join(sorted(unknown))}. There are: {', '.join(TOPICS)}.")
    sys.exit(report(figure for topic in topics for figure in import_module(f"benchmarks.{topic}").figures()))
