"""The counts of one acquisition interval."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from qkdpost.config.fields import OUTCOMES, SINGLE
from qkdpost.config.protocol import BASES, MOST_INTENSITIES, Protocol
from qkdpost.model.stated import as_floats, refuse_other_fields
from qkdpost.model.vocabulary import counter_in, fields_of, names_leakage, outcome_in, restates_leakage
from qkdpost.support.docstrings import describe_fields
from qkdpost.support.errors import InputError, shown
from qkdpost.support.validation import Number, describe, nearest, plain, whole

log = logging.getLogger(__name__)

MAX_COUNT = 10**15
"""The most detections, errors or leaked bits in one counter of a record. Floats are exact well past it."""
MAX_SENT = 2**63 - 1
MAX_SEQ = 2**62
MAX_SOURCE_LENGTH = 200
MAX_TIME = 1e19
"""Room for a clock in nanoseconds, though rates per second assume seconds."""
NOT_RATES = "These must be counts, not rates or probabilities. For a simulator's, set [input] expected_counts = true."
ONE_SHARE = (
    "one basis gives its cross clicks as one number, and the other gives none, so some would be missing. Give both, or "
    "give the number for the whole record as cross_clicks, outside X and Z."
)
AMONG_DETECTIONS = ("alice_ones", "bob_ones")

_NAMES = (*BASES, "source", "seq", "time", "leaked_bits", "sent", "detections", "errors")
_reported_fields: set[str] = set()


def checked_count(value: Any, most: int) -> int:
    """The value as a count, or a ValueError that says why it is not one."""
    count = value if type(value) is int else whole(value)
    if count < 0:
        raise ValueError(f"{shown(count)} is negative")
    if count > most:
        raise ValueError(f"{shown(value)} overflows the limit of {most:.3g}")
    return count


def _count(most: int) -> BeforeValidator:
    return BeforeValidator(lambda value: checked_count(value, most))


def _seconds(value: Any) -> Any:
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            raise ValueError(f"{shown(value)} is neither seconds nor an ISO 8601 time") from None
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return value


def _seconds_or_nothing(value: Any) -> Any:
    """A `start` or an `end` that is no time is a field of the lab's own."""
    with suppress(ValueError):
        if type(value := plain(_seconds(value))) in (int, float) and abs(value) <= MAX_TIME:
            return value
    return None


Count = Annotated[int, Field(ge=0, le=MAX_COUNT), _count(MAX_COUNT)]
Pulses = Annotated[int, Field(ge=0, le=MAX_SENT), _count(MAX_SENT)]
_PER_INTENSITY = Field(min_length=2, max_length=MOST_INTENSITIES)
_Row = Annotated[list[Count], _PER_INTENSITY, BeforeValidator(plain)]
_IF_GIVEN = Field(exclude_if=lambda value: value is None)
_Seconds = Annotated[Number, Field(ge=-MAX_TIME, le=MAX_TIME)]


def excess(part: str, count: int, whole_name: str, limit: int, place: str) -> str:
    """The complaint that a count exceeds the one that includes it."""
    return f"{part} ({count:,}) exceed {whole_name} ({limit:,}) at {place}"


def ends_too_soon(start: float, end: float) -> str:
    """The complaint about an interval that runs backwards."""
    return (
        f"its interval ends ({end:.15g}) before it starts ({start:.15g}). If start and end are not its interval, list "
        "them in [input] ignore."
    )


def _amounts(values: Iterable[Any]) -> list[float]:
    return [float(np.nansum(as_floats(value))) for value in values]


def _refuse_rivals(fields: dict[str, Any]) -> None:
    """Raise a ValueError for a field that may be leakage that is not counted, or the detections after sifting."""
    leaks = {path: value for path, value in fields.items() if names_leakage(path)}
    used = [leaks.pop(path) for path in ("leaked_bits", *(f"{basis}/leaked_bits" for basis in BASES)) if path in leaks]
    if leaks and not (used and restates_leakage(_amounts(used), _amounts(leaks.values()))):
        as_a_part = "Is it a part of 'leaked_bits'? If so, add it to that. Then"
        question = as_a_part if used else "Did you mean 'leaked_bits'? If not,"
        raise ValueError(f"unknown field {shown(next(iter(leaks)))}. {question} list it in [input] ignore.")
    for path, value in fields.items():
        if isinstance(value, list) and (said := counter_in(path)) and said.counter == "sifted" and len(said.of) == 1:
            detections = fields.get(f"{path[0]}/detections")
            if isinstance(detections, list) and len(value) == len(detections) and value != detections:
                raise ValueError(
                    f"{shown(path)} differs from the detections, which must be the sifted ones. Give it in "
                    "[input.names], or list it in [input] ignore."
                )


