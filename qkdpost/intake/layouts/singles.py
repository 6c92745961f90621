"""Cross clicks and followed detections that a table gives as one number a record."""

import math
from dataclasses import replace

import numpy as np

from qkdpost.config import BASES, Protocol
from qkdpost.config.fields import in_each_basis
from qkdpost.intake.layouts.found import Found
from qkdpost.model.record import ONE_SHARE
from qkdpost.model.table import Column, Slab
from qkdpost.support.errors import InputError


def name_totals(found: Found) -> None:
    """Take cross_clicks for cross_total wherever they are not given for each basis and intensity."""
    columns = found.columns
    own = [role for role in in_each_basis("cross_clicks") if role in columns]
    shares = [role for role in own if _one_a_record(role, columns)]
    if shares and len(own) < len(BASES) and not columns.keys() & in_each_basis("cross_total"):
        raise InputError(f"{columns[shares[0]][0].name}: {ONE_SHARE}")
    if "cross_clicks" in columns and not _by_basis_and_intensity(found):
        shares.append("cross_clicks")
        found.parts.pop("cross_clicks", None)
    for role in shares:
        if (total := role.replace("clicks", "total")) in columns:
            raise InputError(f"{columns[role][0].name} and {columns[total][0].name} are both {total}. Ignore one.")
        columns[total] = columns.pop(role)
    for label in ("cross_total", "followed"):
        if label in columns and (rivals := sorted(columns.keys() & in_each_basis(label))):
            names = f"{columns[label][0].name} and {columns[rivals[0]][0].name}"
            raise InputError(f"{names} may count the same clicks. List one of them in [input] ignore.")


def _one_a_record(role: str, columns: dict[str, list[Column]]) -> bool:
    """Whether a basis's counter has fewer values than its errors, which have one for each intensity."""
    own, errors = columns[role], columns.get(f"{role[0]}.errors") or columns[f"{role[0]}.error_rate"]
    return len(own) == 1 and math.prod(own[0].shape) < sum(math.prod(column.shape) for column in errors)


def _by_basis_and_intensity(found: Found) -> bool:
    first, *others = found.columns["cross_clicks"]
    if found.layout == "pairs":
        count, own = found.parts["count"][0], found.parts["cross_clicks"][0]
        beside_rows, said = {*count.named, *count.axes}, {*own.named, *own.axes}
        return "bob_state" in beside_rows and said == beside_rows - {"bob_state"} and not (others and not said)
    if found.layout == "labelled":
        return not others and sum(size > 1 for size in first.shape) > 1
    # Beside an error flag, each basis and intensity has two rows, which may share its cross clicks.
    return found.layout != "native" and not others and "count" not in found.columns


def in_their_bases(slab: Slab, protocol: Protocol, absences: bool) -> Slab:
    """Records with the numbers that belong to neither basis moved to where the bound takes them from.

    Where each basis has a column for its share of the cross clicks, a record that fills in only one is invalid.
    """
    values, faults = dict(slab.values), {}
    x, z = (values.get(f"{basis}.cross_total", values.get(f"{basis}.cross_clicks")) for basis in BASES)
    if absences and x is not None and z is not None and 1 in (x.ndim, z.ndim):
        blank = [own.reshape(len(slab), -1)[:, 0] < 0 for own in (x, z)]
        faults = dict.fromkeys(np.flatnonzero(blank[0] != blank[1]).tolist(), ONE_SHARE)
    if (total := values.pop("cross_total", None)) is not None:
        values[f"{BASES[0]}.cross_total"] = total
    if (followed := values.pop("followed", None)) is not None:
        values |= {f"{basis}.followed": np.array(followed) for basis in protocol.key_bases}
    return replace(slab, values=values, faults=faults)
