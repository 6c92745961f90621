"""A simulator's fractional counts as whole ones. What each record's rounding leaves over goes to the next."""

import numpy as np

from qkdpost.config import BASES
from qkdpost.config.fields import OPTIONAL, in_each_basis
from qkdpost.model.record import MAX_COUNT, MAX_SENT
from qkdpost.model.table import Array, Slab

Remainders = dict[str, Array]
"""For each counter, its sum so far less the whole counts that were given for it."""


def checked(slab: Slab) -> Slab:
    values, faults = dict(slab.values), dict(slab.faults)
    for basis in BASES:
        if f"{basis}.correct" in values:
            values[f"{basis}.detections"] = values.pop(f"{basis}.correct") + values[f"{basis}.errors"].astype(float)
        detections, errors = values[f"{basis}.detections"], values[f"{basis}.errors"]
        sound = (errors >= 0) & (errors <= detections) & (detections <= np.float64(MAX_COUNT))
        for row in np.nonzero(~sound)[0].tolist():
            faults[row] = f"the expected {basis} errors must be from 0 to the detections, and those below {MAX_COUNT:g}"
    return Slab(values, slab.numbers, slab.progress, faults)


def rounded(slab: Slab, remainders: Remainders) -> Slab:
    values = dict(slab.values)

    def sums(role: str) -> Array:
        return np.asarray(remainders.get(role, 0.0) + np.cumsum(values[role], axis=0, dtype=np.float64))

    for basis in BASES:
        exact = {role: sums(role) for role in (f"{basis}.detections", f"{basis}.errors")}
        detections, errors = (np.maximum(np.floor(total + 0.5), 0) for total in exact.values())
        # An error waits for a record that has a detection to carry it.
        errors = detections - np.maximum.accumulate(np.maximum(detections - errors, 0))
        for role, whole in zip(exact, (detections, errors), strict=True):
            values[role], remainders[role] = np.diff(whole, axis=0, prepend=0), exact[role][-1] - whole[-1]
    for role in values.keys() & {"leaked_bits", *in_each_basis(*OPTIONAL)}:
        if values[role].dtype.kind == "f" and (known := (values[role] >= 0) & (values[role] < MAX_SENT)).any():
            given, values[role] = values[role], np.where(known, values[role], 0)
            whole = np.maximum(np.ceil(total := sums(role)), 0)
            values[role] = np.where(known, np.diff(whole, axis=0, prepend=0), given)
            remainders[role] = total[-1] - whole[-1]
    return Slab(values, slab.numbers, slab.progress)
