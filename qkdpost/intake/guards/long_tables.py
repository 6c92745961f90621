"""What the rows of a long table show, and the records made of them no longer do."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from qkdpost.config import BASES, Protocol
from qkdpost.model.batch import Batch, Remark
from qkdpost.model.table import Array


class LongTableDoubts:
    """The layout shows it the rows, and it marks the batches."""

    def __init__(self) -> None:
        self._latest: int | None = None
        self._step = 0
        self._from_row: int | None = None
        self._signal_only = False

    def see_leakage(self, columns: Iterable[Array], protocol: Protocol) -> None:
        """Take some records' leakage, shaped (records, bases, intensities, outcomes)."""
        for bits in columns:
            given = (bits[:, [BASES.index(basis) for basis in protocol.key_bases]] > 0).any(axis=(0, 1, 3))
            self._signal_only = bool(given.sum() == 1)

    def see_records(self, records: Sequence[Any], rows: Sequence[int]) -> None:
        """Take the next records' names in the order in which they count, each with the number of its first row."""
        for record, row in zip(records, rows, strict=True):
            number = int(end[0]) if isinstance(record, str) and (end := re.search(r"[0-9]{1,18}$", record)) else record
            if self._from_row is not None or not isinstance(number, int | float) or number % 1:
                return
            if self._latest is not None:
                step = int(number) - self._latest
                self._step = self._step or step
                # Numbers that never go up by one are those of a clock, which may be uneven.
                if step < 0 or (step != self._step and 1 in (step, self._step)):
                    self._from_row = row
            self._latest = int(number)

    def marked(self, batch: Batch) -> Iterable[Batch]:
        """Some of the table's records, with a remark on those in doubt."""
        if self._signal_only:
            (batch,) = batch.remarked(Remark.LEAKAGE_OF_ONE_INTENSITY)
        if self._from_row is not None and batch.seq is None and batch.numbers is not None:
            for row in (batch.numbers == self._from_row).nonzero()[0]:
                return batch.remarked(Remark.OUT_OF_ORDER, int(row))
        return [batch]
