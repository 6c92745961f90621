"""Accumulating records into blocks."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.intake.guards.undeclared_totals import Openings, look_like_totals
from qkdpost.model import Record, Result
from qkdpost.model.batch import ABSENT, Batch
from qkdpost.model.progress import Progress
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.builder import ResultBuilder
from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.ledger import Admitted, Ledger
from qkdpost.pipeline.ledger_tables import FIRST
from qkdpost.pipeline.tally import Tally, summable, tallies
from qkdpost.support.errors import ConfigError, InputError

TOTALS_WARNING = (
    "The records climb as running totals do. If they are totals, the length is many times too long: each record must "
    "hold its own interval's counts. If they do, set [input] cumulative = false."
)


def secure_length(record: Record | Mapping[str, Any], config: Config) -> Result:
    """The result of one record's counts taken as a whole block, whatever the threshold."""
    record = Record.parse(record, config.protocol)
    builder = ResultBuilder.of(config)
    tally = Tally.of_record(record, config.protocol.key_basis)
    if objection := builder.judge.kappa_objection(sum(tally.detections[config.protocol.key_basis])):
        raise ConfigError(objection)
    coverage = {record.source or "": Coverage([[record.seq or 0] * 2])}
    return builder.build(OpenBlock(tally, coverage=coverage), config.block)


class Processor:
    """Accumulates records, and closes a block with the first record that brings it to the threshold.

    A push that raises changes nothing. `ledger` and `block` let the service resume from its journal.
    """

    def __init__(
        self, config: Config, *, ledger: Ledger | None = None, block: OpenBlock | None = None, watch: bool = False
    ) -> None:
        self.config = config
        self._builder = ResultBuilder.of(config)
        if objection := self._builder.judge.kappa_objection(config.block.sifted_bits or 0):
            raise ConfigError(objection)
        self.ledger = ledger or Ledger()
        self.block = block or OpenBlock(Tally.empty(config.protocol.size))
        self._openings: Openings | None = {} if watch and config.input.cumulative is not False else None
        self.suspects_totals = False
        """With `watch`: whether the records climb as running totals do. Results then carry a warning."""
        self.counted = 0
        """Records that this object has counted."""
        self.repeats = 0
        """Records that it has dropped because they were already counted."""
        self.passed_over = 0
        """Sequence numbers that its records have jumped over."""

    def push(self, record: Record | Mapping[str, Any]) -> list[Result]:
        """Count one record, and return the result of the block that it closes, if it closes one."""
        return self.push_batch(Batch.of([Record.parse(record, self.config.protocol).model_dump(exclude_none=True)]))

    def push_batch(self, batch: Batch) -> list[Result]:
        """Count records that have passed `model.screening.screen`."""
        if self.config.block.pulses:
            for basis, counts in batch.counters.items():
                if counts.sent is None or counts.sent.min() == ABSENT:
                    raise InputError(f"{basis}.sent is missing, and [block] pulses needs it. Or use sifted_bits.")
        admitted = self.ledger.admit(batch)
        self.repeats += len(batch) - len(admitted.batch)
        batch = admitted.batch
        if not len(batch):
            return []
        self.counted += len(batch)
        if self._openings is not None:
            self.suspects_totals = look_like_totals(batch, self._openings)
        ends = self._block_ends(batch)
        edges = sorted({0, *ends, len(batch)})
        results = []
        parts = tallies(batch, edges[:-1], self.config.protocol.key_basis)
        for (start, stop), part in zip(pairwise(edges), parts, strict=True):
            self.block.tally.absorb(part)
            self._cover(admitted, slice(start, stop))
            self.block.remarks += [remark for remark in batch.remarks if remark not in self.block.remarks]
            if stop in ends:
                results += self.flush()
        return results

    def skip(self, count: int = 1) -> None:
        """Note that invalid records were left out here, so that the block's result says so."""
        self.block.skipped += count
        self.ledger.pass_over(self.block.latest_source, count)

    def flush(self) -> list[Result]:
        """Close the open block now, short as it is. Returns nothing if it holds no record."""
        block = self.block
        if not block.tally.records:
            return []
        result = self._builder.build(block, self.config.block)
        result.warnings.extend(block.remarks)
        if self.suspects_totals:
            result.warnings.append(TOTALS_WARNING)
        self.block = OpenBlock(
            Tally.empty(self.config.protocol.size),
            number=block.number + 1,
            sifted_offset=block.sifted_offset + result.sifted_length,
            offset_exact=block.unbroken,
            latest_source=block.latest_source,
        )
        return [result]

    @property
    def filled(self) -> int:
        """The open block's sifted bits or pulses, whichever the threshold counts."""
        tally = self.block.tally
        return tally.pulses or 0 if self.config.block.pulses else sum(tally.detections[self.config.protocol.key_basis])

    @property
    def progress(self) -> Progress:
        """The open block's counts, gains Q and error rates E."""
        tally = self.block.tally
        return Progress.model_validate(
            {
                "block": self.block.number,
                "records": tally.records,
                "sifted_length": sum(tally.detections[self.config.protocol.key_basis]),
                "filled": self.filled,
                "threshold": self.config.block.threshold,
                "unit": self.config.block.unit,
                "observed": self._builder.observed(tally),
            }
        )

    def _block_ends(self, batch: Batch) -> set[int]:
        """The number of records up to the end of each block that closes in this batch."""
        if self.config.block.pulses:
            counted = [counts for basis in BASES if (counts := batch.counters[basis].sent) is not None]
        else:
            counted = [batch.counters[self.config.protocol.key_basis].detections]
        columns = [column for counts in counted for column in summable(counts).T]
        running = np.cumsum(sum(columns[1:], columns[0]))
        threshold, total, ends = self.config.block.threshold, int(running[-1]), set()
        goal = threshold - self.filled
        while goal <= total:
            row = int(running.searchsorted(goal))
            ends.add(row + 1)
            goal = int(running[row]) + threshold
        return ends

    def _cover(self, admitted: Admitted, rows: slice) -> None:
        block, batch = self.block, admitted.batch
        first, last, before = admitted.first[rows], admitted.last[rows], admitted.highest_before[rows]
        index = np.zeros(1, int) if batch.source_index is None else batch.source_index[rows]
        turns = np.flatnonzero(np.diff(index)) + 1
        returns = batch.sources[index[0]] != block.latest_source and before[0] != FIRST
        block.shuffled |= bool(returns or (before[turns] != FIRST).any())
        block.latest_source = batch.sources[index[-1]]
        groups: Iterable[tuple[str | None, Any]] = (
            batch[rows].by_source() if len(turns) else [(block.latest_source, ...)]
        )
        for source, own in groups:
            coverage = block.coverage.setdefault(source or "", Coverage())
            self.passed_over += coverage.add(first[own], last[own], before[own])
