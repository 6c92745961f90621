"""A count for each intensity, sent state and detector, in rows, in columns, in arrays, or in any mix of those."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import groupby, product

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.fields import TIMES
from qkdpost.config.input import DIMENSIONS, OWN_LEAKAGE, SINGLES, STATES, WHOLE_RECORD, OtherClick
from qkdpost.intake.layouts.cells import Cells, PerRecord, vector, widened
from qkdpost.intake.layouts.codes import BAD, Codes, Value
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.grouping import Grid, GroupedRows, leakage_figure, sum_of_rows
from qkdpost.intake.layouts.sides import DETECTORS, Sides
from qkdpost.intake.layouts.spread import Part, columns_saying
from qkdpost.model.batch import ABSENT, Invalid
from qkdpost.model.pairs import counters_of
from qkdpost.model.record import MAX_COUNT, MAX_SENT, NOT_RATES
from qkdpost.model.table import Array, Column, Pick, Slab, stepwise
from qkdpost.support.errors import Cause, InputError, Kind, reworded, shown

_WORDS = {"intensity": "intensity", "alice_state": "sent state", "bob_state": "detector"}
_MOST_PULSES = MAX_SENT // 64
"""Room to add up all of a basis's outcomes."""


def _bases_differ(state: int, click: int) -> bool:
    return click < DETECTORS and state // 2 != click // 2


