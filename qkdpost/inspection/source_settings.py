"""The intensities and probabilities that a table states, for a config that has none yet."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from qkdpost.config import Config, Protocol
from qkdpost.inspection.codes import stated_as_codes
from qkdpost.inspection.meanings import meaning_of
from qkdpost.inspection.samples import Samples
from qkdpost.intake.guards.stated_settings import intensities_in_names
from qkdpost.intake.layouts.found import Found
from qkdpost.model.stated import as_floats, settings_in
from qkdpost.model.table import Column
from qkdpost.model.vocabulary import Statement, statement_in
from qkdpost.support.errors import InputError
from qkdpost.support.logs import quietly

_FIRST_VALUES = 64
_FROM_BRIGHTEST: tuple[float | str, ...] = ("signal", "decoy", "vacuum")


class SourceSettings(NamedTuple):
    """From the brightest down, in which order the proposal then lists the counts."""

    intensities: list[float] | None = None
    probabilities: list[float] | None = None

    def protocol(self, size: int) -> Protocol:
        """These settings, with stand-ins for those that are missing."""
        intensities = self.intensities or [0.9 / 2**place for place in range(size)]
        with quietly():
            settings = {"intensities": intensities, "probabilities": self.probabilities or [1 / size] * size}
            return Config.parse({"protocol": settings}).protocol


def stating(columns: Iterable[Column], found: Found) -> list[Column]:
    used = {column for role, own in found.columns.items() if role != "intensity" for column in own}
    return [column for column in columns if not column.problem and column not in used and statement_in(column.name)]


def source_settings(columns: list[Column], found: Found, samples: Samples, size: int) -> SourceSettings:
    """What the `stating` columns, the codes or the names of the counts say."""
    means, shares = (_by_level(columns, setting, size) for setting in ("intensities", "probabilities"))
    if len(means) != size:
        means = dict(enumerate(stated_as_codes(found, samples) or _in_names(found, size)))
    if len(means) != size:
        means = {}
    if set(shares) == set(means.values()):
        means = {mean: mean for mean in means.values()}
    if shares.keys() == means.keys():
        levels = sorted(means, key=lambda level: -means[level])
    else:
        levels = [level for level in _FROM_BRIGHTEST if level in shares]
    intensities = sorted(means.values(), reverse=True) or None
    probabilities = [shares[level] for level in levels] if len(levels) == size else None
    for settings in (SourceSettings(intensities, probabilities), SourceSettings(intensities)):
        with suppress(InputError):
            settings.protocol(size)
            return settings
    return SourceSettings()


def _in_names(found: Found, size: int) -> list[float]:
    names = next(([column.name for column in own] for own in found.columns.values() if len(own) == size), None)
    means = zip(names, intensities_in_names(names), strict=True) if names else ()
    return [mean or 0.0 for name, mean in means if mean or "0" in meaning_of(name).level]


def _by_level(columns: list[Column], setting: str, size: int) -> dict[float | str, float]:
    """One setting's values, each under its place in a list, its word, or its number."""
    found: dict[float | str, float] = {}
    for column in columns:
        said = statement_in(column.name)
        if said is None or said.setting != setting or said.basis or not (values := _first_values(column, said)):
            continue
        # A list, or in a long table a column that goes through the intensities again and again.
        is_list = not said.single and len(values) >= size and all(v == values[n % size] for n, v in enumerate(values))
        if is_list and (len(set(values)) > 1 or setting == "probabilities"):
            return dict(enumerate(values[:size]))
        plain = "signal" if not said.single else column.name if said.number is None else f"no. {said.number}"
        found[said.mean or said.level or plain] = values[0]
    return found


def _first_values(column: Column, said: Statement) -> list[float]:
    with suppress(InputError):
        cells = column.read(column.longest_axis, 0, min(max(column.shape, default=0), _FIRST_VALUES))
        return [float(f"{value:.7g}") for value in settings_in(said, as_floats(cells)).flat if value == value]
    return []
