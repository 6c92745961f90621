"""Accumulating records into blocks."""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from qkdpost.config import Config, ConfigLike
from qkdpost.intake.guards.numbering import OUT_OF_ORDER
from qkdpost.intake.guards.undeclared_totals import Verdict
from qkdpost.intake.messages import MessageIntake, Taken, rows_in
from qkdpost.intake.messages.gathering import Unfinished
from qkdpost.intake.messages.objects import plain_data
from qkdpost.intake.messages.settings import with_input
from qkdpost.model import Record, Result
from qkdpost.model.batch import ABSENT, Batch, Events, Holds
from qkdpost.model.progress import Progress
from qkdpost.pipeline import closing
from qkdpost.pipeline.block import OpenBlock, first_seq
from qkdpost.pipeline.builder import ResultBuilder
from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.events import summed
from qkdpost.pipeline.holding import ARE_TOTALS, FOR_TOTALS, MAY_BE_TOTALS, HeldBlocks
from qkdpost.pipeline.ledger import Admitted, Ledger
from qkdpost.pipeline.ledger_tables import FIRST
from qkdpost.pipeline.requirements import TIME_MISSING, refuse_for_block, refuse_for_key_basis
from qkdpost.pipeline.sources import Sources
from qkdpost.pipeline.tally import Tally, tallies
from qkdpost.pipeline.unnumbered import Unnumbered
from qkdpost.support.errors import ConfigError, InputError
from qkdpost.support.validation import shown

log = logging.getLogger(__name__)


