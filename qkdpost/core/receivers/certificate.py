"""What the checker is given."""

from typing import NamedTuple

from qkdpost.core.inputs import Counts, Vector
from qkdpost.core.renyi.certificate import Ranges


class Outcomes(NamedTuple):
    """Each outcome's weights x, or its counts n, by setting. There are none if the devices lack that outcome.

    "key" and "test" name the basis in which the pulse was sent.
    """

    key_right: Vector
    key_wrong: Vector
    test_right: Vector
    test_wrong: Vector
    key_cross: Vector = ()
    test_cross: Vector = ()
    key_plus: Vector = ()
    key_minus: Vector = ()


class Seen(NamedTuple):
    """A block's counts."""

    outcomes: Outcomes
    unplaced: float = 0
    """Cross clicks that were counted only as a total. `outcomes` has zeros in their place."""


class Bet(NamedTuple):
    """The member `design` of a family of weights, with its prior π, order λ and phase r."""

    design: tuple[int, ...]
    prior: float
    order: float
    phase: float
    weights: Outcomes


class Certificate(NamedTuple):
    """One bet, and the source's tolerances that it was made for."""

    ranges: Ranges
    power_tolerance: float
    main: Bet


def seen_in(counts: Counts, *, passive: bool, three_states: bool) -> Seen | None:
    """The counts that a bet on such devices weighs, or None if the block lacks any of them."""
    more, unplaced = counts.further, 0.0
    cross = (more.key_cross, more.test_cross) if passive else ((), ())
    if None in cross and more.cross_total is not None:
        cross, unplaced = ([0] * len(counts.key[0]),) * 2, more.cross_total
    further = *cross, *((more.key_plus, more.key_minus) if three_states else ((), ()))
    sifted = [
        row
        for detections, errors in (counts.key, counts.test)
        for row in ([n - m for n, m in zip(detections, errors, strict=True)], errors)
    ]
    given = [row for row in further if row is not None]
    return Seen(Outcomes(*sifted, *given), unplaced) if len(given) == len(further) else None
