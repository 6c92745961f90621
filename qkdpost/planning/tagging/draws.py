"""Random choices for very many pulses, at a few nanoseconds each."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

_CELLS = 2**16
_DIVIDED = 255
_AT_ONCE = 2**16


class Chooser:
    """Draws numbers below 255 with given chances.

    Sixteen random bits pick one of 65,536 equal cells of the interval from 0 to 1, and a table gives the cell's number.
    Only the few cells that two numbers share need a further draw, which keeps the chances exact.
    """

    def __init__(self, chances: ArrayLike) -> None:
        ends = np.cumsum(chances)
        self._edges = ends[:-1] / ends[-1] * _CELLS
        first = np.searchsorted(self._edges, np.arange(_CELLS), "right")
        last = np.searchsorted(self._edges, np.arange(_CELLS) + 1, "left")
        self._table = np.where(first == last, first, _DIVIDED).astype(np.uint8)

    def draw(self, random: np.random.Generator, count: int) -> NDArray[np.uint8]:
        cells = np.asarray(random.bit_generator.random_raw(-(-count // 4)), "<u8").view("<u2")[:count]
        chosen = np.empty(count, np.uint8)
        for start in range(0, count, _AT_ONCE):  # in parts that stay in the processor's cache
            self._table.take(cells[start : start + _AT_ONCE], out=chosen[start : start + _AT_ONCE], mode="clip")
        divided = np.flatnonzero(chosen == _DIVIDED)
        chosen[divided] = np.searchsorted(self._edges, cells[divided] + random.random(len(divided)), "right")
        return chosen


def successes(random: np.random.Generator, chance: float, count: int) -> NDArray[np.int64]:
    """Which of so many independent trials succeed. It draws the gaps, so rare successes cost little."""
    found, last = [np.zeros(0, np.int64)], -1
    while chance > 0 and last < count:
        gaps = np.minimum(random.geometric(chance, int(1.02 * chance * (count - last)) + 16), count + 1)
        found.append(last + np.cumsum(gaps))
        last = int(found[-1][-1])
    places = np.concatenate(found)
    return places[: np.searchsorted(places, count)]
