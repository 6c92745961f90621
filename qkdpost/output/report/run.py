"""What a page needs to know of a run, gathered in one pass and in bounded memory."""

from collections import deque
from collections.abc import Iterable
from itertools import chain

from qkdpost.config import BASES
from qkdpost.model import Result
from qkdpost.model.result import Span
from qkdpost.output.epsilons import EpsilonTotal
from qkdpost.output.report.notices import Notices
from qkdpost.output.report.timeline import Bin, Timeline
from qkdpost.output.terminal import error_rate
from qkdpost.support.errors import InputError

MOST_ROWS = 100
MOST_GAPS = 50


class Run:
    """The summary of one run's results, which must come in order and share their settings."""

    def __init__(self, results: Iterable[Result], origin: str) -> None:
        self.origin = origin
        results = iter(results)
        first = next(results, None)
        if first is None:
            raise InputError(f"{origin}: holds no results, so there is nothing to report yet.")
        self.settings, self.first_block, self.last_block = first.settings, first.block, first.block - 1
        self.timeline, self.reasons, self.warnings = Timeline(), Notices(), Notices()
        self.blocks = self.with_key = self.estimated = self.sifted = self.secure = 0
        self.records = self.skipped = self.gap_count = self.missing = 0
        self.epsilons = EpsilonTotal()
        self.advice: tuple[int, str] | None = None
        """The first block that had any, and its advice."""
        self.pulses: int | None = 0
        self.period = (first.time.first, first.time.last) if first.time else None
        """None unless every block has a time, and the clock never goes back."""
        self.gaps: list[tuple[int, Span]] = []
        self.rows: deque[tuple[object, ...]] = deque(maxlen=MOST_ROWS)
        for result in chain([first], results):
            self._check(result)
            self._add(result)

    def _check(self, result: Result) -> None:
        if result.block <= self.last_block:
            raise InputError(
                f"{self.origin}: block {result.block} follows block {self.last_block}. A report covers one run, with "
                "each block once and in order."
            )
        if result.settings != self.settings:
            raise InputError(
                f"{self.origin}: block {result.block} has other settings than block {self.first_block}. A report "
                "covers one run."
            )

    def _add(self, result: Result) -> None:
        try:
            self.timeline.add(Bin.of(result))
        except (ValueError, OverflowError):
            raise InputError(f"{self.origin}: block {result.block} is damaged: its counts are malformed") from None
        block = self.last_block = result.block
        self.blocks += 1
        self.epsilons.add(result)
        self.sifted += result.sifted_length
        self.secure += result.secure_length
        if result.status == "key":
            self.with_key += 1
            self.estimated += not result.leakage.measured
        else:
            self.reasons.add(block, result.reason or result.status)
        if result.advice and not self.advice:
            self.advice = block, result.advice[:1000]
        for warning in result.warnings:
            self.warnings.add(block, warning)

        self.records += _numbers_in(result.records)
        self.skipped += result.skipped
        self.gap_count += len(result.gaps)
        self.missing += _numbers_in(result.gaps)
        self.gaps += [(block, gap) for gap in result.gaps[: MOST_GAPS - len(self.gaps)]]
        x, z = (result.observed[basis].sent for basis in BASES)
        self.pulses = self.pulses + sum(x) + sum(z) if x and z and self.pulses is not None else None
        if self.period and result.time and result.time.last >= self.period[1]:
            self.period = self.period[0], result.time.last
        else:
            self.period = None
        protocol = self.settings.protocol
        rates = (error_rate(result.observed[basis]) for basis in (protocol.key, protocol.test_basis))
        self.rows.append(
            (block, result.sifted_length, *rates, result.estimates.phase_error, result.secure_length, result.status)
        )

    @property
    def seconds(self) -> float | None:
        """The run's duration, pauses included. The times of n records span n − 1 of them."""
        if not self.period or self.records < 2 or self.period[1] - self.period[0] < 1e-12:
            return None
        return (self.period[1] - self.period[0]) * (self.records / (self.records - 1))

    @property
    def dated(self) -> bool:
        """Whether the times look like seconds since 1970, and not like a clock that started with the run."""
        return self.period is not None and 1e9 < self.period[0] <= self.period[1] < 1e10


def _numbers_in(spans: list[Span]) -> int:
    return sum(span.last - span.first + 1 for span in spans)