def refuse_unread_outcomes(data: Mapping[str, Any]) -> None:
    """Raise an InputError for a field of a lab's own that may count cross clicks or followed detections."""
    ours = {*OUTCOMES, *(f"{basis}/{label}" for basis in BASES for label in OUTCOMES)}
    for path, value in fields_of(data):
        if value is not None and path not in ours and (label := outcome_in(path)):
            raise InputError(f"unknown field {shown(path)}. Did you mean {label!r}? If not, list it in [input] ignore.")


def _with_cross_totals(data: Mapping[str, Any]) -> Mapping[str, Any]:
    """A record whose cross clicks are single numbers, with those as the cross_total of its bases."""
    bases = {basis: dict(data[basis]) for basis in BASES if isinstance(data.get(basis), Mapping)}
    if len(bases) < len(BASES):
        return data
    outside = dict(data)

    def is_number(value: Any) -> bool:
        return value is not None and not isinstance(plain(value), list | tuple)

    shares = [own for own in bases.values() if is_number(own.get("cross_clicks"))]
    if shares and any(own.get("cross_clicks") is None and own.get("cross_total") is None for own in bases.values()):
        raise ValueError(ONE_SHARE)
    totals = [(own, own.pop("cross_clicks")) for own in shares]
    for name in ("cross_clicks", "cross_total"):
        if name in outside and (outside[name] is None or is_number(outside[name])):
            if (total := outside.pop(name)) is None:
                continue
            if totals or any(own.get("cross_total") is not None for own in bases.values()):
                raise ValueError(f"{name!r} beside X and Z may count the same clicks as another total. Give only one")
            totals.append((bases[BASES[0]], total))
    for own, total in totals:
        if own.get("cross_total") is not None:
            raise ValueError("'cross_clicks' as one number is the same as 'cross_total'. Give only one")
        try:
            own["cross_total"] = checked_count(plain(total), MAX_COUNT)
        except ValueError as error:
            raise ValueError(f"cross_clicks: {error}") from None
    return outside | bases


