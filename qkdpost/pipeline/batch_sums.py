"""The sums down one batch's columns, which the rules, the blocks' ends and the tallies all need."""

import numpy as np

from qkdpost.config.fields import in_each_basis
from qkdpost.model.batch import Batch
from qkdpost.support.sums import ColumnSums


class BatchSums(dict[str, ColumnSums]):
    """By a counter's full name, such as "X.errors". Each is made on first use."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.columns = batch, batch.columns()

    def __missing__(self, name: str) -> ColumnSums:
        values, (basis, _, label) = self.columns[name], name.partition(".")
        most = self[f"{basis}.detections"].most if label == "errors" else None
        self[name] = ColumnSums(values.reshape(len(values), -1), most)
        return self[name]

    def total(self) -> Batch:
        """The detections and errors of all the records as one, modulo 2^64."""
        names = in_each_basis("detections", "errors")
        sums = {name: np.array([n % 2**64 for n in self[name].parts([0])[0]], np.uint64) for name in names}
        return self.batch[:1].with_columns(
            self.batch[:1].columns() | {n: v.view(np.int64)[None] for n, v in sums.items()}
        )
