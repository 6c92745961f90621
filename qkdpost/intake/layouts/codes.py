"""Which basis, intensity and outcome a file's codes stand for.

A ValueError is the fault of one row. An InputError means that other rows may have been misread too.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.intake.layouts.cells import cell
from qkdpost.model.table import Array, Column, Pick, Slab, Table
from qkdpost.support.errors import Cause, InputError, Kind, cause_of, reworded, shown
from qkdpost.support.numerals import parse_number

BAD = 255
_FEW = 16
_TRUTH = {"false": 0, "true": 1, "no": 0, "yes": 1, "f": 0, "t": 1, "falsch": 0, "wahr": 1, "faux": 0, "vrai": 1}


class Value(NamedTuple):
    """A code as text, as a number, or as both."""

    text: str | None
    number: int | float | None

    def __str__(self) -> str:
        return shown(self.text if self.text is not None else self.number) if self != (None, None) else "an empty cell"

    def matches(self, code: int | float | str) -> bool:
        if isinstance(code, str):
            return self.text is not None and self.text.casefold() == code.strip().casefold()
        if self.number is None or max(abs(self.number), abs(code)) > 1e300:
            return False
        # Single precision keeps seven digits of an intensity.
        return self.number == code or (code % 1 != 0 and math.isclose(self.number, code, rel_tol=1e-6))


class Codes:
    def __init__(self, config: Config, table: Table) -> None:
        self._protocol, self._settings, self._decimal = config.protocol, config.input, table.decimal
        self._by_position: bool | None = None
        codes = self._settings.intensity_codes
        if codes and len(codes) != self._protocol.size:
            raise InputError(f"[input] has {len(codes)} intensity_codes, but [protocol] lists {self._protocol.size}")

    def value(self, raw: Any, column: Column) -> Value:
        raw = cell(raw)
        if not isinstance(raw, str):
            return Value(column.labels.get(raw), raw)
        with suppress(ValueError):
            return Value(raw, _TRUTH[raw.casefold()] if raw.casefold() in _TRUTH else parse_number(raw, self._decimal))
        return Value(raw, None)

    def coordinates(self, scale: Column, count: int) -> list[Value]:
        if math.prod(scale.shape) > 256 * count:
            raise InputError(f"{scale.name} has the shape {scale.shape}, but should have {count} values")
        values = scale.whole()
        if values.dtype == "S1" and values.ndim == 2:  # netCDF's strings, a character at a time
            values = np.array([b"".join(row) for row in values.tolist()])
        if values.size != count:
            raise InputError(f"{scale.name} has {values.size} values, but should have {count}")
        return [self.value(value, scale) for value in values.flat]

    def basis(self, value: Value) -> int:
        given = self._settings.basis_codes
        named = next((index for index, basis in enumerate(BASES) if value.matches(basis)), None)
        for index, code in enumerate((given.X, given.Z) if given else ()):
            if value.matches(code):
                if named not in (None, index) and not isinstance(code, str):
                    raise InputError(f"the file calls the basis {code} {value}, which contradicts [input] basis_codes")
                return index
        if named is not None:
            return named
        if given:
            raise ValueError(f"the basis is {value}, which is neither of [input] basis_codes")
        advice = "Say which code is which under [input], such as basis_codes = { X = 0, Z = 1 }."
        if value.number is not None and value.number == value.number:
            raise InputError(f"the basis is {value}, and qkdpost never guesses whether that is X or Z. {advice}")
        raise ValueError(f"the basis is {value}, not X or Z. {advice}")

    def state(self, value: Value) -> int:
        """2 · basis + bit, for a state that was sent."""
        if (given := self._settings.state_codes) is None:
            raise InputError(
                f"the state is {value}, and qkdpost never guesses its basis. Say so under [input], such as "
                'state_codes = { Z = ["H", "V"], X = ["D", "A"] }.'
            )
        for basis, codes in enumerate((given.X, given.Z)):
            for bit, code in enumerate(codes):
                if value.matches(code):
                    return 2 * basis + bit
        raise ValueError(f"the state is {value}, which is none of [input] state_codes")

    def detector(self, value: Value) -> int:
        """2 · basis + bit, for a detector that clicked alone."""
        codes = [code for basis in BASES for code in self._settings.detectors_of(basis)]
        if len(codes) < 4:
            if not codes:
                self.state(value)
            raise InputError(
                "the receiver needs two detectors in each basis, also where one state is sent. Name them under "
                '[input], such as detector_codes = { Z = ["H", "V"], X = ["D", "A"] }.'
            )
        for place, code in enumerate(codes):
            if value.matches(code):
                return place
        if self._settings.detector_codes:
            raise ValueError(f"the detector is {value}, which is none of [input] detector_codes")
        raise ValueError(
            f"the state is {value}, which is none of [input] state_codes. Other outcomes, such as cross clicks, go in "
            "detector_codes."
        )

    def see_intensities(self, values: Iterable[Value]) -> None:
        """Settle, from the first that come, whether numbers are mean photon numbers or places in [protocol]."""
        numbers = [value for value in values if value.number is not None and value.number == value.number]
        if self._by_position is None and numbers:
            means = [mean for basis in BASES for mean in self._protocol.intensities_of(basis)]
            as_means = [value for value in numbers if any(value.matches(mean) for mean in means)]
            fractions = any(value.number not in range(256) for value in as_means)
            floats = len(as_means) == len(numbers) and all(isinstance(value.number, float) for value in numbers)
            wholes = any(value.number in range(self._protocol.size + 1) for value in numbers)
            self._by_position = wholes and not (fractions or floats)

    def intensity(self, value: Value, basis: int) -> int:
        protocol, given = self._protocol, self._settings.intensity_codes
        means, labels = protocol.intensities_of(BASES[basis]), protocol.labels_of(BASES[basis]) or []
        positions = list(range(protocol.size))
        numbers = positions if self._by_position else means
        # An enum's own numbers say nothing of the order in [protocol].
        is_enum = value.text is not None and value.number is not None and value.text[:1].isalpha()
        choices: list[Sequence[Any]] = [given, labels] if given else [labels] if is_enum else [labels, numbers]
        for codes in choices:
            if matches := [index for index, code in enumerate(codes) if value.matches(code)]:
                return next((index for index in matches if codes[index] == value.number), matches[0])
        if given:
            raise ValueError(f"the intensity is {value}, which is none of [input] intensity_codes")
        known = ", ".join([*(f"{number:g}" for number in numbers), *labels])
        problem = (
            f"the intensity is {value}, which matches none configured ({known}). Correct [protocol], "
            "or list the file's codes in that order as [input] intensity_codes."
        )
        misread = [*means, protocol.size] if self._by_position else [*positions, protocol.size]
        error = InputError if any(value.matches(code) for code in misread) else ValueError
        raise error(Cause(problem, Kind.OTHER_SETTINGS))

    @staticmethod
    def bit(value: Value, role: str) -> int:
        number = _TRUTH.get((value.text or "").casefold(), value.number)
        if number not in (0, 1):
            raise ValueError(f"{role} is {value}, but must be 0 or 1, or true or false")
        return int(number or 0)


def factorised(values: Array) -> tuple[Array, list[Any]]:
    """Small integers in the place of values, and the value of each. Some of those may not occur."""
    values = values.reshape(-1)
    if values.dtype.kind == "b":
        values = values.view(np.uint8)
    if values.dtype.kind in "iu":
        values = np.ascontiguousarray(values)
        most = int(values.max())
        if most < _FEW and (values.dtype.kind == "u" or values.min() >= 0):
            return values.astype(np.uint8, copy=False), list(range(most + 1))
    if values.dtype.kind in "iufSU":
        codes, left = np.zeros(len(values), np.uint8), np.ones(len(values), bool)
        distinct: list[Any] = []
        is_short = values.dtype.kind == "S" and values.itemsize in (1, 2, 4, 8)  # as integers, those compare faster
        keys = np.ascontiguousarray(values).view(f"u{values.itemsize}") if is_short else values
        while len(distinct) < _FEW and left[first := int(left.argmax())]:
            distinct.append(values[first])
            left &= keys != keys[first] if keys[first] == keys[first] else keys == keys
            codes += left
        if not left.any():
            return codes, distinct
    items = values.tolist()
    if not set(map(type, items)) <= {str, bytes, int, float, bool}:
        items = list(map(cell, values))
    places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    return np.array(list(map(places.__getitem__, items))), list(places)


class Classifier:
    """Gives each row a small number for its combination of codes, working out each combination once."""

    def __init__(self, picks: Sequence[Pick], codes: Codes, number: Callable[..., int], row: str) -> None:
        self._picks, self._codes, self._number, self._row = picks, codes, number, row
        self._value = lru_cache(maxsize=1024, typed=True)(codes.value)
        self._outcome = lru_cache(maxsize=1024)(self._work_out)

    def __call__(self, slab: Slab) -> tuple[Array, Callable[[int], str]]:
        """The numbers, with BAD for a row at fault, and a function that gives such a row's fault."""
        columns = [factorised(slab.values[pick]) for pick in self._picks]
        values = []
        for pick, (_, distinct) in zip(self._picks, columns, strict=True):
            values.append([self._value(raw, pick.column) for raw in distinct])
            if pick.role == "intensity":
                self._codes.see_intensities(values[-1])
        sizes = [len(each) for each in values]
        small = math.prod(sizes) <= BAD
        if small:
            combined: Array = columns[0][0].astype(np.uint8)
            for (codes, _), size in zip(columns[1:], sizes[1:], strict=True):
                combined *= size
                combined += codes.astype(np.uint8, copy=False)
            combinations = list(np.ndindex(*sizes))
        else:
            unique, combined = np.unique(np.stack([codes for codes, _ in columns], 1), axis=0, return_inverse=True)
            combinations = unique.tolist()
        outcomes = [self._outcome(*map(getitem, values, places)) for places in combinations]
        numbers = [outcome if isinstance(outcome, int) else BAD for outcome in outcomes]
        if numbers == list(range(len(numbers))):
            return combined.astype(np.uint8, copy=False), str
        if small:
            cells = np.frombuffer(combined.tobytes().translate(bytes(numbers).ljust(256)), np.uint8)
        else:
            cells = np.array(numbers, np.uint8)[combined]

        def fault(row: int) -> str:
            error = outcomes[combined[row]]
            return "" if isinstance(error, int) else cause_of(error)

        if BAD in numbers and cells.max() == BAD:
            fatal = np.array([isinstance(outcome, InputError) for outcome in outcomes])[combined]
            if fatal.any():
                row = int(fatal.argmax())
                raise InputError(reworded(f"{self._row} {slab.numbers[row]}: {fault(row)}", fault(row)))
        return cells, fault

    def _work_out(self, *values: Value) -> int | ValueError:
        try:
            return self._number(**{pick.role: value for pick, value in zip(self._picks, values, strict=True)})
        except ValueError as error:
            return error
