"""Accumulating batches of records into blocks."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import Config
from qkdpost.core.reasons import Reason
from qkdpost.explain.records import REFUSALS
from qkdpost.model.batch import ABSENT, Batch, Events, Remark
from qkdpost.model.result import Observed, Progress, Result
from qkdpost.pipeline import closing
from qkdpost.pipeline.batch_sums import BatchSums
from qkdpost.pipeline.block import HeldBlocks, OpenBlock, first_seq
from qkdpost.pipeline.builder import ResultBuilder
from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.doubts import TIME_MISSING, refuse_for_block, refuse_for_key_basis
from qkdpost.pipeline.events import summed
from qkdpost.pipeline.ledger import Admitted, Ledger
from qkdpost.pipeline.ledger_tables import FIRST
from qkdpost.pipeline.resends import Resends
from qkdpost.pipeline.rules import growth, sample
from qkdpost.pipeline.rules.rulebook import Rulebook, Ruling
from qkdpost.pipeline.sources import Sources
from qkdpost.pipeline.tally import Tally, tallies
from qkdpost.support.errors import ConfigError, InputError, Kind, cause_of

log = logging.getLogger(__name__)

_MOST_NAMED = 10


class RefusedRecords(InputError):
    """Some records of a batch would count detections twice. The message is the cause alone, without a place."""

    def __init__(self, cause: str, rows: NDArray[np.bool_]) -> None:
        super().__init__(cause)
        self.rows = rows


class Accumulator:
    """Counts screened batches, and gives a result whenever a block closes. A push that raises changes nothing."""

    def __init__(self, config: Config, ledger: Ledger | None, block: OpenBlock | None, *, watch: bool) -> None:
        self.config = config
        if config.protocol.paired:
            raise ConfigError('[protocol] paired belongs to results. For key from each basis, set key_basis = "both".')
        self._builders = [ResultBuilder.of(config, basis) for basis in config.protocol.key_bases]
        if objection := self._builders[0].judge.kappa_objection(config.block.sifted_bits or 0):
            raise ConfigError(objection)
        self.ledger = ledger or Ledger()
        self.sources = Sources(self.ledger.database, config)
        self.rules = Rulebook(self.ledger.database, config, lasting=self.ledger.lasting, test_noise=watch)
        self.block = block or OpenBlock(Tally.empty(config.protocol.size))
        self.held = HeldBlocks()
        self._first_seq = first_seq(config, lossy=self.ledger.restarts)
        self.on_counted: Callable[[Admitted], None] | None = None
        """Gets the records that count, once repeats are dropped and running totals differenced."""
        self.on_judged: Callable[[], None] = lambda: None
        """Is called after each block is judged, since a push that closes many can take long."""
        self.counted = 0
        """Records that this object has counted."""
        self.repeats = 0
        """Records that it has dropped because they were already counted."""
        self.passed_over = 0
        """Sequence numbers that its records have jumped over."""
        self.summaries = 0
        """Sums of other records that it has left out, under [input] skip_summaries."""
        self.fault: tuple[Reason, str] | None = None
        """The first breach of the three rules that has cost a block its key, and the record that showed it."""

    def push_batch(self, batch: Batch, *, live: bool = False) -> list[Result]:
        """Count many records at once.

        Args:
            batch: Records that have passed `model.screening.screen`, as those of `planning.simulate` have.
            live: Compare every record with the earlier ones. Otherwise a long run is sampled, for speed.

        Returns:
            A list of the results that are then ready.

        Raises:
            InputError: A record lacks what the config needs, contradicts one that was counted, or would count
                detections twice. None is counted.
        """
        refuse_for_block(batch, self.config.block)
        refuse_for_key_basis(batch, self.config.protocol)
        try:
            return self._push(batch, live=live) if len(batch) else []
        except RefusedRecords as refusal:
            if not (self.config.input.skip_summaries and cause_of(refusal).kind == Kind.SUMMARY):
                raise
            kept = ~refusal.rows
        try:
            results = self.push_batch(batch[kept], live=live)  # a grand total shows only once the subtotals are gone
        except RefusedRecords as refusal:
            kept[kept] = refusal.rows
            raise RefusedRecords(refusal.args[0], kept) from None
        for row in np.flatnonzero(~kept)[: max(0, _MOST_NAMED - self.summaries)].tolist():
            log.warning("%s", batch.blame(row, "left out, as the sum of the records above."))
        self.summaries += int((~kept).sum())
        return results

    def _push(self, batch: Batch, *, live: bool) -> list[Result]:
        if Remark.RESTART in batch.remarks:
            self.ledger.begin_file()
        totals, new, resends = "totals" in batch.holds, np.ones(len(batch), bool), None
        if live or totals or len(batch) < sample.LONG or self.rules.records + len(batch) <= sample.OPENING:
            made_up = self.config.input.expected_counts or Remark.EXPECTED_COUNTS in batch.remarks
            resends = Resends(self.ledger.database, batch, made_up=made_up)
            new = resends.new
        admitted, enter = self.ledger.check(batch if new.all() else batch[new])
        new[slice(None) if new.all() else new] = admitted.new
        # A step of running totals cannot be refused, since the next one would bring its counts in.
        sums, ruling = BatchSums(admitted.batch), None
        if not totals and len(admitted.batch):
            ruling = self.rules.check(admitted.batch, sums.total, live=live, may_refuse=True)
            if ruling.refused:
                new[new] = ruling.refused[1]
                raise RefusedRecords(REFUSALS[ruling.refused[0]], new)
        enter()
        if resends:
            resends.enter()
        self.repeats += len(batch) - len(admitted.batch)
        self.counted += len(admitted.batch)
        if totals:
            return self._count_anyway(self.sources.differenced(batch, new, admitted))
        return self._accumulate(admitted, sums, ruling) if ruling else []

    def _count_anyway(self, admitted: Admitted) -> list[Result]:
        """Count records that it is too late to refuse. One that breaks a rule costs its block the key."""
        if not len(admitted.batch):
            return []
        sums = BatchSums(admitted.batch)
        ruling = self.rules.check(admitted.batch, sums.total, live=True, may_refuse=False)
        return self._accumulate(admitted, sums, ruling)

    def push_events(self, events: Events, stretches: Batch) -> list[Result]:
        """Count some messages' events, cut into blocks at the exact bit. Their stretches show repeats and gaps."""
        assert stretches.seq is not None
        assert stretches.extent is not None
        if self.config.block.seconds and events.times is None and len(events.cells):
            raise InputError(TIME_MISSING)
        numbered, keep = stretches.seq != ABSENT, np.ones(len(stretches), bool)
        admitted = self.ledger.admit(replace(stretches[numbered], extent=None))
        keep[numbered] = admitted.new
        self.repeats += int((~keep).sum())
        self.counted += int(keep.sum())
        for source, own in admitted.batch.by_source() if len(admitted.batch) else ():
            first, before, numbers = admitted.first[own], admitted.highest_before[own], Coverage()
            self.passed_over += numbers.add(first, first, before)
            self.block.offset_exact &= bool(before[0] != FIRST or first[0] <= self._first_seq)
            if not numbers.unbroken:
                self.block.coverage.setdefault(source or "", Coverage()).add_faults(numbers)
        index = np.zeros(len(stretches), int) if stretches.source_index is None else stretches.source_index
        rows, index = np.flatnonzero(keep.repeat(stretches.extent)), index[keep].repeat(stretches.extent[keep])
        results = []
        for start, stop in pairwise(sorted({0, *(np.flatnonzero(np.diff(index)) + 1).tolist(), len(rows)})):
            batch = self.summed(events[rows[start:stop]])
            results += self._count_anyway(self.ledger.admit(replace(batch, sources=[stretches.sources[index[start]]])))
        return results

    def summed(self, events: Events) -> Batch:
        """Single detections as records that end where the blocks from the open one on will."""
        period = self.block.tally.period
        return summed(events, self.config, self.filled, period[0] if period else None)

    def _accumulate(self, admitted: Admitted, sums: BatchSums, ruling: Ruling) -> list[Result]:
        batch, results = admitted.batch, []
        self.rules.enter(ruling)
        if self.on_counted:
            self.on_counted(admitted)
        changes, faults = deque(ruling.changes), deque(sorted(ruling.faults.items()))
        verdicts: dict[str, Reason | bool] = {}
        ends = closing.block_ends(sums, self.block.tally, self.config)
        if 0 in ends:
            self.close_block()
        edges = sorted({0, *ends, *(change.row for change in changes), len(batch)})
        parts = tallies(sums, edges[:-1], self.config.protocol.key_bases)
        remarks = (*batch.remarks, *[Remark.EXPECTED_COUNTS] * self.config.input.expected_counts)
        for (start, stop), part in zip(pairwise(edges), parts, strict=True):
            block = self.block
            while changes and changes[0].row == start:
                _, source, verdict = changes.popleft()
                verdicts[source] = verdict
                if isinstance(verdict, Reason):
                    self.fault = self.fault or (verdict, batch.blame(start, ""))
                if verdict is not True:
                    self.settle(source, withheld=verdict or None)
            while faults and faults[0][0] < stop:
                row, reason = faults.popleft()
                self.fault = self.fault or (reason, batch.blame(row, ""))
                block.withhold(reason)
            block.tally.absorb(part)
            block.odds.add(batch, start, stop, self.config.protocol.key_bases)
            self.passed_over += block.cover(admitted, slice(start, stop), self._first_seq)
            block.add_remarks(remarks)
            for source in (name or "" for name, _ in batch[start:stop].by_source()) if any(verdicts.values()) else ():
                block.see_verdict(source, verdicts.get(source, False))
            for stale in self.held.wait(stop - start):
                self._end_doubts(stale)
            if stop in ends:
                self.close_block()
            results += self.release()
        return results

    def skip(self, count: int = 1) -> None:
        """Note that invalid records were left out here, so that the block's result says so.

        Args:
            count: How many.
        """
        self.block.skipped += count
        self.ledger.pass_over(self.block.latest_source, count)

    def flush(self) -> list[Result]:
        """Close the open block now, short as it is. A block whose records still look like running totals gets no key.

        Returns:
            A list of every result that is still due.
        """
        self.end_doubts()
        self.close_block()
        return self.release()

    def end_doubts(self) -> None:
        """Settle every doubt on the records so far, as at the end of the input."""
        for block in (*self.held, self.block):
            self._end_doubts(block)

    def _end_doubts(self, block: OpenBlock) -> None:
        likeness = max((self.rules.likeness(source) for source in block.doubted), default=0.0)
        if likeness >= growth.SURE:
            self.fault = self.fault or (Reason.RUNNING_TOTALS, "")
            block.withhold(Reason.RUNNING_TOTALS)
        elif likeness >= growth.REMARKABLE:
            block.add_remarks([Remark.TOO_FEW_TO_TELL])
        block.doubted = []

    def settle(self, source: str | None = None, *, withheld: Reason | None = None) -> None:
        """End the doubt about one source or all, in the held blocks and the open one."""
        for block in (*self.held, self.block):
            block.settle(source, withheld=withheld)

    def close_block(self) -> None:
        """Put the open block behind the held ones, unless it has no record."""
        if (block := self.block).tally.records:
            self.held.add(block)
            self.block = block.following(self.config.protocol)

    def release(self) -> list[Result]:
        """The results of the closed blocks that need wait no longer."""
        results = []
        for block in self.held.release():
            results += [builder.build(block, self.config) for builder in self._builders]
            self.on_judged()
        return results

    @property
    def filled(self) -> int:
        """The open block's sifted bits or pulses, whichever the threshold counts."""
        return closing.filled(self.block.tally, self.config)

    @property
    def progress(self) -> Progress:
        """The open block's counts, gains Q and error rates E."""
        tally, rule = self.block.tally, self.config.block
        return Progress(
            block=self.block.number,
            records=tally.records,
            sifted_length=tally.sifted(self.config.protocol.key_bases),
            filled=round(tally.duration, 9) if rule.seconds else self.filled,
            threshold=rule.seconds or rule.threshold,
            unit=rule.unit,
            observed={basis: Observed(**own) for basis, own in self._builders[0].observed(tally).items()},
        )
