"""Unused columns that contradict the counts beside them: sifted detections, correct ones, an error rate or leakage.

Only the first rows are compared, since such a column shows a misreading, and that is the same in every row.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qkdpost.intake.layouts.found import Found
from qkdpost.model.stated import Floats, as_floats
from qkdpost.model.table import Column
from qkdpost.model.vocabulary import counter_in, restates_leakage

_FIRST_ROWS = 256
_ENOUGH_ERRORS = 200
"""Where a rate leads to expect so many errors, half as many are seven standard deviations too few."""
_FACTOR = 2


def first_values(column: Column, decimal: str | None) -> Floats:
    """A column's first values as numbers, with NaN for all else. A column that is too wide for counts gives none."""
    return np.zeros(0) if column.problem else as_floats(column.first(_FIRST_ROWS, column.row_axis), decimal or ".")


def contradictions(found: Found) -> Iterator[tuple[Column, str, str]]:
    """Each unused column that shows a count to be misread, with our name for that count and the complaint."""
    rivals = [(column, said) for column in found.unused if (said := counter_in(column.name))]
    for role, columns in found.columns.items() if rivals else ():
        errors_role = role.replace("detections", "errors")
        partners = found.columns.get(errors_role, [None] * len(columns)) if role.endswith("detections") else []
        for detections, errors in zip(columns, partners, strict=False):
            own = counter_in(detections.name, any_name=True)
            for rival, said in rivals:
                if own and said.of == own.of and rival.shape == detections.shape:
                    values = [first_values(c, found.table.decimal) for c in (rival, detections, errors) if c]
                    if complaint := _complaint(said.counter, detections.name, errors.name if errors else "", *values):
                        yield rival, errors_role if said.counter == "error_rate" else role, complaint


def _complaint(counter: str, n_name: str, m_name: str, rival: Floats, n: Floats, m: Floats | None = None) -> str | None:
    if len({part.shape for part in (rival, n, m) if part is not None}) > 1:
        return None
    if counter == "sifted" and np.nansum(rival) > rival.size and (rival < n).any() and not (rival > n).any():
        return f"is lower than {n_name}, which may then hold detections before sifting."
    if m is None:
        return None
    if counter == "correct" and (rival + m < n).any() and not (rival % 1 > 0).any():
        return f"and {m_name} add up to less than {n_name}, which may then hold detections before sifting."
    if counter == "error_rate":
        known = ~np.isnan(rival + n + m)
        expected, errors = float((rival * n)[known].sum()), float(m[known].sum())
        as_percent = expected / 100 < _FACTOR * errors + _ENOUGH_ERRORS and (
            errors < _FACTOR * expected / 100 + math.sqrt(_ENOUGH_ERRORS) or bool((rival > 1).any())
        )
        if expected > max(_ENOUGH_ERRORS, _FACTOR * errors) and not as_percent:
            return f"is far above the rate that {m_name} gives, which may then count only a sample's errors."
    return None


def measures_all_leakage(found: Found) -> bool:
    """Whether no record's leakage is estimated, as far as the first rows show. A long table needs it in some only."""
    enough = np.any if found.layout in ("long", "pairs") else np.all
    return bool(found.leakage) and all(enough(~np.isnan(first_values(c, found.table.decimal))) for c in found.leakage)


def adds_no_leakage(found: Found, others: Sequence[Column]) -> bool:
    """Whether some unused columns only give the leakage that is read again: whole, in parts, in bytes or as a share."""
    used, decimal = found.leakage, found.table.decimal
    totals = [[float(np.nansum(first_values(c, decimal))) for c in each] for each in (used, others)]
    return restates_leakage(totals[0], totals[1], first_values(used[0], decimal).size)
