"""Telling random bits from what plainly is not: text, a byte for each bit, unwritten zeros, a buffer saved twice.

Call bits *fair* if each, whatever came before it, is 1 with a probability within `bias` of one half. No rule that
guesses a bit from earlier ones is then right more often than a coin of 1/2 + `bias`, so Chernoff's bound limits its
score on any stretch. Some simple rules are scored on the whole string and on stretches of every size, and they share
FALSE_ALARM with the search for frames. This finds blunders. It cannot show that bits are secret.
"""

import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr

from qkdpost.amplify.bits import Bits
from qkdpost.amplify.frames import find_frames
from qkdpost.amplify.headers import find_headers
from qkdpost.amplify.words import WORD, Words, advanced, as_words, landmarks
from qkdpost.model import Settings
from qkdpost.support.errors import Cause, InputError, Kind, cause_of, reworded

log = logging.getLogger(__name__)

FALSE_ALARM = 1e-12
"""Fair bits are refused with at most this probability."""
DETECTOR_BIAS = 0.06
"""Sifted key may hold from 44% to 56% ones. Unequal detectors and their dead time give a few percent."""

_NOTABLE_BIAS = 0.02
"""Beyond what the receiver explains, so much gets a warning."""
_MOST_BIAS = 0.25
"""Beyond this, the bits are more likely to be in a wrong format than to be biased."""
_LAGS = (1, 2, 3, 4, 8, 16, 32, 64)
_ROWS = 128
"""Words whose places are counted together. The sums must fit a byte."""
_SCORES = 1 + 8 + len(_LAGS) + 1
_EVERY_BYTE = 0x0101010101010101


class _Score(NamedTuple):
    """How often a rule held in each of a string's equal cells."""

    claim: str
    hits: NDArray[np.uint8]
    """A row for each cell, and a column for each rule that shares this claim."""
    tries: int
    cell_bits: int


def stated_bias(settings: Settings) -> float:
    """By how much the share of ones may miss one half, because the key basis's detectors are stated to differ."""
    if not (receiver := settings.receiver):
        return 0.0
    worse, better = sorted(getattr(receiver.efficiencies, settings.protocol.key))
    worse, better = worse * (1 - receiver.efficiency_tolerance), better * (1 + receiver.efficiency_tolerance)
    return float(better / (worse + better)) - 0.5


def check_sifted(bits: Bits, name: str, stated: float = 0.0) -> None:
    """Raise an InputError, which starts with `name`, if the bits are plainly not sifted key, or are too biased.

    `stated` is the `stated_bias`. A smaller bias that it does not explain gets a warning.
    """
    ones, allowed = int(np.count_nonzero(bits)), min(DETECTOR_BIAS + stated, _MOST_BIAS)
    bias = abs(ones / max(len(bits), 1) - 0.5)

    def fault(bias: float) -> str | None:
        guess = 0.5 + bias
        found = find_pattern(bits, bias) or find_frames(bits, guess, FALSE_ALARM / 4)
        return found or find_headers(bits, guess, FALSE_ALARM / 8)

    def biased() -> str:
        return (
            f"{name} is biased: {ones / len(bits):.1%} of its {len(bits):,} bits are 1. Most likely the key basis's "
            "two detectors differ in efficiency, or else the sender's bits are not uniform. The length holds only for "
            "uniform bits, and for detectors that are equal or as [receiver] efficiencies states them."
        )

    if pattern := fault(allowed):
        # If bits with their own share of ones would pass, that share is all that is wrong.
        if allowed < bias < _MOST_BIAS and not fault(bias + _NOTABLE_BIAS):
            raise InputError(f"{biased()} Measure the detectors, state them, and process the records again.")
        raise InputError(
            f"{name} is not sifted key: {pattern}. Give the corrected bits alone, packed or as a .npy array: not text, "
            "frames, a byte or a character for each bit, or a part of the file that is not written yet."
        )
    if _surprise(max(ones, len(bits) - ones), len(bits), 0.5 + stated + _NOTABLE_BIAS) > -math.log(FALSE_ALARM):
        log.warning("%s", biased())


def check_seed(seed: Bits, name: str = "The seed") -> None:
    """Raise an InputError, which starts with `name`, if the bits are plainly not uniform."""
    if pattern := find_pattern(seed, 0.0):
        lopsided = "far from half of its bits are 1: " if cause_of(pattern).kind == Kind.LOPSIDED else ""
        raise InputError(f"{name} is not random: {lopsided}{pattern}. Draw a new one.")