class _Document(BaseModel):
    model_config = ConfigDict(frozen=True, json_schema_extra=describe_fields, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _no_near_misses(cls, data: Any) -> Any:
        """Ignore a lab's own fields, but not `leaked_bits` by another name: dropping that could lengthen the key."""
        if cls is not Counts and isinstance(data, Mapping):
            data = _with_cross_totals(data)
            _refuse_rivals({path: value for path, value in fields_of(data) if value is not None})
        for name in data.keys() - cls.model_fields.keys() if isinstance(data, dict) else ():
            if name in (*_NAMES, *OUTCOMES):
                home = "inside X and Z" if name in Counts.model_fields else "beside X and Z"
                raise ValueError(f"{name!r} belongs {home}")
            if name in _reported_fields:
                continue
            if match := nearest(str(name), _NAMES, cutoff=0.75):
                raise ValueError(f"unknown field {shown(name)}. Did you mean {match!r}?")
            if len(_reported_fields) < 100:
                _reported_fields.add(str(name)[:100])
                log.warning("Ignoring the unknown field %s in records.", shown(name))
        return data


class Counts(_Document):
    """One basis's counts, in the order of the configured intensities."""

    sent: Annotated[list[Pulses], _PER_INTENSITY, BeforeValidator(plain)] | None = None
    """Pulses prepared in this basis."""
    detections: _Row
    """Sifted detections, errors included."""
    errors: _Row
    leaked_bits: Count | None = None
    """Bits that error correction disclosed about this basis's bits alone."""
    cross_clicks: Annotated[_Row | None, BeforeValidator(plain, _Row | Count | None), _IF_GIVEN] = None
    """Pulses sent in this basis on which both arms of a passive receiver clicked. They are no detections. In a record,
    one number for all intensities becomes cross_total."""
    plus_clicks: Annotated[_Row | None, _IF_GIVEN] = None
    """Pulses sent in this basis, and detected in the other as its bit 0."""
    minus_clicks: Annotated[_Row | None, _IF_GIVEN] = None
    """Pulses sent in this basis, and detected in the other as its bit 1."""
    followed: Annotated[Count | None, _IF_GIVEN] = None
    """This basis's detections after which any detector clicked within the hold-off."""
    cross_total: Annotated[Count | None, _IF_GIVEN] = None
    """In place of cross_clicks: their number over all intensities. One basis may give the number for both."""
    alice_ones: Annotated[_Row | None, _IF_GIVEN] = None
    """The detections in which the sender's bit was 1. Like the next two, it only checks the settings."""
    bob_ones: Annotated[_Row | None, _IF_GIVEN] = None
    """The detections in which the receiver's bit was 1."""
    pulses_of_one: Annotated[_Row | None, _IF_GIVEN] = None
    """The pulses prepared in this basis with the bit 1."""

    @model_validator(mode="after")
    def _nested(self) -> Self:
        for part, counts, name, limits in (
            ("errors", self.errors, "detections", self.detections),
            ("detections", self.detections, "pulses sent", self.sent or self.detections),
            *(
                (label, row, "detections", self.detections)
                for label in AMONG_DETECTIONS
                if (row := getattr(self, label))
            ),
        ):
            if len(counts) != len(limits):
                raise ValueError(f"{len(counts)} values for {part} but {len(limits)} for {name}")
            for index, (count, limit) in enumerate(zip(counts, limits, strict=True)):
                if count > limit:
                    raise ValueError(excess(part, count, name, limit, f"intensity index {index}"))
        for label in OUTCOMES:
            if label not in SINGLE and len(row := getattr(self, label) or self.errors) != len(self.errors):
                raise ValueError(f"{len(row)} values for {label} but {len(self.errors)} for detections")
        if (followed := self.followed or 0) > sum(self.detections):
            raise ValueError(excess("followed", followed, "detections", sum(self.detections), "all intensities"))
        return self


class Record(_Document):
    """The counts of one acquisition interval.

    Counts may be NumPy arrays, and a plain dict may stand in wherever a Record is taken. `parse` raises an InputError.
    The constructor raises pydantic's ValidationError.

    Attributes:
        X: The X basis's `detections` and `errors`, each a count for each intensity. It may also have `sent`, the pulses
            prepared, `leaked_bits`, for this basis's key alone, and the further outcomes of docs/records.md.
        Z: The same for the Z basis.

    Example:
        >>> from qkdpost import Record
        >>> counts = {"detections": [700_000, 61_000], "errors": [7_000, 640]}
        >>> Record(seq=0, X=counts, Z=counts).X.errors
        [7000, 640]
    """

    source: Annotated[str, Field(min_length=1, max_length=MAX_SOURCE_LENGTH)] | None = None
    """Names one unbroken run of the acquisition."""
    seq: Annotated[int, Field(ge=0, le=MAX_SEQ), _count(MAX_SEQ)] | None = None
    """Counts up by one within a source. The same source and seq are counted once."""
    time: Annotated[_Seconds, BeforeValidator(_seconds)] | None = None
    """Seconds, usually since 1970."""
    start: Annotated[_Seconds | None, BeforeValidator(_seconds_or_nothing), _IF_GIVEN] = None
    """When its interval began, in seconds. The intervals of one source must not overlap."""
    end: Annotated[_Seconds | None, BeforeValidator(_seconds_or_nothing), _IF_GIVEN] = None
    """When its interval ended."""
    leaked_bits: Count | None = None
    """Bits that error correction disclosed about this record's key bits. If both bases give key, each pays it all."""
    X: Counts
    Z: Counts

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start is not None and self.end is not None and self.end < self.start:
            raise ValueError(ends_too_soon(self.start, self.end))
        return self

    @classmethod
    def parse(cls, data: "Record | Mapping[str, Any]", protocol: Protocol | None = None) -> "Record":
        """Check a record.

        Args:
            data: A dict of the record's fields, or a Record.
            protocol: A config's `protocol`, if the record must fit that too.

        Returns:
            The record.

        Raises:
            InputError: It is invalid. The message says where, in plain words.
        """
        try:
            record = data if isinstance(data, Record) else cls.model_validate(data)
        except ValidationError as error:
            raise InputError(describe(error)) from None
        if protocol is not None:
            if not isinstance(data, Record):
                refuse_other_fields(fields_of(data), protocol)
            for basis in BASES:
                if len((counts := getattr(record, basis)).detections) != protocol.size:
                    raise InputError(
                        f"{basis} has counts for {len(counts.detections)} intensities, "
                        f"but [protocol] lists {protocol.size}"
                    )
        return record