class PairShape:
    """Which of the three dimensions a table's rows say, and so which rows a record has."""

    def __init__(self, found: Found, config: Config) -> None:
        self.codes = Codes(config, found.table)
        self.sides = sides = Sides(config, self.codes)
        part = found.parts["count"][0]
        self.in_rows = [name for name in DIMENSIONS if name not in part.named and name not in part.axes]
        self.sizes = config.protocol.size, 4, DETECTORS + len(sides.others)
        given = config.input.state_codes
        self.states = [
            state
            for state in range(4)
            if state != sides.unsent and (given is None or state % 2 < len(getattr(given, BASES[state // 2])))
        ]
        """Those that must have counts."""
        levels, states, clicks = (
            n if name in self.in_rows else 1 for name, n in zip(DIMENSIONS, self.sizes, strict=True)
        )
        bases = min(states, 2)
        self.grid = bases, levels, bases, clicks
        needed = np.ones(self.grid, bool)
        if states > 1:
            needed &= np.isin(np.arange(4), self.states).reshape(2, 1, 2, 1)
        self.needed = needed.reshape(bases, levels, -1)
        """For each place of a row, whether a record must have it."""
        basis, level, bit, click = np.indices(self.grid).reshape(4, -1)
        self.meanings = np.array([level, 2 * basis + bit, click])
        """The intensity, the state and the click of each place, with 0 for those that the rows do not say."""


class PairTable(GroupedRows):
    def __init__(self, found: Found, config: Config, cells: Cells, extras: PerRecord) -> None:
        self._shape = shape = PairShape(found, config)
        super().__init__(found, config, extras, shape.needed)
        self._found, self._cells, self._sides, self._codes = found, cells, shape.sides, shape.codes
        self.unit = "row" if shape.in_rows else "record"
        """What messages call a row."""
        if config.input.counter_bits:
            raise InputError("counts by state and detector are added up, which hides their wraps. Unwrap them first.")
        if shape.needed.size >= BAD:
            raise InputError(f"a record would have {shape.needed.size} rows. Add up its kinds of cross click first.")
        roles = [role for name in shape.in_rows for role in columns_saying(name, found.columns)]
        self._coded = [vector(role, found.columns[role][0]) for role in roles]
        self._per_basis = any(len({*own}) > 1 for own in zip(*map(config.protocol.intensities_of, BASES), strict=True))
        self._sifted = False
        """Whether it lacks the pairs whose bases differ."""
        self._counted = []
        self._spread = {role: self._locate(role, parts) for role, parts in found.parts.items()}
        """The places of each role's counts in a row, shaped (DIMENSIONS, cells), with 0 for what the rows say."""
        if "cross_clicks" in self._spread and self._sides.clicks_of("cross"):
            raise InputError("[input] gives cross clicks both in names and in detector_codes. Keep one.")

    def slabs(self) -> Iterator[Slab | Invalid]:
        return super().slabs() if self._shape.in_rows else stepwise(self._rows_of_file(), self._a_record_each)

    def _a_record_each(self, rows: Slab) -> Iterator[Slab | Invalid]:
        values = {role: rows.values[role] for role in ("seq", *TIMES, "source") if role in rows.values}
        values |= self._counters(rows, Grid((len(rows), 1, 1, 1), np.ones(len(rows), bool), np.arange(len(rows))))
        return replace(rows, values=values).sound_parts(self._table.origin(self.unit))

    def _level(self, value: Value, state: int | None) -> int:
        """Where the bases have their own intensities, a code may stand for another place in each."""
        if state is not None or not self._per_basis:
            return self._codes.intensity(value, (state or 0) // 2)
        levels = {self._codes.intensity(value, basis) for basis in range(2)}
        if len(levels) > 1:
            raise InputError(f"the intensity {value} has another place in each basis. Give [input] intensity_codes.")
        return levels.pop()

    def _meaning(self, row: dict[str, Value]) -> tuple[int, int, int]:
        """The intensity, the state and the click that some codes say, with 0 for each that they do not."""
        state = self._sides.state(row) if columns_saying("alice_state", row) else None
        click = self._sides.click(row) if columns_saying("bob_state", row) else 0
        return self._level(row["intensity"], state) if "intensity" in row else 0, state or 0, click

    def _locate(self, role: str, parts: list[Part]) -> Array:
        """What each cell of a row counts. Every count that the rows do not say must be there, and only once."""
        wanted = [name for name in DIMENSIONS if name not in self._shape.in_rows]
        wanted = [name for name in wanted if role == "count" or name != "bob_state"]
        found: dict[tuple[int, int, int], str] = {}
        for part in parts:
            name = part.column.name
            if sorted([*part.named, *part.axes]) != sorted(wanted):
                raise InputError(
                    f"{name} has the shape {part.column.shape}, but its name and its axes must together say the "
                    f"{' and the '.join(_WORDS[own] for own in wanted) or 'row alone'}, once. Check [input] axes and "
                    f"{role} in [input.names]" + ("." if role == "count" else ", or list it in [input] ignore.")
                )
            self._counted.append(self._pick(role, part))
            codes = {own: [self._codes.value(text, part.column)] for own, text in part.named.items()}
            codes |= {own: self._coordinates(part, own) for own in sorted(part.axes, key=part.axes.__getitem__)}
            self._codes.see_intensities(codes.get("intensity", ()))
            for values in product(*codes.values()):
                row = dict(zip(codes, values, strict=True))
                position = row.pop("intensity").number if self._in_protocol_order(part) else None
                try:
                    level, state, click = self._meaning(row)
                except ValueError as error:
                    raise InputError(reworded(f"{name}: {error}", error)) from None
                place = level if position is None else int(position), state, click
                if place in found:
                    raise InputError(f"{found[place]} and {name} both count {self._words(place, wanted)}")
                found[place] = name
        self._refuse_gaps(parts[0].column, found, wanted)
        return np.array(list(found)).T

    def _refuse_gaps(self, example: Column, found: Collection[tuple[int, int, int]], dimensions: list[str]) -> None:
        """Names may leave out all the pairs whose bases differ, and nothing else."""
        sifted = {*STATES} <= {*dimensions} and not any(_bases_differ(state, click) for _, state, click in found)
        self._sifted |= sifted
        every = range(self._shape.sizes[0]), self._shape.states, range(self._shape.sizes[2])
        choices = (own if name in dimensions else [0] for name, own in zip(DIMENSIONS, every, strict=True))
        for place in product(*choices):
            if place not in found and not (sifted and _bases_differ(*place[1:])):
                raise InputError(f"it has {example.name}, but nothing like it for {self._words(place, dimensions)}")

    def _pick(self, role: str, part: Part) -> Pick:
        column = part.column
        if not part.axes:
            return vector(role, column)
        others = [axis for axis in range(len(column.shape)) if axis not in part.axes.values()]
        if len(others) > 1:
            raise InputError(f"{column.name} has the shape {column.shape}, but only one axis can be that of records")
        return Pick(role, column, others[0] if others else None)

    def _scale(self, part: Part, dimension: str) -> Column | None:
        """The list that says what each place along an axis stands for."""
        own = part.column.axes[part.axes[dimension]].scale if part.column.axes else None
        return own or (None if self._table.textual else next(iter(self._found.columns.get(dimension, ())), None))

    def _in_protocol_order(self, part: Part) -> bool:
        return "intensity" in part.axes and self._scale(part, "intensity") is None

    def _coordinates(self, part: Part, dimension: str) -> list[Value]:
        """The codes along an axis. Without a list of them, they are the places 0, 1, 2 and so on."""
        column, size = part.column, part.column.shape[part.axes[dimension]]
        if size >= BAD or (dimension == "intensity" and size != self._shape.sizes[0]):
            listed = f", but [protocol] lists {self._shape.sizes[0]}" * (dimension == "intensity")
            raise InputError(f"{column.name} has {size:,} places for the {_WORDS[dimension]}{listed}. Check axes.")
        if scale := self._scale(part, dimension):
            return self._codes.coordinates(scale, size)
        return [Value(None, place) for place in range(size)]

    def _place(self, **row: Value) -> int:
        level, state, click = self._meaning(row)
        return int(np.ravel_multi_index((state // 2, level, state % 2, click), self._shape.grid))

    def _counts_in(self, slab: Slab, places: Array) -> dict[str, Array]:
        by_role = groupby(self._counted, lambda pick: pick.role)
        values = {role: np.hstack([self._counts(slab, pick) for pick in picks]) for role, picks in by_role}
        self._refuse_contradictions(slab, places, values)
        return values

    def _counts(self, slab: Slab, pick: Pick) -> Array:
        """A column's counts, shaped (rows, cells). Each is checked here, since a sum would hide what is wrong."""
        values = widened(self._cells.counts(slab, pick)).reshape(len(slab), -1)
        least = ABSENT if pick.role != "count" and self._cells.absences else 0
        most = _MOST_PULSES if pick.role == "sent" or self._sides.others else MAX_COUNT
        bad = ~((values >= least) & (values <= most))
        if values.dtype.kind == "f" and not self._config.input.expected_counts:
            bad |= values != np.floor(values)
        for row, cell in np.argwhere(bad).tolist():
            value = values[row, cell].item()
            cause = Cause(f"{pick.column.name}: {shown(value)} is not a whole number. {NOT_RATES}", Kind.NOT_WHOLE)
            slab.faults.setdefault(
                row, cause if 0 < value < most else f"{pick.column.name}: {shown(value)} is no count"
            )
        values = np.where(bad, 0, values)
        return values if self._config.input.expected_counts else values.astype(np.int64, copy=False)

    def _refuse_contradictions(self, slab: Slab, places: Array, values: dict[str, Array]) -> None:
        """Counts that the settings rule out. Skipping their records would not make the others right."""
        sides, sound = self._sides, places != BAD
        of_rows = self._shape.meanings[:, np.where(sound, places, 0), None]
        kinds: tuple[OtherClick, ...] = "double", "cross"
        for role, counts in values.items():
            _, states, clicks = (np.add(*pair) for pair in zip(of_rows, self._spread[role], strict=True))
            ruled_out = [(states == sides.unsent, sides.fourth_state())] if sides.unsent else []
            for kind in kinds:
                if role != "sent" and (objection := sides.objection(kind)):
                    ruled_out += [(np.isin(clicks, sides.clicks_of(kind)) | (role == f"{kind}_clicks"), objection)]
            for cells, complaint in ruled_out:
                if (rows := (cells & (counts > 0)).any(axis=1) & sound).any():
                    raise InputError(f"{self._table.unit('row')} {slab.numbers[int(rows.argmax())]}: {complaint}")

    def _arranged(self, role: str, rows: Slab, grid: Grid, fill: int = 0) -> Array:
        """One role's counts as (records, states, intensities, clicks)."""
        values, (levels, states, clicks) = grid.of(rows.values[role], fill), self._shape.sizes
        level, state, click = (self._shape.meanings[:, :, None] + self._spread[role][:, None]).reshape(3, -1)
        full = np.full((len(values), states, levels, clicks), fill, values.dtype)
        full[:, state, level, click] = values.reshape(len(values), -1)
        return full

    def _counters(self, rows: Slab, grid: Grid) -> dict[str, Array]:
        counts, sides = self._arranged("count", rows, grid), self._sides
        cross = counts[..., sides.clicks_of("cross")].sum(axis=3, keepdims=True)
        # A model's counts are rounded one by one, so their parts by bit would no longer fit them.
        measured = not self._config.input.expected_counts
        shown = sides.shown(bits=True, unsifted=not self._sifted, cross=bool(sides.clicks_of("cross")))
        shown = tuple(name for name in shown if measured or not name.endswith("_ones"))
        values = counters_of(np.concatenate([counts[..., :DETECTORS], cross], axis=3), shown)
        if "cross_clicks" in self._spread:
            values |= self._by_basis("cross_clicks", self._arranged("cross_clicks", rows, grid)[..., 0])
        if (pulses := self._pulses(rows, grid, counts)) is not None:
            values |= self._by_basis("sent", pulses)
            for index, basis in enumerate(BASES if measured and pulses.max() <= MAX_COUNT else ()):
                ones = pulses[:, 2 * index + 1].clip(0)
                values[f"{basis}.pulses_of_one"] = np.where(values[f"{basis}.sent"] == ABSENT, ABSENT, ones)
        return values | self._figures(rows, grid)

    def _pulses(self, rows: Slab, grid: Grid, counts: Array) -> Array | None:
        """The pulses sent as (records, states, intensities), with ABSENT where they are not known."""
        if "sent" in self._spread:  # each detector's row may repeat them
            return np.asarray(self._arranged("sent", rows, grid, ABSENT).max(axis=3))
        if clicks := self._sides.clicks_of("sent"):
            return np.asarray(counts[..., clicks].sum(axis=3))
        return np.asarray(counts.sum(axis=3)) if self._sides.clicks_of("no_click") and not self._sifted else None

    def _by_basis(self, label: str, counts: Array) -> dict[str, Array]:
        """The sums over each basis's states. A record that leaves one blank has none."""
        sums = {}
        for index, basis in enumerate(BASES):
            own = counts[:, 2 * index : 2 * index + 2]
            blank = np.asarray(
                (counts[:, [state for state in self._shape.states if state // 2 == index]] < 0).any(axis=(1, 2))
            )
            sums[f"{basis}.{label}"] = np.where(blank[:, None], ABSENT, own.clip(0).sum(axis=1))
        return sums

    def _figures(self, rows: Slab, grid: Grid) -> dict[str, Array]:
        """The counters that have one number a record."""
        given = {
            role: widened(rows.values[role]) for role in ("leaked_bits", *SINGLES, *WHOLE_RECORD) if role in rows.values
        }
        if not self._shape.in_rows:
            return given
        figures, leakage = {}, []
        present = grid.of(np.ones(len(rows), bool))
        key_bases = dict(zip(("leaked_bits", *OWN_LEAKAGE), (self._config.protocol.key, *BASES), strict=True))
        for role, values in given.items():
            if role not in key_bases:
                figures[role] = sum_of_rows(grid.of(values, ABSENT))
                continue
            leakage.append(bits := grid.of(values, ABSENT))
            # A row that is left out does not keep the others from repeating one figure.
            filled = np.where(present, bits, bits.max(axis=(1, 2, 3), keepdims=True))
            basis = BASES.index(key_bases[role]) % bits.shape[1]
            repeats = present[:, basis].sum(axis=(1, 2)) > 1
            bits = np.where(present, bits, 0)
            figures[role] = leakage_figure(bits, np.where(repeats[:, None, None], filled[:, basis], ABSENT))
        if "intensity" in self._shape.in_rows:
            both_bases = (np.broadcast_to(bits, (len(bits), 2, *bits.shape[2:])) for bits in leakage)
            self._doubts.see_leakage(both_bases, self._config.protocol)
        return figures

    def _describe(self, place: int) -> str:
        return self._words(tuple(self._shape.meanings[:, place].tolist()), self._shape.in_rows)

    def _words(self, place: tuple[int, ...], dimensions: list[str]) -> str:
        level, state, click = place
        mean = self._config.protocol.intensities_of(BASES[state // 2])[level]
        words = f"intensity {mean:g}", self._sides.state_name(state), self._sides.click_name(click)
        return ", ".join(own for name, own in zip(DIMENSIONS, words, strict=True) if name in dimensions)
