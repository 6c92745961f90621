"""Intensities and probabilities that an input states, against the configured ones.

A wrong setting lengthens the key unnoticed, so the input's own word on it must not go unheard.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.config.protocol import BASES, MOST_INTENSITIES, Basis, Protocol
from qkdpost.model.vocabulary import Statement, names_efficiency, statement_in
from qkdpost.support.errors import Cause, InputError, Kind
from qkdpost.support.numerals import parse_number

Floats = NDArray[np.float64]

RELATIVE_TOLERANCE = 0.005
"""What rounding to three significant digits can change."""
ABSOLUTE_TOLERANCE = 1e-5
_BRIGHTEST = 10
"""The most that [protocol] takes. A larger number is a count or a power, and no mean photon number."""
_WORST_EFFICIENCY = {"surely": 10, "perhaps": 3}
"""By how sure its name is. A larger number is something else, such as a frequency or a detector's percentage."""


def as_floats(values: Any, decimal: str | None = None, *, small: bool = True) -> Floats:
    """Cells of any kind as numbers, with NaN for each that is none. Unless they are `small`, they may be counts."""

    def number(value: Any) -> float:
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        with suppress(ValueError, TypeError, OverflowError):
            if not isinstance(value, str):
                return np.nan if isinstance(value, bool) else float(value)
            text = value.strip().removesuffix("%")
            # A setting is below 10, so its one mark cannot separate thousands.
            mark = "," if "," in text else "." if "." in text else decimal
            return parse_number(text, mark if small else decimal) / (100 if "%" in value else 1)
        return np.nan

    array = values if isinstance(values, np.ndarray) else np.array(values, object)
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    known: dict[str, float] = {}
    numbers = [
        (known[cell] if cell in known else known.setdefault(cell, number(cell))) if type(cell) is str else number(cell)
        for cell in array.ravel().tolist()
    ]
    return np.array(numbers, np.float64).reshape(array.shape)


def settings_in(statement: Statement, values: Floats) -> Floats:
    """The values that are settings, and NaN for those that must be something else, such as codes or counts."""
    if statement.setting == "probabilities":
        in_percent = (values > 1) & (values < 100) & (statement.level is not None or statement.mean is not None)
        return np.where(in_percent, values / 100, np.where((values > 0) & (values < 1), values, np.nan))
    values = np.where((values >= 0) & (values <= _BRIGHTEST), values, np.nan)
    return values if statement.single or (values % 1 > 0).any() else np.full(values.shape, np.nan)


def agrees(values: Floats, protocol: Protocol, setting: str, basis: Basis, index: int) -> NDArray[np.bool_]:
    """Which values are the configured one, to the digits that people write, or within a stated tolerance."""
    wanted = _configured(protocol, setting, basis)[index]
    close = np.abs(values - wanted) <= RELATIVE_TOLERANCE * wanted + ABSOLUTE_TOLERANCE
    if setting == "probabilities" and round(wanted, 4) != wanted:  # 0.33 for a third
        close |= np.isclose(values, round(wanted, 2)) | np.isclose(values, round(wanted, 3))
    if setting == "intensities" and protocol.states_tolerance:
        (least, most), common = protocol.ranges_of(basis)[index], protocol.power_tolerance or 0
        close |= (values >= least * (1 - common)) & (values <= most * (1 + common))
    return np.asarray(close)


def _configured(protocol: Protocol, setting: str, basis: Basis) -> list[float]:
    return protocol.intensities_of(basis) if setting == "intensities" else protocol.probabilities_of(basis)


def contradiction(
    name: str, setting: str, stated: Iterable[float], protocol: Protocol, basis: Basis | None, ignore: str
) -> InputError:
    """The refusal of a name that gives other settings than the config. `ignore` would leave it out."""
    configured = _configured(protocol, setting, basis or BASES[0])
    noted, own = (", ".join(f"{value:g}" for value in values) for values in (stated, configured))
    noun = setting if ", " in noted else setting.removesuffix("ies") + "y"
    complaint = (
        f"{name} gives the {noun} {noted}, but [protocol] has {own}. Correct the config, or if it has the calibrated "
        f'values set [input] ignore = ["{ignore}"].'
    )
    return InputError(Cause(complaint, Kind.OTHER_SETTINGS))


