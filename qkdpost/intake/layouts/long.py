"""A row for each basis and intensity of each record."""

import numpy as np

from qkdpost.config import BASES, Basis, Config
from qkdpost.config.input import COUNTERS, OWN_LEAKAGE, SINGLES, WHOLE_RECORD
from qkdpost.config.protocol import basis_of
from qkdpost.intake.layouts.cells import Cells, PerRecord, vector, widened
from qkdpost.intake.layouts.codes import Codes, Value
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.grouping import Grid, GroupedRows, leakage_figure, sum_of_rows
from qkdpost.intake.layouts.rates import read_rates
from qkdpost.model.batch import ABSENT
from qkdpost.model.table import Array, Slab

_COUNTS = ("count", *(label for label in COUNTERS if label != "error_rate"))
_LEAKAGE = ("leaked_bits", *OWN_LEAKAGE)
_SINGLES = tuple(role for role in (*SINGLES, *WHOLE_RECORD) if role not in _LEAKAGE)


class LongTable(GroupedRows):
    def __init__(self, found: Found, config: Config, cells: Cells, extras: PerRecord) -> None:
        roles = ("basis", "intensity", "error", "error_rate", *_COUNTS)
        self._picks = {role: vector(role, found.columns[role][0]) for role in roles if role in found.columns}
        self._cells, self._size = cells, config.protocol.size
        self._outcomes = 2 if "count" in self._picks else 1
        super().__init__(found, config, extras, np.ones((2, self._size, self._outcomes), bool))
        self._leaking: set[Basis] = set()
        """The bases whose rows have had leakage."""
        self._codes = Codes(config, found.table)
        self._coded = [pick for role, pick in self._picks.items() if role in roles[:3]]
        self._counted = [pick for pick in self._picks.values() if pick not in self._coded]

    def _place(self, **row: Value) -> int:
        index = self._codes.basis(row["basis"])
        outcome = self._codes.bit(row["error"], "error") if "error" in row else 0
        return (index * self._size + self._codes.intensity(row["intensity"], index)) * self._outcomes + outcome

    def _counts_in(self, slab: Slab, places: Array) -> dict[str, Array]:
        picks = self._picks
        values = {role: widened(self._cells.counts(slab, picks[role])).ravel() for role in _COUNTS if role in picks}
        if "error_rate" in picks:
            rates = read_rates(slab, picks["error_rate"], self._config.input.error_rate_unit)
            values["error_rate"], values["half_step"] = (part.ravel() for part in rates)
        return values

    def _counters(self, rows: Slab, grid: Grid) -> dict[str, Array]:
        values = {}
        for role in (*_COUNTS, "error_rate", "half_step"):
            for index, basis in enumerate(BASES if role in rows.values else ()):
                counts = grid.of(rows.values[role])[:, index]
                if role == "count":
                    values[f"{basis}.correct"], values[f"{basis}.errors"] = counts[..., 0], counts[..., 1]
                else:
                    values[f"{basis}.{role}"] = counts.max(axis=2)
        leakage = {role: grid.of(widened(rows.values[role])) for role in _LEAKAGE if role in rows.values}
        self._doubts.see_leakage(leakage.values(), self._config.protocol)
        return values | self._leakage(leakage) | self._singles(rows, grid)

    def _singles(self, rows: Slab, grid: Grid) -> dict[str, Array]:
        """A basis's number is the sum of its own rows. If those have none, it may stand in the other basis's rows."""
        given = {role: grid.of(widened(rows.values[role]), ABSENT) for role in _SINGLES if role in rows.values}
        if "followed" in given:
            given |= dict.fromkeys(
                (f"{basis}.followed" for basis in self._config.protocol.key_bases), given["followed"]
            )
        values = {}
        for role, parts in given.items():
            if role == "cross_total":
                values[role] = sum_of_rows(parts)
            elif role != "followed":
                own = sum_of_rows(parts[:, BASES.index(basis_of(role))])
                values[role] = np.where(own > 0, own, sum_of_rows(parts))
        return values

    def _leakage(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Each record's figures. If both bases give key and the rows of both have leakage, each basis has its own."""
        protocol = self._config.protocol
        key_rows = dict(zip(_LEAKAGE, (BASES.index(protocol.key), 0, 1), strict=True))
        figures = {role: leakage_figure(bits, bits[:, key_rows[role]]) for role, bits in columns.items()}
        if protocol.two_keys and columns.keys() == {"leaked_bits"}:
            x, z = (leakage_figure(bits, bits) for bits in columns["leaked_bits"].swapaxes(0, 1))
            if not (self._leaking and self._config.input.cumulative):  # running totals cannot change their meaning
                self._leaking |= {basis for basis, bits in zip(BASES, (x, z), strict=True) if (bits > 0).any()}
            least, total = np.fmin(x, z), np.fmax(x, 0) + np.fmax(z, 0)
            single = np.where((least < ABSENT) | (total == 0), least, total)
            nothing = single.clip(ABSENT, 0)  # 0, or no figure at all
            three = (nothing, x, z) if len(self._leaking) == 2 else (single, nothing, nothing)
            figures = dict(zip(_LEAKAGE, three, strict=True))
        return figures

    def _describe(self, place: int) -> str:
        basis, level, outcome = np.unravel_index(place, self._needed.shape)
        what = f"{BASES[basis]} at intensity {self._config.protocol.intensities_of(BASES[basis])[level]:g}"
        return what + (f" with error = {outcome}" if self._outcomes == 2 else "")