class Processor:
    """Accumulates records, and gives a result whenever a block closes. A push that raises changes nothing.

    Unless `[input] cumulative` is false, a block whose records may be running totals is held, and a later push returns
    its result.

    Args:
        config: A Config, a TOML file's path or a dict of sections.
        ledger: For the service, to resume from its journal: the records already counted.
        block: Likewise, the open block.
        watch: False turns off the test for running totals.

    Raises:
        ConfigError: The config is invalid.

    Example:
        >>> from qkdpost import Processor
        >>> link = {"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3]}}
        >>> counts = {"detections": [700_000, 61_000], "errors": [7_000, 640]}
        >>> processor = Processor(link)
        >>> processor.push({"X": counts, "Z": counts}), processor.progress.sifted_length
        ([], 761000)
        >>> [result.status for result in processor.flush()]
        ['key']
    """

    def __init__(
        self, config: ConfigLike, *, ledger: Ledger | None = None, block: OpenBlock | None = None, watch: bool = True
    ) -> None:
        self.config = config = Config.of(config)
        if config.protocol.paired:
            raise ConfigError('[protocol] paired belongs to results. For key from each basis, set key_basis = "both".')
        self._builders = [ResultBuilder.of(config, basis) for basis in config.protocol.key_bases]
        if objection := self._builders[0].judge.kappa_objection(config.block.sifted_bits or 0):
            raise ConfigError(objection)
        self.ledger = ledger or Ledger()
        self.sources = Sources(self.ledger.database, config)
        self.intake = MessageIntake(config)
        self._own_records = MessageIntake(with_input(config, cumulative=None))
        self.block = block or OpenBlock(Tally.empty(config.protocol.size))
        self.held = HeldBlocks()
        self.waiting: list[Unfinished] = []
        """Records of a long table whose rows have not all arrived."""
        self._watch, self._first_seq = watch, first_seq(config, lossy=self.ledger.restarts)
        self._joins_unseen = self.ledger.restarts and config.stream.socket == "sub"
        """A subscriber misses whatever was published before it joined, and without seq nothing shows that."""
        self.on_counted: Callable[[Batch], None] | None = None
        """Gets the records that count, once repeats are dropped and running totals differenced."""
        self.on_judged: Callable[[], None] = lambda: None
        """Is called after each block is judged, since a push that closes many can take long."""
        self.counted = 0
        """Records that this object has counted."""
        self.repeats = 0
        """Records that it has dropped because they were already counted."""
        self.passed_over = 0
        """Sequence numbers that its records have jumped over."""

    def push(self, record: Record | Mapping[str, Any]) -> list[Result]:
        """Count one interval's record.

        Args:
            record: A Record or a dict. In our own spelling it holds its own counts, whatever `cumulative` says of files
                and messages. Any other mapping goes to `push_message`.

        Returns:
            A list of the results that are then ready, often empty.

        Raises:
            InputError: It is invalid, or contradicts a record that was counted.
        """
        if isinstance(record, Record):
            records = [Record.parse(record, self.config.protocol).model_dump(exclude_none=True)]
        elif not isinstance(data := plain_data(record), dict) or self._own_records.is_native(data):
            records = self.intake.parser.general([data] if isinstance(data, list) else data)
        else:
            return self.push_message(data)
        holds: Holds = "intervals" if self.config.input.cumulative is False else "unknown"
        results = self.push_batch(Batch.of(records, holds=holds), live=True)
        if self.config.input.cumulative and any(result.withheld in FOR_TOTALS for result in results):
            log.warning("`push` adds its records up. Give running totals to `push_message`.")
        return results

    def push_message(self, message: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> list[Result]:
        """Count what a stream's message may hold, under all of `[input]`: a lab's names, any layout, running totals.

        Args:
            message: A mapping, or a list of them.

        Returns:
            A list of the results that are then ready.

        Raises:
            InputError: A row is invalid. None of the message is counted.
        """
        try:
            if (data := plain_data(message)) and self.intake.is_native(data):
                return self.push_batch(Batch.of(self.intake.parser.general(data), holds=self.intake.holds), live=True)
            taken = self.intake.take([rows_in(data, self.config.input)], self.waiting, None, numbered=False)
        except InputError as error:
            self.sources.see_refusal(str(error))
            raise
        return self.push_taken(taken)

    def push_taken(self, taken: Taken) -> list[Result]:
        """Count what `intake.take` has made of some messages."""
        results = []
        if taken.batch is not None:
            events, seq = taken.events, taken.batch.seq
            if self._joins_unseen and "totals" not in taken.batch.holds and (seq is None or seq.min() == ABSENT):
                self.block.offset_exact = False
            results = self._push_events(events, taken.batch) if events else self.push_batch(taken.batch, live=True)
        self.waiting = taken.waiting
        for record in taken.abandoned:
            log.warning("Only %d rows of record %s arrived, and do not count.", len(record.rows), shown(record.record))
            # A seq shows the loss as a gap, and later totals make it good.
            if taken.last[-1][1] is None and not self.config.input.cumulative:
                self.skip()
        return results

    def push_batch(self, batch: Batch, *, live: bool = False) -> list[Result]:
        """Count many records at once.

        Args:
            batch: Records that have passed `model.screening.screen`, as those of `planning.simulate` have.
            live: They come from no file, so its guards against repeats have not seen them.

        Returns:
            A list of the results that are then ready.

        Raises:
            InputError: A record lacks what the config needs, or contradicts one that was counted. None is counted.
        """
        refuse_for_block(batch, self.config.block)
        refuse_for_key_basis(batch, self.config.protocol)
        unnumbered = Unnumbered(self.ledger.database, batch) if live else None
        new = np.ones(len(batch), bool) if unnumbered is None else unnumbered.new
        admitted = self.ledger.admit(batch if new.all() else batch[new])
        if unnumbered:
            unnumbered.enter()
        self.repeats += len(batch) - len(admitted.batch)
        self.counted += len(admitted.batch)
        if "totals" in batch.holds:
            new[new] = admitted.new
            admitted = self.sources.differenced(batch, new, admitted)
        return self._accumulate(admitted) if len(admitted.batch) else []

    def _push_events(self, events: Events, stretches: Batch) -> list[Result]:
        """The stretches show repeats and gaps. The events themselves are cut into blocks at the exact bit."""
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
            times = None if events.times is None else events.times[rows[start:stop]]
            batch = self.summed(Events(events.cells[rows[start:stop]], times=times))
            results += self._accumulate(self.ledger.admit(replace(batch, sources=[stretches.sources[index[start]]])))
        return results

    def summed(self, events: Events) -> Batch:
        """Single detections as records that end where the blocks from the open one on will."""
        period = self.block.tally.period
        return summed(events, self.config, self.filled, period[0] if period else None)

    def _accumulate(self, admitted: Admitted) -> list[Result]:
        batch, results = admitted.batch, []
        if self.on_counted:
            self.on_counted(batch)
        changes = deque(self.sources.verdicts(admitted) if self._watch and batch.holds == "unknown" else ())
        verdicts: dict[str, Verdict] = {}
        ends = closing.block_ends(batch, self.block.tally, self.config)
        if 0 in ends:
            self.close_block()
        edges = sorted({0, *ends, *(change.row for change in changes), len(batch)})
        parts = tallies(batch, edges[:-1], self.config.protocol.key_bases)
        for (start, stop), part in zip(pairwise(edges), parts, strict=True):
            while changes and changes[0].row == start:
                _, source, verdict = changes.popleft()
                verdicts[source] = verdict
                if verdict != "doubt":
                    self.settle(source, withheld=ARE_TOTALS if verdict == "totals" else None)
            block = self.block
            block.tally.absorb(part)
            block.odds.add(batch, start, stop, self.config.protocol.key_bases)
            self.passed_over += block.cover(admitted, slice(start, stop), self._first_seq)
            block.offset_exact &= OUT_OF_ORDER not in batch.remarks
            block.remarks += [remark for remark in batch.remarks if remark not in block.remarks]
            for source in (name or "" for name, _ in batch[start:stop].by_source()) if verdicts else ():
                if verdicts.get(source) == "totals":
                    block.withheld, block.doubted = block.withheld or ARE_TOTALS, []
                elif verdicts.get(source) == "doubt" and not block.withheld and source not in block.doubted:
                    block.doubted.append(source)
            self.held.wait(stop - start)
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
        """Close the open block now, short as it is. A block whose records may still be running totals gets no key.

        Returns:
            A list of every result that is still due.
        """
        self.end_doubts()
        self.close_block()
        return self.release()

    def end_doubts(self) -> None:
        """Settle every doubt on the records so far, as at the end of the input."""
        for source in {source for block in (*self.held, self.block) for source in block.doubted}:
            self.settle(source, withheld=MAY_BE_TOTALS if self.sources.test_of(source).doubt_stands else None)

    def settle(self, source: str | None = None, *, withheld: str | None = None) -> None:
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
            for builder in self._builders:
                results.append(builder.build(block, self.config.block))
                results[-1].warnings.extend(block.remarks)
            self.on_judged()
        return results

    @property
    def suspects_totals(self) -> bool:
        """Whether some records that have no result yet may be running totals."""
        return any(block.doubted or block.withheld for block in (*self.held, self.block))

    @property
    def filled(self) -> int:
        """The open block's sifted bits or pulses, whichever the threshold counts."""
        return closing.filled(self.block.tally, self.config)

    @property
    def progress(self) -> Progress:
        """The open block's counts, gains Q and error rates E."""
        tally, rule = self.block.tally, self.config.block
        return Progress.model_validate(
            {
                "block": self.block.number,
                "records": tally.records,
                "sifted_length": tally.sifted(self.config.protocol.key_bases),
                "filled": round(tally.duration, 9) if rule.seconds else self.filled,
                "threshold": rule.seconds or rule.threshold,
                "unit": rule.unit,
                "observed": self._builders[0].observed(tally),
            }
        )
