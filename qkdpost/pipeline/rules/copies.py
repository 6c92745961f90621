"""Rule 2: counts that exactly repeat earlier ones, where chance cannot explain it, are a copy.

A record of rarity r equals a given earlier one with a chance of at most 2^−r. Two tests rest on that.

- Evidence adds up from record to record, in any order. An honest record multiplies it by at most 1 on average, so it
  reaches 2^32 less than once in 2^32 records. One bright record is enough to get there.
- Faint records match by chance all the time. They are compared in stretches, each just long enough to be rare.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.pipeline.rules.marks import MOST_BITS, Marks, among_earlier, mixed
from qkdpost.pipeline.rules.sample import Hashes

SURE_BITS = 32
"""Each test raises a false alarm less than once in 2^32 records."""
LONGEST_STRETCH = 64
_BASE = 0x9E3779B97F4A7C15
_INVERSE = pow(_BASE, -1, 2**64)

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class CopyState:
    """What one batch leaves for the next. As JSON, it is part of the journal's format."""

    compared: int = 0
    evidence: float = 0.0
    """In bits."""
    hashes: list[int] = field(default_factory=list)
    rarities: list[float] = field(default_factory=list)
    """Those of the latest records, with which a stretch may begin."""


class Copies(NamedTuple):
    """What the rule finds among some records."""

    rows: Flags
    """The records of each copy."""
    partial: bool
    """Whether a copy may have more records than these: earlier ones, or some too faint to be picked out."""
    marks: Hashes
    state: CopyState


def find_copies(linear: Hashes, rarities: NDArray[np.float64], marks: Marks, state: CopyState) -> Copies:
    """Compare records with all before them. Nothing changes until the caller keeps the marks and the state."""
    size, context = len(linear), len(state.hashes)
    rows, own = np.arange(size), mixed(linear)
    hashes, bits = np.append(np.array(state.hashes, np.uint64), own), np.append(state.rarities, rarities)

    # Half of the evidence is kept, a quarter is staked on a repeat of the record before, and a quarter on any earlier.
    known = marks.have(own) | among_earlier(own, rows, own, rows)
    again = np.append(False, hashes[1:] == hashes[:-1])[context:]
    earlier = np.clip(state.compared + rows, 1, 2**MOST_BITS)
    gains = np.log2(1 / 2 + np.exp2(np.minimum(rarities, 200) - 2) * (again + known / earlier))
    total = state.evidence + np.cumsum(gains)
    evidence = total - np.minimum.accumulate(np.minimum(total, 0))
    alone = (gains >= SURE_BITS) | (again & (rarities >= SURE_BITS))
    copied, suspect, partial = alone.copy(), np.zeros(size, bool), False
    if not alone.all() and (sure := (gains > 0) & (evidence >= SURE_BITS)).any():
        spell = np.cumsum(evidence == 0)  # records between two returns to no evidence share a number
        suspect = (gains > 0) & np.isin(spell, spell[sure])
        partial = bool(state.evidence > 0 and (sure & ~alone)[spell == 0].any())

    # Each record ends the shortest stretch that is rare enough, if there is one. A bright record is its own.
    running = np.append(0, np.cumsum(bits))
    first = running.searchsorted(running[context + 1 :] - SURE_BITS - MOST_BITS, "right") - 1
    ends = rows[(first >= 0) & (context + rows - first < LONGEST_STRETCH)]
    stretches = _stretch_hashes(hashes, first[ends], context + ends)
    for end in ends[marks.have(stretches) | among_earlier(stretches, ends, stretches, ends)].tolist():
        copied[max(first[end] - context, 0) : end + 1] = True
        partial |= bool(first[end] < context and not alone[end])

    kept = slice(max(int(first[-1]), len(hashes) - LONGEST_STRETCH, 0), None)
    latest = min(float(evidence[-1]), SURE_BITS)
    following = CopyState(state.compared + size, latest, hashes[kept].tolist(), bits[kept].tolist())
    partial |= bool((suspect & ~copied).any())
    return Copies(copied | suspect, partial, np.append(own, stretches[stretches != own[ends]]), following)


def _stretch_hashes(hashes: Hashes, first: NDArray[np.int64], last: NDArray[np.int64]) -> Hashes:
    """Σ h_i b^(i − last) over each stretch, which depends on its records and their order, and not on its place."""
    powers, inverses = (np.cumprod(np.full(len(hashes), base, np.uint64)) for base in (_BASE, _INVERSE))
    running = np.append(np.uint64(0), np.cumsum(hashes * powers))
    return np.asarray((running[last + 1] - running[first]) * inverses[last])
