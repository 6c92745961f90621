"""What a page needs to know of a run's results, gathered in one pass and in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from operator import add

from qkdpost.config import BASES, Basis
from qkdpost.model.result import Result, Settings, Span
from qkdpost.output.epsilons import EpsilonTotal
from qkdpost.output.report.notices import Notices
from qkdpost.output.report.timeline import Bin, Timeline, numbers_in
from qkdpost.support.errors import InputError

MOST_ROWS = 100
MOST_GAPS = 50


class Run:
    """The summary of one run's results, which must come in order and share their settings.

    Where both bases give key, a block has two results. Bits and epsilons count for each, and the rest once.
    """

    def __init__(self, results: Iterable[Result], origin: str) -> None:
        self.origin = origin
        results = iter(results)
        first = next(results, None)
        if first is None:
            raise InputError(f"{origin}: holds no results, so there is nothing to report yet.")
        self.settings, self.first_block, self.last_block = first.settings, first.block, first.block - 1
        self.both = first.partner is not None
        self.key_basis: Basis = first.settings.protocol.key
        """That of the first result."""
        self._shared = _shared_settings(first)
        self.timeline, self.reasons, self.warnings = Timeline(), Notices(), Notices()
        self.blocks = self.results = self.with_key = self.estimated = self.withheld = self.sifted = self.secure = 0
        self.records = self.skipped = self.gap_count = self.missing = 0
        self.epsilons = EpsilonTotal()
        self.advice: tuple[int, str] | None = None
        """The first block that had any, and its advice."""
        self.pulses: int | None = 0
        self.period = (first.time.first, first.time.last) if first.time else None
        """None unless every block has a time, and the clock never goes back."""
        self.offsets = first.sifted_offset, first.sifted_offset
        """Where the results start and end among the run's bits in `key_basis`."""
        self.key_detections = [0] * first.settings.protocol.size
        """Those bits, by intensity."""
        self.gaps: list[tuple[int, Span]] = []
        self.rows: deque[Result] = deque(maxlen=MOST_ROWS)
        for block in self._blocks(chain([first], results)):
            self._add_block(block)
            for result in block:
                self._add_result(result)

    def _blocks(self, results: Iterator[Result]) -> Iterator[list[Result]]:
        block: list[Result] = []
        for result in results:
            self._check(result)
            self.last_block = result.block
            if block and result.partner != block[0].block:
                yield block
                block = []
            block.append(result)
        yield block

    def _check(self, result: Result) -> None:
        if result.block <= self.last_block:
            raise InputError(
                f"{self.origin}: block {result.block} follows block {self.last_block}. A report covers one run, with "
                "each block once and in order."
            )
        if _shared_settings(result) != self._shared:
            raise InputError(
                f"{self.origin}: block {result.block} has other settings than block {self.first_block}. A report "
                "covers one run."
            )

    def _add_block(self, results: list[Result]) -> None:
        first = results[0]
        try:
            self.timeline.add(Bin.of(results))
        except (ValueError, OverflowError):
            raise InputError(f"{self.origin}: block {first.block} is damaged: its counts are malformed") from None
        self.blocks += 1
        self.records += numbers_in(first.records)
        self.skipped += first.skipped
        self.gap_count += len(first.gaps)
        self.missing += numbers_in(first.gaps)
        self.gaps += [(first.block, gap) for gap in first.gaps[: MOST_GAPS - len(self.gaps)]]
        x, z = (first.observed[basis].sent for basis in BASES)
        self.pulses = self.pulses + sum(x) + sum(z) if x and z and self.pulses is not None else None
        if self.period and first.time and first.time.last >= self.period[1]:
            self.period = self.period[0], first.time.last
        else:
            self.period = None

    def _add_result(self, result: Result) -> None:
        self.results += 1
        self.epsilons.add(result)
        self.sifted += result.sifted_length
        self.secure += result.secure_length
        self.withheld += bool(result.withheld)
        if result.status == "key":
            self.with_key += 1
            self.estimated += not result.leakage.measured
        else:
            self.reasons.add(result.block, result.reason or result.status)
        if result.advice and not self.advice:
            self.advice = result.block, result.advice[:1000]
        for warning in result.warnings:
            self.warnings.add(result.block, warning)
        if result.settings.protocol.key == self.key_basis:
            self.offsets = self.offsets[0], result.sifted_offset + result.sifted_length
            self.key_detections = list(map(add, self.key_detections, result.observed[self.key_basis].detections))
        # A row shows none of these, and they can be large.
        self.rows.append(result.model_copy(update={"records": [], "gaps": [], "warnings": [], "certificate": None}))

    @property
    def absent(self) -> int:
        """How many results the input leaves out between its first and its last."""
        return self.last_block - self.first_block + 1 - self.results

    @property
    def seconds(self) -> float | None:
        """The run's duration, pauses included."""
        if not self.period or self.records < 2 or self.period[1] - self.period[0] < 1e-12:
            return None
        return self.period[1] - self.period[0] + float(self.timeline.record_seconds()[-1])


def _shared_settings(result: Result) -> Settings:
    """What is the same in all of a run's results, whichever basis each is the key of."""
    return result.settings.for_key("Z") if result.settings.protocol.paired else result.settings
