"""Which of a lab's columns or codes is which intensity."""

import math
from collections.abc import Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from qkdpost.config import Basis, Protocol
from qkdpost.inspection.meanings import LEVEL_RANKS, meaning_of
from qkdpost.intake.guards.stated_settings import intensities_in_names
from qkdpost.support.text import natural_key

_MOST_PERMUTED = 6
_BACKGROUNDS = np.geomspace(1e-4, 0.1, 10)
"""Dark counts, as a share of the brightest intensity's detections."""
_CLEARLY_WORSE = 0.1
"""An order fits clearly worse than another if its counts scatter about their expectation by this much more, in log."""


class Order(NamedTuple):
    places: list[int]
    """For each intensity of the protocol, or from the brightest down, the place of its name."""
    settled: bool
    """Whether the names or the counts rule out every other order."""


def order_of(names: Sequence[str], counts: Sequence[float] | None, protocol: Protocol | None, basis: Basis) -> Order:
    """Words such as "decoy" decide first, and then the `counts` under each name. Numbers break a tie."""
    size = len(names)
    means = protocol.intensities_of(basis) if protocol and protocol.size == size else list(range(size, 0, -1))
    falling = sorted(range(size), key=lambda index: -means[index])
    ranks = _ranks(names, protocol, basis)

    def from_brightest(places: Sequence[int]) -> list[int]:
        return [places[falling.index(index)] for index in range(size)]

    def allowed(order: list[int]) -> bool:
        return not any(ranks[order[b]][1] < ranks[order[a]][0] for a, b in combinations(falling, 2))

    numbered = sorted(range(size), key=lambda place: natural_key(" ".join(meaning_of(names[place]).level)))
    by_rank = sorted(numbered, key=ranks.__getitem__)
    others = map(list, permutations(range(size))) if size <= _MOST_PERMUTED else [from_brightest(numbered[::-1])]
    candidates = [order for order in (numbered, from_brightest(by_rank), *others) if allowed(order)]
    candidates = [order for place, order in enumerate(candidates) if order not in candidates[:place]]
    if len(candidates) <= 1 or counts is None or not all(0 <= count < math.inf for count in counts):
        return Order((candidates or [from_brightest(by_rank)])[0], len(candidates) == 1)
    if protocol is None or protocol.size != size:  # brighter pulses are nearly always sent more often, too
        return Order(max(candidates, key=lambda order: [counts[place] for place in order]), True)
    misfits = [_misfit([counts[place] for place in order], protocol, basis) for order in candidates]
    close = [order for order, misfit in zip(candidates, misfits, strict=True) if misfit < min(misfits) + _CLEARLY_WORSE]
    return Order(close[0], len(close) == 1)


def _ranks(names: Sequence[str], protocol: Protocol | None, basis: Basis) -> list[tuple[float, float]]:
    """The first and the last place, from the brightest down, that each name can mean."""
    means = intensities_in_names(names)
    if sum(mean is None for mean in means) <= 1:  # a vacuum is written as 0
        return [(-(mean or 0), -(mean or 0)) for mean in means]
    labels = [label.casefold() for label in (protocol.labels or [] if protocol else [])]
    if protocol and sorted(labels) == sorted(name.casefold() for name in names):
        own = [protocol.intensities_of(basis)[labels.index(name.casefold())] for name in names]
        return [(-mean, -mean) for mean in own]
    levels = [set(meaning_of(name).level) for name in names]
    telling = [
        [LEVEL_RANKS[word] for word in level - set.intersection(*levels) if word in LEVEL_RANKS] for level in levels
    ]
    return [max(ranks, default=(-math.inf, math.inf)) for ranks in telling]


def _misfit(counts: list[float], protocol: Protocol, basis: Basis) -> float:
    """How far counts are from p × (μ + background), for the background that suits them best."""
    means, shares = np.array(protocol.intensities_of(basis)), np.array(protocol.probabilities_of(basis))
    expected = shares * (means + means.max() * _BACKGROUNDS[:, None])
    return float(np.log((np.array(counts) + 1) / expected).std(axis=1).min())
