"""Errors from error rates: every count that the printed digits allow."""

import math
import re
from decimal import Decimal
from functools import lru_cache

import numpy as np

from qkdpost.config import BASES
from qkdpost.intake.layouts.cells import cell
from qkdpost.model.table import Array, Pick, Slab
from qkdpost.support.errors import InputError
from qkdpost.support.numerals import parse_number

_SAYS_PERCENT = re.compile(r"%|per ?cent|pct|prozent", re.IGNORECASE)
_TRUSTED_DIGITS = {2: 3, 4: 6, 8: 13}
"""By a float's bytes. Further digits may be the noise of arithmetic, as in 1.39 / 100 = 0.013899999999999999."""
_UNROUNDED = 1e-10
"""Nobody rounds a rate to a relative step this fine."""
_BARE_ZERO = 0.05
"""The half step of "0.0". Writers drop trailing zeros, so a zero this coarse says nothing of their rounding."""
_FLOAT_ERROR = 1e-14


def read_rates(slab: Slab, pick: Pick, unit: str | None) -> tuple[Array, Array]:
    """A column's rates as fractions, and half of the step of each one's last digit. A blank is NaN."""
    values = slab.values[pick]
    percent = unit == "percent" if unit else bool(_SAYS_PERCENT.search(pick.column.name))
    digits = _TRUSTED_DIGITS.get(values.itemsize if values.dtype.kind == "f" else 8, _TRUSTED_DIGITS[8])
    pairs = [_rate(cell(value), percent, digits) for value in values.ravel().tolist()]
    rates, half_steps = np.array(pairs, np.float64).reshape(-1, 2).T
    return rates.reshape(values.shape), half_steps.reshape(values.shape)


@lru_cache(maxsize=2**12, typed=True)
def _rate(value: str | float | None, percent: bool, digits: int) -> tuple[float, float]:
    try:
        if isinstance(value, str):
            percent, text = percent or value.endswith("%"), value.removesuffix("%").strip()
            try:
                number = parse_number(text, None)
            except InputError:  # a rate is at most 100, so its mark separates no thousands
                number = parse_number(text, "," if "," in text else ".")
            shown = re.search(r"(?:[.,](\d*))?(?:[eE]([+-]?\d+))?$", text)
            last = int(shown[2] or 0) - len(shown[1] or "") if shown else 0
        else:
            number, last = float(value if value is not None else "nan"), 0
        exact = Decimal(f"{number:.{digits}g}")
        if not exact.is_finite():
            return math.nan, math.nan
        if not isinstance(value, str) or (exact and last < exact.adjusted() - digits):
            last = min(0, int(exact.as_tuple().exponent))
        scale = 100 if percent else 1
        # Twice the trusted digits' own half step, since the writer's arithmetic was no finer.
        noise = 10.0 ** (exact.adjusted() + 1 - digits) if exact else 0.0
        return float(exact) / scale, max(10.0**last / 2, noise) / scale
    except (ValueError, OverflowError):
        return math.nan, math.nan


def with_errors(slab: Slab, expected: bool) -> Slab:
    """The slab with errors at their greatest, and their slack, in the place of each basis's error_rate."""
    values, faults = dict(slab.values), dict(slab.faults)
    for basis in BASES:
        if f"{basis}.error_rate" not in values:
            continue
        rates, half_steps = values.pop(f"{basis}.error_rate"), values.pop(f"{basis}.half_step")
        detections = np.clip(np.nan_to_num(values[f"{basis}.detections"].astype(np.float64)), 0, 2.0**62)
        rates = np.where(np.isnan(rates) & (detections == 0), 0, rates)  # 0 / 0
        for row, index in np.argwhere(~((rates >= 0) & (rates <= 1))).tolist():
            hint = ' If it is a percentage, set [input] error_rate_unit = "percent".' * bool(rates[row, index] > 1)
            what = "is empty or no number." if np.isnan(rates[row, index]) else f"{rates[row, index]:g} is no fraction."
            faults.setdefault(row, f"the {basis} error rate {what}{hint}")
        rates = np.clip(np.nan_to_num(rates), 0, 1)
        if expected:
            values[f"{basis}.errors"] = detections * rates
            continue
        half_steps = np.minimum(_refined(rates, np.nan_to_num(half_steps)) + _FLOAT_ERROR * rates, 1)
        fewest = np.ceil(detections * np.maximum(rates - half_steps, 0)).astype(np.int64)
        most = np.floor(detections * np.minimum(rates + half_steps, 1)).astype(np.int64)
        for row, index in np.argwhere(fewest > most).tolist():
            faults.setdefault(
                row,
                f"no whole number of errors among {detections[row, index]:,.0f} {basis} detections gives the rate "
                f"{rates[row, index]:.10g}. It may be a rate of other detections, or a percentage.",
            )
        values[f"{basis}.errors"], values[f"{basis}.error_slack"] = most, np.maximum(most - fewest, 0)
    return Slab(values, slab.numbers, slab.progress, faults)


def _refined(rates: Array, half_steps: Array) -> Array:
    """What a record's other rates show: 0.125 beside 0.01249570164 is exact, and 0 beside 0.013 is small."""
    unrounded = ((rates > 0) & (half_steps <= _UNROUNDED * rates)).any(axis=1, keepdims=True)
    half_steps = np.where(unrounded, np.minimum(half_steps, _UNROUNDED * rates), half_steps)
    coarsest = np.where(rates > 0, half_steps, 0).max(axis=1, keepdims=True)
    is_bare = (rates == 0) & (half_steps >= _BARE_ZERO) & (coarsest > 0)
    return np.where(is_bare, np.minimum(half_steps, coarsest), half_steps)
