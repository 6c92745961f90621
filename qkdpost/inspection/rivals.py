"""Choosing among several names that could each be one counter. A wrong choice there can lengthen the key."""

from collections.abc import Sequence
from typing import NamedTuple

from qkdpost.inspection.meanings import UNNAMED_DOUBT, UNSIFTED_DOUBT, meaning_of
from qkdpost.inspection.proposal import as_toml
from qkdpost.model.vocabulary import sifting_in

_HOPELESS_QBER = 0.25
_LEAST_SIFTED = 0.05
"""A column with a smaller share of the detections than this counts something else, such as double clicks."""


class Candidate(NamedTuple):
    names: list[str]
    total: float


def most_errors(candidates: Sequence[Candidate], detections: float) -> Candidate:
    """Given the likeliest first, the one that gives the least key. The others may be left over after correction."""
    plausible = [
        candidate
        for candidate in candidates[1:]
        if candidate.total < _HOPELESS_QBER * detections and sifting_in(candidate.names[0]) != "before"
    ]
    return max([candidates[0], *plausible], key=lambda candidate: candidate.total)


def question_of_detections(candidates: Sequence[Candidate], errors: float) -> str | None:
    """What to ask the user, if a less likely name has fewer detections and could be the sifted ones."""
    best, *others = candidates
    if sifting_in(best.names[0]) == "after":
        return None
    for other in others:
        meaning = meaning_of(other.names[0])
        named = meaning.doubt < min(UNSIFTED_DOUBT, UNNAMED_DOUBT) and (len(other.names) > 1 or not meaning.level)
        if named and max(_LEAST_SIFTED * best.total, errors / _HOPELESS_QBER) < other.total < best.total:
            first, second = (as_toml(c.names if len(c.names) > 1 else c.names[0]) for c in (best, other))
            return f"{first} or {second}, whichever counts the detections that are left after sifting"
    return None