def find_pattern(bits: Bits, bias: float) -> str | None:
    """What shows that the bits are not fair, or None. It gives places and shares, and never quotes a bit."""
    lead = len(bits) % WORD  # words are counted back from the end, which is where an unfinished file has its zeros
    words = as_words(bits[lead:])
    if not len(words):
        return None
    # Half of FALSE_ALARM goes to the scores: to each one's two tails, for each size, in the last stretch and the rest.
    allowance = FALSE_ALARM / 2 / (_SCORES * 2 * (len(words).bit_length() + 1) * 2)
    for score in _scores(bits[lead:], words):
        if stretch := _unlikely_stretch(score, 0.5 + bias, allowance):
            first, stop, share = stretch
            start = lead + first * score.cell_bits if first else 0
            place = f"from bit {start:,} to {lead + stop * score.cell_bits - 1:,}"
            return reworded(f"{place}, {share:.0%} {score.claim}", score.claim)
    # Two given stretches of 128 fair bits are equal with probability below 1e-32, and there are under 1e18 pairs.
    pairs = words[: len(words) // 2 * 2].reshape(-1, 2)
    for places, rows in ((range(0, len(pairs) * 2 * WORD, 2 * WORD), pairs), landmarks(words)):
        if twins := _equal_rows(rows):
            earlier, later = (lead + int(places[row]) for row in twins)
            return f"the stretch at bit {later:,} repeats the one at bit {earlier:,}"
    return None


def _scores(bits: Bits, words: Words) -> Iterator[_Score]:
    def counted(matches: Words) -> NDArray[np.uint8]:
        return np.bitwise_count(matches)[:, None]

    yield _Score(Cause("of the bits are 1", Kind.LOPSIDED), counted(words), WORD, WORD)
    for place in range(8):
        yield _Score(
            "of the bits at one place in each byte are 1", counted(words & np.uint64(_EVERY_BYTE << place)), 8, WORD
        )
    for lag in _LAGS:
        changes = counted(words ^ advanced(words, lag))[:-1]
        yield _Score(f"of the bits differ from the one {lag} before", changes, WORD, WORD)
    cells = bits[: len(words) // _ROWS * _ROWS * WORD].reshape(-1, _ROWS, WORD)
    ones = np.einsum("crp->cp", cells)
    yield _Score("of the bits at one place in every 64 are 1", ones, _ROWS, _ROWS * WORD)


def _unlikely_stretch(score: _Score, guess_chance: float, allowance: float) -> tuple[int, int, float] | None:
    """The first cell, the end and the share of hits of a stretch where a rule did too well or too badly.

    Sizes halve from the whole string down to one cell. Stretches of one size overlap by half, and one ends the string.
    """
    cells, rules = score.hits.shape
    totals = np.zeros((cells + 1, rules), np.uint32)
    np.cumsum(score.hits, axis=0, dtype=np.uint32, out=totals[1:])
    size = cells
    while size:
        tries = size * score.tries
        if tries * -math.log(guess_chance) < -math.log(allowance):  # from here on, even a perfect score could be chance
            break
        for start, step in ((cells - size, size), (0, max(size // 2, 1))):
            hits = totals[start + size :: step] - totals[start : cells - size + 1 : step]
            for extreme in (int(hits.min()), int(hits.max())):
                if _surprise(max(extreme, tries - extreme), tries, guess_chance) > math.log(hits.size / allowance):
                    first = start + step * int(np.argwhere(hits == extreme)[0, 0])
                    return first, first + size, extreme / tries
        size //= 2
    return None


def _surprise(hits: int, tries: int, guess_chance: float) -> float:
    """−ln of Chernoff's bound on so many hits, when each try succeeds with probability at most `guess_chance`."""
    if hits <= guess_chance * tries:
        return 0.0
    return float(rel_entr(hits, guess_chance * tries) + rel_entr(tries - hits, (1 - guess_chance) * tries))


def _equal_rows(rows: Words) -> tuple[int, int] | None:
    """The numbers of two equal rows. Sorting one column first leaves few rows, or none, to compare whole."""
    column = np.sort(rows[:, -1])
    seen: dict[bytes, int] = {}
    for number in np.flatnonzero(np.isin(rows[:, -1], column[1:][column[1:] == column[:-1]])):
        if (earlier := seen.setdefault(rows[number].tobytes(), int(number))) != number:
            return earlier, int(number)
    return None
