"""Records as qkdpost spells them, from JSON Lines, messages and Python alike."""

from dataclasses import replace
from typing import Any

from pydantic_core import SchemaValidator, ValidationError
from pydantic_core import core_schema as schema

from qkdpost.config import BASES, Config
from qkdpost.config.fields import OPTIONAL, SINGLE, TIMES
from qkdpost.config.input import Input
from qkdpost.model.batch import Batch, Batches, Integers
from qkdpost.model.record import (
    MAX_COUNT,
    MAX_SENT,
    MAX_SEQ,
    MAX_SOURCE_LENGTH,
    MAX_TIME,
    Record,
    refuse_unread_outcomes,
)
from qkdpost.model.screening import screen
from qkdpost.model.stamp import STAMP_KEY, check_format
from qkdpost.model.stated import refuse_worse_efficiency
from qkdpost.model.table import AlikeRows, DocumentTable, Table, plain_name
from qkdpost.model.vocabulary import bears_on_length, counter_in, fields_of, outcome_in
from qkdpost.support.errors import InputError, reworded, shown
from qkdpost.support.strict_json import load_json

_NUMBERS = ("seq", *TIMES, "leaked_bits")


def holds_records(table: Table, settings: Input) -> bool:
    """Whether a table's rows are to be read as records, and not through a layout."""
    paths = [column.path for column in table.columns]
    if table.stamped or not paths:
        return True
    if settings.names or settings.path or settings.cumulative or settings.row_labels or settings.expected_counts:
        return False
    for basis in BASES:
        if (basis, "correct") in paths or ((basis, "error_rate") in paths and (basis, "errors") not in paths):
            return False
    return any(len(path) > 1 and plain_name(path[0]).upper() in BASES for path in paths)


def read_native(table: DocumentTable, config: Config) -> Batches:
    """The table's records, screened."""
    parser = RecordParser(config)

    def parse(raw: bytes) -> list[dict[str, Any]]:
        return [record] if (record := parser.usual(raw)) else parser.general(load_json(raw))

    def at_once(rows: AlikeRows) -> Batch | None:
        (first,) = parse(rows.text)
        if (batch := _alike_records(first, rows)) is None:
            return None
        sound = next(screen(replace(batch, origin=table.origin("")), config.protocol))
        return sound if isinstance(sound, Batch) and len(sound) == len(batch) else None

    def join(records: list[dict[str, Any]], numbers: Integers, progress: float | None) -> Batches:
        batch = Batch.of(records, origin=table.origin(""), numbers=numbers, progress=progress)
        return screen(batch, config.protocol, absences=True)

    return table.parsed(parse, join, at_once)


def _alike_records(first: dict[str, Any], rows: AlikeRows) -> Batch | None:
    """Some rows as records, given what the first comes to. None if any field needs a closer look."""
    ours = [(name,) for name in _NUMBERS if name in first] + [(basis, name) for basis in BASES for name in first[basis]]
    others = {name for name, _ in fields_of(rows.first)} - set(map("/".join, ours))
    if any(
        bears_on_length(name) or counter_in(name) or outcome_in(name) or name.startswith(STAMP_KEY) for name in others
    ):
        return None
    if (numbers := rows.read(ours)) is None or len(numbers) < len(ours):
        return None
    if any(values.dtype.kind == "f" for path, values in numbers.items() if path[0] not in TIMES):
        return None
    columns = {".".join(path): v[:, 0] if path[-1] in (*_NUMBERS, *SINGLE) else v for path, v in numbers.items()}
    return Batch.of_columns(columns, sources=[first.get("source")], numbers=rows.numbers, progress=rows.progress)


class RecordParser:
    """Turns JSON into plain records for `Batch.of`. Pass that batch through `screen`, with `absences`."""

    def __init__(self, config: Config) -> None:
        self._protocol, self._settings = config.protocol, config.input
        self._efficiency, self._has_receiver = config.security.ec_efficiency, config.receiver is not None
        self._validate = SchemaValidator(_usual_record(config.protocol.size, config.input)).validate_json

    def usual(self, raw: bytes) -> dict[str, Any] | None:
        """One record in the usual spelling, parsed without running any Python; None for all else, valid or not."""
        try:
            record: dict[str, Any] = self._validate(raw)
        except ValidationError:
            return None
        # The validator keeps the last of two equal keys. A repeat shows as quotes that no string accounts for.
        strings = len(record) + len(record[BASES[0]]) + len(record[BASES[1]]) + ("source" in record)
        return record if raw.count(b'"') == 2 * strings else None

    def general(self, data: Any) -> list[dict[str, Any]]:
        """The records in what `load_json` returned: a record, or an array of them."""
        if not isinstance(data, list):
            return [self._record(data)]
        records = []
        for index, item in enumerate(data):
            try:
                records.append(self._record(item))
            except InputError as error:
                raise InputError(reworded(f"record {index} of the array: {error}", error)) from None
        return records

    def _record(self, data: Any) -> dict[str, Any]:
        if not isinstance(data, dict):
            raise InputError(f"a record is a JSON object with X and Z, not {shown(data)}")
        if isinstance(stamp := data.get(STAMP_KEY), dict):
            check_format(stamp.get("format"))
        data = {key: value for key, value in data.items() if key != STAMP_KEY}
        record = Record.parse(data := self._less_ignored(data), self._protocol)
        if self._has_receiver:
            refuse_unread_outcomes(data)
        if record.leaked_bits is None and all(getattr(record, basis).leaked_bits is None for basis in BASES):
            refuse_worse_efficiency(dict(fields_of(data)), self._efficiency)
        return record.model_dump(exclude_none=True)

    def _less_ignored(self, data: dict[Any, Any], above: str = "") -> dict[Any, Any]:
        if not self._settings.ignore:
            return data
        return {
            key: self._less_ignored(value, f"{above}{key}/") if isinstance(value, dict) else value
            for key, value in data.items()
            if not self._settings.ignores(f"{above}{key}")
        }


def _usual_record(size: int, settings: Input) -> schema.CoreSchema:
    """A strict subset of what `Record` accepts, less the comparisons that `screen` makes."""

    def integer(most: int) -> schema.CoreSchema:
        return schema.int_schema(ge=0, le=most, strict=True)

    def counts(most: int) -> schema.CoreSchema:
        return schema.list_schema(integer(most), min_length=size, max_length=size)

    def table(required: dict[str, schema.CoreSchema], **optional: schema.CoreSchema) -> schema.CoreSchema:
        fields = {
            name: schema.typed_dict_field(kind, required=name in required)
            for name, kind in (required | optional).items()
            if name in required or not settings.ignores(name)
        }
        return schema.typed_dict_schema(fields, extra_behavior="forbid")

    def basis(name: str) -> schema.CoreSchema:
        labels = [label for label in OPTIONAL if not settings.ignores(f"{name}/{label}")]
        most = {label: MAX_SENT if label == "sent" else MAX_COUNT for label in labels}
        optional = {label: (integer if label in SINGLE else counts)(most[label]) for label in labels}
        return table({"detections": counts(MAX_COUNT), "errors": counts(MAX_COUNT)}, **optional)

    return table(
        {name: basis(name) for name in BASES},
        source=schema.str_schema(min_length=1, max_length=MAX_SOURCE_LENGTH),
        seq=integer(MAX_SEQ),
        leaked_bits=integer(MAX_COUNT),
        **dict.fromkeys(TIMES, schema.float_schema(ge=-MAX_TIME, le=MAX_TIME, allow_inf_nan=False, strict=True)),
    )
