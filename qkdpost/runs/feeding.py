"""Giving what a reader yields to an accumulator, and placing each refusal at its record."""

import sqlite3
from collections.abc import Callable, Iterator

import numpy as np

from qkdpost.model import Result
from qkdpost.model.batch import Batches, Events, Invalid, Item, split_around
from qkdpost.pipeline.accumulator import Accumulator, RefusedRecords
from qkdpost.support.errors import InputError, QkdpostError


def feed(accumulator: Accumulator, item: Item, reject: Callable[[Invalid], None]) -> Iterator[list[Result]]:
    """Count an item, and yield the results of each push. `reject` gets each record that cannot count, in its turn."""
    if isinstance(item, Invalid):
        reject(item)
        return
    batch = accumulator.summed(item) if isinstance(item, Events) else item
    parts: Batches = iter(())
    try:
        results = accumulator.push_batch(batch)
    except RefusedRecords as error:
        cause = error.args[0]
        parts = split_around(batch, np.flatnonzero(error.rows).tolist(), lambda row: batch.blame(row, cause))
    except InputError as error:  # halve the batch until the record at fault stands alone
        half = len(batch) // 2
        parts = iter([batch[:half], batch[half:]] if half else [Invalid(batch.blame(0, error.args[0]))])
    except sqlite3.OperationalError as error:
        raise QkdpostError(f"cannot keep track of counted records in the temporary folder: {error}") from None
    else:
        yield results
    for part in parts:
        yield from feed(accumulator, part, reject)