def refuse_other_settings(stated: Mapping[str, Floats], protocol: Protocol) -> None:
    """Raise an InputError if any name states an intensity or a probability that the protocol does not have.

    Each name's values are shaped (rows, values a row). Names that state no setting are passed over.
    """
    known = {name: (said, settings_in(said, values)) for name, values in stated.items() if (said := statement_in(name))}
    for name, (statement, values) in known.items():
        if statement.setting == "probabilities" and not statement.single and values.shape[1] != protocol.size:
            continue  # a lone p may be the probability of anything
        sound = np.isnan(values).all(axis=1)
        for basis in [statement.basis] if statement.basis else BASES:
            for places in _readings(statement, values.shape[1], protocol, basis, known.values()):
                fitting = np.isnan(values)
                for column, indices in enumerate(places):
                    for index in indices:
                        fitting[:, column] |= agrees(values[:, column], protocol, statement.setting, basis, index)
                sound |= fitting.all(axis=1)
        if not sound.all():
            raise contradiction(name, statement.setting, values[sound.argmin()], protocol, statement.basis, name)


def _readings(
    statement: Statement, width: int, protocol: Protocol, basis: Basis, others: Iterable[tuple[Statement, Floats]]
) -> list[list[Sequence[int]]]:
    """The ways to read a row: for each of its values, the places in [protocol] that it may be meant for."""
    means, anywhere = protocol.intensities_of(basis), range(protocol.size)
    falling = sorted(anywhere, key=lambda index: -means[index])
    if statement.level:
        named = {"signal": falling[:1], "decoy": falling[1:-1] or falling[1:], "vacuum": falling[-1:]}
        return [[named[statement.level]] * width]
    if statement.setting == "intensities":
        return [[anywhere] * width]
    if statement.mean is not None:
        return [[[int(np.abs(np.array(means) - statement.mean).argmin())]] * width]
    # Probabilities in a list, or numbered, go with the intensities that are stated in the same way.
    others = list(others)
    for said, values in others:
        alike = said.setting == "intensities" and (said.number, said.single) == (statement.number, statement.single)
        if alike and not said.level and values.shape[1] == width and len(values) and not np.isnan(values[0]).any():
            return [[[int(np.abs(np.array(means) - mean).argmin())] for mean in values[0]]]
    if not statement.single:
        return [[[index] for index in order] for order in (anywhere, falling)]
    numbers = sorted({said.number for said, _ in others if said.setting == "probabilities" and said.number is not None})
    if statement.number is not None and len(numbers) == protocol.size:
        place = numbers.index(statement.number)
        return [[[place, falling[place]]] * width]
    return [[anywhere] * width]


def refuse_worse_efficiency(stated: Mapping[str, Any], configured: float) -> None:
    """Raise an InputError if a name such as f_EC shows that the estimate of the leakage would be too low."""
    for name, values in stated.items():
        if configured == np.inf or not (sure := names_efficiency(name)):
            continue
        given = as_floats(values).ravel()
        given = np.where(given > 100, given / 100, given) if sure == "surely" or "eff" in name.casefold() else given
        remedy = f'If it means something else, set [input] ignore = ["{name}"].'
        if (worst := given[given < _WORST_EFFICIENCY[sure]].max(initial=0)) > configured * (1 + RELATIVE_TOLERANCE):
            complaint = (
                f"{name} gives the efficiency {worst:g}, but [security] ec_efficiency is {configured:g}. Raise "
                f"that, or give leaked_bits. {remedy}"
            )
            raise InputError(Cause(complaint, Kind.OTHER_SETTINGS))
        # 0.95 may be 1 / f, or the share of the mutual information that is kept, for which f is far higher.
        shares = given[((given > 0) & (given < 1)) | ((given > 50) & (given < 100))]
        if sure == "surely" and shares.size:
            complaint = (
                f"{name} gives the efficiency {shares[0]:g}, which is not the leakage over the Shannon limit, so it "
                f"cannot be checked. Give leaked_bits, or put that ratio in [security] ec_efficiency and set [input] "
                f'ignore = ["{name}"].'
            )
            raise InputError(Cause(complaint, Kind.OTHER_SETTINGS))


