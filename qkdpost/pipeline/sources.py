"""What is remembered of each source beside its fingerprints: how its totals stand, or whether it has any."""

import sqlite3
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qkdpost.config import Config
from qkdpost.intake.guards.undeclared_totals import TotalsTest, Verdict
from qkdpost.intake.totals.live import Arrivals, Follower, Reading, Step, side_by_side, with_counts
from qkdpost.model.batch import ABSENT, Batch, Integers
from qkdpost.model.stated import is_contradiction
from qkdpost.pipeline.ledger import RESTART, Admitted
from qkdpost.pipeline.ledger_tables import FIRST, load_state, store_state


class Change(NamedTuple):
    """The verdict on a source, from a row of a batch on."""

    row: int
    source: str
    verdict: Verdict


class Sources:
    """It lives in the ledger's database, so memory does not grow with the number of sources."""

    def __init__(self, database: sqlite3.Connection, config: Config) -> None:
        self._database, self._config = database, config

    def test_of(self, source: str | None) -> TotalsTest:
        return TotalsTest(**load_state(self._database, "test", source) or {})

    def doubt(self, source: str) -> None:
        store_state(self._database, "test", source, TotalsTest("doubt"))

    def forget_totals(self) -> None:
        """Detections since the latest totals may have been counted in another way, so start from new baselines."""
        self._database.execute("DELETE FROM source_states WHERE kind = 'totals'")

    def see_refusal(self, complaint: str) -> None:
        """Later totals make good a garbled message. They must not bring in one that stated other settings."""
        query = "SELECT source FROM source_states WHERE kind = 'totals'"
        for (source,) in self._database.execute(query).fetchall() if is_contradiction(complaint) else ():
            reading = load_state(self._database, "totals", source)
            store_state(self._database, "totals", source, reading | {"refused": True})

    def verdicts(self, admitted: Admitted) -> list[Change]:
        """Test records for running totals. Changes come in order, from one at row 0 for each source not yet cleared."""
        batch, changes = admitted.batch, []
        cleared = batch.source_index is None and self.test_of(batch.sources[0]).verdict == "cleared"
        for source, rows in () if cleared and RESTART not in admitted.highest_before else batch.by_source():
            test = self.test_of(source)
            restarts = np.flatnonzero(admitted.highest_before[rows] == RESTART)
            if test.verdict == "cleared" and not len(restarts):
                continue
            changes.append(Change(0, source or "", test.verdict))
            for index, part in enumerate(np.split(rows, restarts)):
                if index and test.verdict == "cleared":  # the acquisition may have come back in another mode
                    test = TotalsTest()
                changes += [Change(int(part[row]), source or "", verdict) for row, verdict in test.add(batch[part])]
            store_state(self._database, "test", source, test)
        return sorted(changes, key=lambda change: change.row)

    def differenced(self, batch: Batch, new: NDArray[np.bool_], admitted: Admitted) -> Admitted:
        """Running totals as the intervals that count. `admitted` has the rows of `batch` that are `new`."""
        seq = np.full(len(batch), ABSENT) if batch.seq is None else batch.seq
        places, restarted = seq.copy(), np.zeros(len(batch), bool)
        places[new], restarted[new] = admitted.first, admitted.highest_before == RESTART
        times = np.full(len(batch), np.nan) if batch.time is None else batch.time
        arrivals = Arrivals(side_by_side(batch), places, seq != ABSENT, times, new, restarted)
        steps = [Step(seq[:0], arrivals.totals[:0], seq[:0], new[:0])]
        starts = np.zeros(len(batch), bool)
        for source, rows in batch.by_source():
            follower = Follower(self._config, source, _reading(load_state(self._database, "totals", source)))
            starts[rows[0]] = follower.reading is None
            own = follower.follow(Arrivals(*(column[rows] for column in arrivals)), batch.holds == "totals from zero")
            steps += [step._replace(rows=rows[step.rows]) for step in own]
            store_state(self._database, "totals", source, follower.reading)
        order = np.argsort(np.concatenate([step.rows for step in steps]))
        rows, counts, first, after_break = (np.concatenate(parts)[order] for parts in zip(*steps, strict=True))
        before: Integers = np.where(after_break, RESTART, np.where(starts[rows], FIRST, first - 1))
        return Admitted(with_counts(batch[rows], counts), first, places[rows], before, new)


def _reading(data: dict[str, Any] | None) -> Reading | None:
    return replace(Reading(**data), earlier=_reading(data["earlier"])) if data else None
