"""From some messages' rows to their records or events."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.config.fields import in_each_basis
from qkdpost.config.input import OF_COUNTS, Input
from qkdpost.intake.layouts.cells import Cells, PerRecord
from qkdpost.intake.layouts.events import read_events
from qkdpost.intake.layouts.found import Found
from qkdpost.intake.layouts.names import Scopes
from qkdpost.intake.layouts.records import as_batch, read_rows, screened
from qkdpost.intake.messages.gathering import ONE_TABLE_EACH, Unfinished, gather, rows_of_a_record
from qkdpost.intake.messages.settings import fitted, native_input, renames_native_fields, with_input
from qkdpost.intake.messages.table import Contents, MessageTable, NoEvents, as_objects
from qkdpost.intake.native import RecordParser, holds_records
from qkdpost.intake.tables import recognise
from qkdpost.intake.totals.steps import as_totals
from qkdpost.model.batch import ABSENT, Batch, Events, Holds, Integers, Invalid
from qkdpost.model.record import MAX_SEQ
from qkdpost.model.table import Column, Pick, plain_name
from qkdpost.support.errors import InputError, reworded

SEQ_MISSING = "seq is missing. On a router every record needs one, so that a resend counts once."
_IDENTITY = ("source", "seq")
_MOST_SHAPES = 256
_Item = TypeVar("_Item")


class Taken(NamedTuple):
    """What some messages hold. It all counts, or none of it does."""

    batch: Batch | None
    events: Events | None
    """With events, `batch` has a record for each stretch of them under one seq, or none if they have no seq."""
    last: list[tuple[str | None, int | None]]
    """The source and seq with which each message ends."""
    waiting: list[Unfinished]
    abandoned: Sequence[Unfinished] = ()


class MessageIntake:
    """Reads messages under one config. Only the remarks that it has made, and what it has worked out, stay with it."""

    def __init__(self, config: Config) -> None:
        self._config, self._said = config, set[str]()
        self._native_shapes: dict[tuple[Any, ...], bool] = {}
        cumulative = config.input.cumulative
        self.holds: Holds = "unknown" if cumulative is None else "totals" if cumulative else "intervals"
        self.takes_usual = not renames_native_fields(config.input)
        """Whether what `parser.usual` accepts is a record as it stands."""

    @cached_property
    def parser(self) -> RecordParser:
        return RecordParser(self._config)

    def is_native(self, data: Any) -> bool:
        """Whether a decoded message is for `parser.general`, which also words the refusal of what is no object."""
        first = data[0] if isinstance(data, list) and data else data
        if not isinstance(first, dict):
            return True
        shape = (*first, *(key for basis in BASES if isinstance(first.get(basis), dict) for key in first[basis]))
        if (native := self._native_shapes.get(shape)) is None:
            table = MessageTable([[first]], self._config.input)
            settings = fitted(self._config.input, table)
            broken = not (settings.names or settings.row_labels) and any(
                basis in first and not (first[basis] and isinstance(first[basis], dict)) for basis in BASES
            )
            native = broken or holds_records(table, settings)
            if len(self._native_shapes) < _MOST_SHAPES and len(shape) < _MOST_SHAPES:
                self._native_shapes[shape] = native
        return native

    def take(
        self, messages: Sequence[Contents], waiting: Sequence[Unfinished], holds: Holds | None, *, numbered: bool
    ) -> Taken:
        """Raise an InputError unless every row is sound. Alone, one of several messages may pass where they fail.

        `holds` is for records that qkdpost has sent itself, to which [input] does not apply. With `numbered`, rows
        must have a seq, unless they are running totals, which show their repeats themselves.
        """
        try:
            return self._take(messages, list(waiting), holds, numbered)
        except InputError as error:
            text = re.sub(r"\b(?<=[Tt]he )file\b", "message", str(error)).replace("t inspect`", "t inspect --listen`")
            is_one_row = sum(map(len, messages)) == 1
            raise InputError(reworded(text.removeprefix("row 0: ") if is_one_row else text, error)) from None

    def _take(
        self, messages: Sequence[Contents], waiting: list[Unfinished], holds: Holds | None, numbered: bool
    ) -> Taken:
        table = MessageTable(messages, self._config.input, self._said)
        settings = native_input(self._config.input) if holds else fitted(self._config.input, table)
        config, holds = self._config.model_copy(update={"input": settings}), holds or self.holds
        ends, numbered = np.cumsum(list(map(len, messages))) - 1, numbered and "totals" not in holds
        if config.input.row_labels:  # a message then holds whole records, and even their seq may be in a row of its own
            if len(messages) > 1:
                raise InputError(ONE_TABLE_EACH)
            batch = _records(table, recognise(table, config), config, holds)
            return Taken(batch, None, _last_of(batch, np.array([-1]), numbered), waiting)
        scopes, unnumbered = Scopes(table, config.input), _without_identity(config)
        empty = isinstance(messages[0][0], NoEvents)
        fits = [found for scope in scopes.candidates() if (found := scopes.fits(scope))]
        events = bool(fits) and fits[-1].layout == "events"
        found = Found("events", (), {}) if empty else recognise(table, unnumbered if events else config)
        if not (events or empty) and rows_of_a_record(found, config) == 1:
            batch = _records(table, found, config, holds)
            return Taken(batch, None, _last_of(batch, ends, numbered), waiting)
        identities = _identities(table, {role: scopes.columns_for(found.scope, role) for role in _IDENTITY})
        last = _last_of(identities, ends, numbered)
        if empty:
            stretches = _stretches(
                Events(np.full(table.length, 4 * config.protocol.size, np.uint8)), identities, ends, config
            )
            return Taken(replace(stretches, extent=0 * ends), Events(np.zeros(0, np.uint8)), last, waiting)
        if events:
            joined = Events.joined(_sound(read_events(found, unnumbered)))
            return Taken(_stretches(joined, identities, ends, config), joined, last, waiting)
        if not table.textual:  # packed rows wait as plain data, which no longer shows a clamped or a rounded count
            _refuse_inexact(table, found, config.input)
        rows, waiting, abandoned = gather(list(map(as_objects, messages)), waiting, found, config)
        if not rows:
            return Taken(None, None, last, waiting, abandoned)
        table = MessageTable([rows], config.input, self._said)
        return Taken(_records(table, recognise(table, config), config, holds), None, last, waiting, abandoned)


def _sound(items: Iterable[_Item | Invalid]) -> list[_Item]:
    sound = []
    for item in items:
        if isinstance(item, Invalid):
            raise InputError(item.message)
        sound.append(item)
    return sound


def _refuse_inexact(table: MessageTable, found: Found, settings: Input) -> None:
    roles = [role for role in found.columns if role.endswith(OF_COUNTS) and role != "error_rate"]
    slab = next(table.slabs([Pick(role, column, 0) for role in roles for column in found.columns[role]]))
    for pick in slab.values:
        Cells(table, settings).counts(slab, pick)
    _sound(slab.sound_parts("row"))


def _records(table: MessageTable, found: Found, config: Config, holds: Holds) -> Batch:
    read = as_totals if "totals" in holds else screened
    batches = _sound(read(table, read_rows(found, config), config))
    return replace(Batch.joined(batches), holds=holds, numbers=None)


def _last_of(batch: Batch, rows: Integers, numbered: bool) -> list[tuple[str | None, int | None]]:
    """The source and seq of some records."""
    seq = np.full(len(batch), ABSENT) if batch.seq is None else batch.seq
    if numbered and seq.min() == ABSENT:
        raise InputError(SEQ_MISSING)
    index = [0] * len(rows) if batch.source_index is None else batch.source_index[rows].tolist()
    return [(batch.sources[i], None if n == ABSENT else n) for i, n in zip(index, seq[rows].tolist(), strict=True)]


def _without_identity(config: Config) -> Config:
    """Events in a file have no source or seq, so their layout must not see those of a message."""
    names = config.input.names
    ignore = [*config.input.ignore, *(plain_name(str(names.get(role, role))) for role in _IDENTITY)]
    return with_input(config, ignore=ignore, names={ours: names[ours] for ours in names if ours not in _IDENTITY})


def _identities(table: MessageTable, columns: dict[str, list[Column]]) -> Batch:
    """Each row's source and seq, as a record that counts nothing."""
    reader = PerRecord(columns, table, Cells(table, Input()))
    slab = next(table.slabs(reader.picks))
    values = {"seq": np.full(table.length, ABSENT)} | reader.values(slab)
    values |= dict.fromkeys(in_each_basis("detections", "errors"), np.zeros((table.length, 0), int))
    (rows,) = _sound(replace(slab, values=values).sound_parts("row"))
    if not ((values["seq"] <= np.int64(MAX_SEQ)) & (values["seq"] == np.floor(values["seq"]))).all():
        raise InputError(f"seq must be a whole number from 0 to {MAX_SEQ:.3g}")
    return replace(as_batch(rows, "row", None), seq=values["seq"].astype(np.int64), numbers=None)


def _stretches(events: Events, identities: Batch, ends: Integers, config: Config) -> Batch:
    """A record for each stretch of a message's events that share a source and seq, by which to know a resend."""
    starts = np.append(True, np.zeros(len(events.cells) - 1, bool))
    for column in (identities.seq, identities.source_index):
        starts[1:] |= column is not None and np.diff(column) != 0
    starts[ends[:-1] + 1] = True
    rows = np.flatnonzero(starts)
    counters = events.counters(rows, config.protocol.size)
    return replace(identities[rows], counters=counters, extent=np.diff(rows, append=len(starts)))