def refuse_other_fields(fields: Iterable[tuple[str, Any]], protocol: Protocol) -> None:
    """`refuse_other_settings` for the fields of one record, as plain data."""
    rows = {}
    for name, value in fields:
        value = value.tolist() if hasattr(value, "tolist") else value
        if statement_in(name):
            cells = list(value[: MOST_INTENSITIES + 1]) if isinstance(value, list | tuple) else [value]
            rows[name] = as_floats([c if isinstance(c, int | float | str) else None for c in cells]).reshape(1, -1)
    if rows:
        refuse_other_settings(rows, protocol)


@lru_cache(maxsize=2**10)
def setting_of(value: Any) -> float | str | None:
    """A cell as settings are compared, so that 25, "25,0" and "25 km" are one. None stands for a blank."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    value = value.strip() or None if isinstance(value, str) else value
    number = float(as_floats(re.sub(r"(?<=\d) ?(k?m|dB)$", "", value) if isinstance(value, str) else value))
    if np.isfinite(number):
        return float(f"{number:.7g}")
    return value if isinstance(value, str) and value.casefold() not in ("nan", "na", "n/a") else None


class Steps:
    """The values that a setting such as the distance takes in a table, and whether they are those of several runs."""

    _MOST = 25
    """With more values than this it is a reading, as of a satellite's range."""
    _APART = 0.05
    """Settings differ by more than this share of the largest. The digits of a monitor's reading do not."""

    def __init__(self) -> None:
        self._values: dict[float | str, None] = {}
        self._latest: float | str | None = None
        self._rows = self._stretches = 0

    def see(self, cells: NDArray[Any]) -> None:
        """Take the next rows' cells."""
        if len(self._values) > self._MOST or not len(cells):
            return
        firsts = cells[np.append(True, cells[1:] != cells[:-1])]
        self._rows += len(cells)
        for value in map(setting_of, firsts.tolist()):
            if value is not None and value != self._latest:
                self._values[value], self._latest, self._stretches = None, value, self._stretches + 1
            if len(self._values) > self._MOST:
                break

    def _are_several_runs(self, rows_a_record: int) -> bool:
        count, rows = len(self._values), self._rows / rows_a_record
        if not 1 < count <= self._MOST or self._stretches > rows:  # it may also change with each intensity
            return False
        is_held = rows >= 2 * self._stretches or rows >= 3 * count
        if any(isinstance(value, str) for value in self._values):
            return is_held
        numbers = np.sort(np.array(list(self._values), np.float64))
        step = np.median(np.diff(numbers))
        if step > self._APART * np.abs(numbers).max():
            return is_held or all(value % 5 == 0 or float(f"{value:.2g}") == value for value in numbers)
        return bool(step >= 1) and is_held and self._stretches == count <= self._MOST / 5  # 30, 31 and 32 dB in turn

    def refuse_several(self, name: str, rows_a_record: int) -> None:
        """Raise an InputError if they are."""
        if self._are_several_runs(rows_a_record):
            spelt = [f'"{value}"' if isinstance(value, str) else f"{value:g}" for value in self._values]
            question = (
                f"{name} is {', '.join(spelt)} in different rows, which would be summed as one run. Choose one with "
                f'[input] select = {{ "{name}" = {spelt[0]} }}. If they are one run, set'
            )
            raise InputError(Cause(f"{question} [input] one_run = true.", Kind.SEVERAL_RUNS, question))
