"""How each live source's running totals stand."""

import sqlite3
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import Config
from qkdpost.model.batch import ABSENT, Batch, Integers
from qkdpost.pipeline.ledger import RESTART, Admitted
from qkdpost.pipeline.ledger_tables import FIRST, load_state, store_state
from qkdpost.pipeline.live_totals import Arrivals, Follower, Reading, Step, side_by_side, with_counts
from qkdpost.support.errors import Kind, cause_of


class Sources:
    """It lives in the ledger's database, so memory does not grow with the number of sources."""

    def __init__(self, database: sqlite3.Connection, config: Config) -> None:
        self._database, self._config = database, config

    def forget_totals(self) -> None:
        """Detections since the latest totals may have been counted in another way, so start from new baselines."""
        self._database.execute("DELETE FROM source_states WHERE kind = 'totals'")

    def see_refusal(self, complaint: str | Exception) -> None:
        """Later totals make good a garbled message. They must not bring in one that stated other settings."""
        query = "SELECT source FROM source_states WHERE kind = 'totals'"
        rows = self._database.execute(query).fetchall() if cause_of(complaint).kind == Kind.OTHER_SETTINGS else []
        for (source,) in rows:
            reading = load_state(self._database, "totals", source)
            store_state(self._database, "totals", source, reading | {"refused": True})

    def differenced(self, batch: Batch, new: NDArray[np.bool_], admitted: Admitted) -> Admitted:
        """Running totals as the intervals that count. `admitted` has the rows of `batch` that are `new`."""
        seq = np.full(len(batch), ABSENT) if batch.seq is None else batch.seq
        places, restarted = seq.copy(), np.zeros(len(batch), bool)
        places[new], restarted[new] = admitted.first, admitted.highest_before == RESTART
        times = np.full(len(batch), np.nan) if batch.time is None else batch.time
        arrivals = Arrivals(side_by_side(batch), places, seq != ABSENT, times, new, restarted)
        steps = [Step(seq[:0], arrivals.totals[:0], seq[:0], new[:0])]
        starts, width = np.zeros(len(batch), bool), arrivals.totals.shape[1]
        for source, rows in batch.by_source():
            follower = Follower(self._config, source, _reading(load_state(self._database, "totals", source), width))
            starts[rows[0]] = follower.reading is None
            own = follower.follow(Arrivals(*(column[rows] for column in arrivals)), batch.holds == "totals from zero")
            steps += [step._replace(rows=rows[step.rows]) for step in own]
            store_state(self._database, "totals", source, follower.reading)
        order = np.argsort(np.concatenate([step.rows for step in steps]))
        rows, counts, first, after_break = (np.concatenate(parts)[order] for parts in zip(*steps, strict=True))
        before: Integers = np.where(after_break, RESTART, np.where(starts[rows], FIRST, first - 1))
        return Admitted(with_counts(batch[rows], counts), first, places[rows], before, new)


def _reading(data: dict[str, Any] | None, width: int) -> Reading | None:
    """A stored reading. Those of journal format 2 end before the further outcomes."""
    if not data:
        return None
    for name, lacking in (("latest", ABSENT), ("step", ABSENT), ("jump", ABSENT), ("largest", 0)):
        data[name] = data.get(name) and data[name] + [lacking] * (width - len(data[name]))
    return replace(Reading(**data), earlier=_reading(data["earlier"], width))
