"""From a file's counts to picoseconds: wrap-around, the unit and a large epoch."""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.tags import TagFormat
from qkdpost.model.table import Array
from qkdpost.tags.cells import LOST_DIGITS
from qkdpost.tags.raw import Raw

log = logging.getLogger(__name__)

MOST_PS = 2**62 - 1
"""53 days. The difference of any two such times fits in 64 bits."""
_EXACT_FLOATS = 2**52


class Clock:
    """One for a whole run, so that all its files count from the same time."""

    def __init__(self, settings: TagFormat) -> None:
        self._bits, self._unsorted_ps = settings.counter_bits, 1e3 * settings.unsorted_ns
        self._epoch: int | None = None
        """The count that stands for the time 0."""
        self._last: int | None = None
        """The last count, with wrap-around undone."""

    def picoseconds(self, raw: Raw) -> NDArray[np.int64]:
        counts = raw.counts
        if counts.dtype.kind == "f":
            _check_resolution(raw)
            if not self._bits:
                whole = np.floor(counts := counts.astype(np.float64))
                rest = np.rint((counts - whole) * raw.unit_ps).astype(np.int64)
                return np.asarray(self._scaled(raw, whole.astype(np.int64)) + rest)
            if (fractions := counts != np.rint(counts)).any():
                raise raw.places.refusal(
                    int(fractions.argmax()), "a counter that wraps has whole counts, and this is none"
                )
        counts = np.ascontiguousarray(counts, np.uint64 if counts.dtype.kind == "u" else np.int64)
        times = self._scaled(raw, self._unwrapped(raw, counts, self._bits) if self._bits else counts)
        return times if raw.extra_ps is None else times + raw.extra_ps

    def _unwrapped(self, raw: Raw, counts: Array, bits: int) -> Array:
        """Each step is the shorter way round the counter. One that leads too far back is refused."""
        if (beyond := (counts >= 2**bits) | (counts < -(2 ** (bits - 1)))).any():
            row = int(beyond.argmax())
            raise raw.places.refusal(row, f"the time {counts[row]} does not fit in counter_bits = {bits}")
        counts = counts.view(np.int64)
        last = int(counts[0]) if self._last is None else self._last
        steps = np.diff(counts, prepend=last % 2**bits) << (64 - bits) >> (64 - bits)
        if (back := steps < -min(self._unsorted_ps / raw.unit_ps, 2 ** (bits - 3))).any():
            raise raw.places.refusal(
                int(back.argmax()),
                "this tag is out of order, or comes over half a turn of the counter after the one before. Whole turns "
                f"of {2**bits * raw.unit_ps / 1e9:.4g} ms could then pass unseen, so record a faster channel too.",
            )
        counts = last + np.cumsum(steps)
        self._last = int(counts[-1])
        return np.asarray(counts)

    def _scaled(self, raw: Raw, counts: Array) -> NDArray[np.int64]:
        whole, part = int(raw.unit_ps), raw.unit_ps % 1
        most = min(MOST_PS // math.ceil(raw.unit_ps), int(_EXACT_FLOATS / part) if part else MOST_PS)
        if self._epoch is None:
            self._epoch = int(counts[0]) if abs(int(counts[0])) > most // 2 else 0
            if self._epoch:
                log.info("%s: times count from this tag, since its own is so large.", raw.places.of(0))
        for row in (int(counts.argmin()), int(counts.argmax())):
            if abs(int(counts[row]) - self._epoch) > most:
                cause = f"the time {raw.counts[row]} is too far from the first tag's. Check the unit and the layout."
                raise raw.places.refusal(row, cause)
        if self._epoch:  # modulo 2^64, which is right for signed and unsigned counts alike
            counts = counts.view(np.uint64) - np.uint64(self._epoch % 2**64)
        counts = counts.view(np.int64)
        times = counts if whole == 1 else counts * whole
        return times + np.rint(counts * part).astype(np.int64) if part else times


def _check_resolution(raw: Raw) -> None:
    row = int(np.abs(raw.counts).argmax())
    largest = abs(raw.counts[row])
    step = float(np.spacing(largest))
    exact = step <= 1 and bool((raw.counts == np.rint(raw.counts)).all()) and raw.unit_ps < 1e6
    if (step * raw.unit_ps > 1 and not exact) or float(largest) > MOST_PS:
        raise raw.places.refusal(
            row,
            f"at the time {raw.counts[row]}, a {raw.counts.dtype.name} has steps of {step * raw.unit_ps:.3g} ps, so "
            f"picoseconds are lost. {LOST_DIGITS}",
        )
