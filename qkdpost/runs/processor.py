"""Records and messages from Python, counted as a file's are."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from qkdpost.config import Config, ConfigLike
from qkdpost.core.reasons import Reason
from qkdpost.intake.messages import MessageIntake, Taken, rows_in
from qkdpost.intake.messages.gathering import Unfinished
from qkdpost.intake.messages.settings import with_input
from qkdpost.intake.messages.table import plain_data
from qkdpost.model import Record, Result
from qkdpost.model.batch import ABSENT, Batch, Holds
from qkdpost.pipeline.accumulator import Accumulator
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.ledger import Ledger
from qkdpost.support.errors import InputError, shown

_LIKE_TOTALS = (Reason.RUNNING_TOTALS, Reason.NO_SHOT_NOISE)
log = logging.getLogger(__name__)


class Processor(Accumulator):
    """Accumulates records, and gives a result whenever a block closes. A push that raises changes nothing.

    A block whose records may be running totals or sliding windows is held, and a later push returns its result.

    Args:
        config: A Config, a TOML file's path or a dict of sections.
        ledger: For the service, to resume from its journal: the records already counted.
        block: Likewise, the open block.
        watch: False turns off the test for running totals and sliding windows.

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
        config = Config.of(config)
        super().__init__(config, ledger, block, watch=watch)
        self.intake = MessageIntake(config)
        self._own_records = MessageIntake(with_input(config, cumulative=None))
        self.waiting: list[Unfinished] = []
        """Records of a long table whose rows have not all arrived."""
        self._joins_unseen = self.ledger.restarts and config.stream.socket == "sub"
        """A subscriber misses whatever was published before it joined, and without seq nothing shows that."""

    def push(self, record: Record | Mapping[str, Any]) -> list[Result]:
        """Count one interval's record.

        Args:
            record: A Record or a dict. In our own spelling it holds its own counts, whatever `cumulative` says of files
                and messages. Any other mapping goes to `push_message`.

        Returns:
            A list of the results that are then ready, often empty.

        Raises:
            InputError: It is invalid, contradicts a record that was counted, or would count detections twice.
        """
        if isinstance(record, Record):
            records = [Record.parse(record, self.config.protocol).model_dump(exclude_none=True)]
        elif not isinstance(data := plain_data(record), dict) or self._own_records.is_native(data):
            records = self.intake.parser.general([data] if isinstance(data, list) else data)
        else:
            return self.push_message(data)
        holds: Holds = "intervals" if self.config.input.cumulative is False else "unknown"
        results = self.push_batch(Batch.of(records, holds=holds), live=True)
        if self.config.input.cumulative and any(result.reason_code in _LIKE_TOTALS for result in results):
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
            self.sources.see_refusal(error)
            raise
        return self.push_taken(taken)

    def push_taken(self, taken: Taken) -> list[Result]:
        """Count what `intake.take` has made of some messages."""
        results = []
        if taken.batch is not None:
            events, seq = taken.events, taken.batch.seq
            if self._joins_unseen and "totals" not in taken.batch.holds and (seq is None or seq.min() == ABSENT):
                self.block.offset_exact = False
            results = self.push_events(events, taken.batch) if events else self.push_batch(taken.batch, live=True)
        self.waiting = taken.waiting
        for record in taken.abandoned:
            log.warning("Only %d rows of record %s arrived, and do not count.", len(record.rows), shown(record.record))
            # A seq shows the loss as a gap, and later totals make it good.
            if taken.last[-1][1] is None and not self.config.input.cumulative:
                self.skip()
        return results
