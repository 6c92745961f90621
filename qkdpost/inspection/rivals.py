"""Choosing among several names that could each be one counter. A wrong choice there can lengthen the key."""

from collections.abc import Sequence
from typing import NamedTuple

from qkdpost.inspection.meanings import UNSIFTED_DOUBT, meaning_of
from qkdpost.model.vocabulary import sifting_in, words_of
from qkdpost.support.errors import InputError, shown
from qkdpost.support.text import as_toml

_HOPELESS_QBER = 0.25
_LEAST_SIFTED = 0.05
"""A column with a smaller share of the detections than this counts something else, such as double clicks."""
_SAMPLE = frozenset("sample sampled subset subsample".split())
_LEFT_OVER = frozenset("after post residual remaining left uncorrected".split())


class Undecided(InputError):
    """Several readings fit, and neither the names nor the counts say which is right."""


class Candidate(NamedTuple):
    """The names that together give one counter of one basis: an array's, or a column's for each intensity."""

    names: list[str]
    total: float
    doubt: tuple[int, int] = (0, 0)


def most_errors(candidates: Sequence[Candidate], detections: float) -> Candidate:
    """Given the likeliest first, the one that gives the least key. The others may be left over after correction."""
    plausible = [
        candidate
        for candidate in candidates[1:]
        if candidate.total < _HOPELESS_QBER * detections and sifting_in(candidate.names[0]) != "before"
    ]
    return max([candidates[0], *plausible], key=lambda candidate: candidate.total)


def refuse_parts(errors: Candidate, candidates: Sequence[Candidate]) -> None:
    """Of err_H and err_V, neither is all the errors."""
    alike = [
        other
        for other in candidates
        if (meaning := meaning_of(other.names[0])).doubt == meaning_of(errors.names[0]).doubt
        and (meaning.rest or meaning.level)
        and _LEFT_OVER.isdisjoint(words_of(other.names[0]))
        and sifting_in(other.names[0]) != "before"
        and other.total
    ]
    others = [other for other in alike if other != errors]
    if errors in alike and others and (len(others) == 1 or sum(other.total for other in others) != errors.total):
        raise Undecided(
            f"{shown(errors.names[0])} and {shown(others[0].names[0])} may each be a part of the errors. If so, add "
            "them up in one column. If not, give the right one as errors in [input.names]."
        )


def refuse_sampled(errors: str, detections: str) -> None:
    """A sample's errors, set against all the detections, would give too long a key."""
    if _SAMPLE.intersection(words_of(errors)).difference(words_of(detections)):
        raise Undecided(
            f"{shown(errors)} seems to be of a sample only, and the length needs the errors among all of "
            f"{shown(detections)}. If it is those, name it in [input.names]."
        )


def question_of_detections(candidates: Sequence[Candidate], errors: float) -> str | None:
    """What to ask the user, if a less likely name has fewer detections and could be the sifted ones."""
    best, *others = candidates
    if sifting_in(best.names[0]) == "after":
        return None
    for other in others:
        meaning = meaning_of(other.names[0])
        named = meaning.doubt < UNSIFTED_DOUBT and (len(other.names) > 1 or not meaning.level)
        if named and max(_LEAST_SIFTED * best.total, errors / _HOPELESS_QBER) < other.total < best.total:
            first, second = (as_toml(c.names if len(c.names) > 1 else c.names[0]) for c in (best, other))
            return f"{first} or {second}, whichever counts the detections that are left after sifting"
    return None
