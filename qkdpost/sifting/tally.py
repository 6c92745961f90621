"""Records from the public messages alone."""

from collections.abc import Mapping

import numpy as np

from qkdpost.config import BASES
from qkdpost.model.batch import Batch
from qkdpost.sifting.messages import CROSS, Announcement, Outcomes, Reply
from qkdpost.sifting.setup import Flags, Integers, Setup


def counts_of(
    setup: Setup, announcement: Announcement, reply: Reply, outcomes: Outcomes, wrong: Mapping[int, Flags]
) -> Batch:
    """An announcement's records, with their intervals in seconds from pulse 0.

    The messages cannot show errors in a basis that gives key. `wrong` says which of its sifted bits differ.
    """
    edges, _, pulses, bases = announcement
    records, kinds, test = len(edges) - 1, 2 * setup.codes, BASES.index(setup.protocol.test_basis)
    read = bases << 1
    if not setup.protocol.two_keys:
        read[np.flatnonzero(bases == test)] |= outcomes.bits
    rows = np.arange(records).repeat(np.diff(pulses.searchsorted(edges)))
    cells = (rows * kinds + reply.symbols) * (2 * CROSS + 1) + read

    def table(cells: Integers) -> Integers:
        """Shaped (records, intensities, basis sent, bit sent, state read or cross). Unknown bits count as 0."""
        counts = np.bincount(cells, minlength=records * kinds * (2 * CROSS + 1))
        return np.asarray(counts.reshape(records, 2, -1, 2, 2, 2 * CROSS + 1).sum(axis=1))

    seen, columns = table(cells), dict[str, Integers]()
    for basis, name in enumerate(BASES):
        own = seen[:, :, basis]
        counts = {"sent": reply.sent[:, :, basis], "detections": own[..., 2 * basis : 2 * basis + 2].sum(axis=(2, 3))}
        if basis in setup.key_bases:
            sifted = np.flatnonzero((bases == basis) & (reply.symbols >> 1 & 1 == basis))
            counts["errors"] = table(cells[sifted[wrong[basis]]]).sum(axis=(2, 3, 4))
            if setup.sifting.dead_time == "charged":
                counts["followed"] = outcomes.followed[:, basis]
            if setup.protocol.states == 3:
                counts["plus_clicks"], counts["minus_clicks"] = (own[:, :, 0, 2 * test + bit] for bit in (0, 1))
        else:
            counts["errors"] = own[:, :, 0, 2 * basis + 1] + own[:, :, 1, 2 * basis]
        if not setup.switched:
            counts["cross_clicks"] = own[..., 2 * CROSS].sum(axis=2)
        columns |= {f"{name}.{label}": np.ascontiguousarray(values) for label, values in counts.items()}
    seconds = edges * (setup.period * 1e-12)
    return Batch.of_columns({**columns, "time": seconds[:-1], "start": seconds[:-1], "end": seconds[1:]})
