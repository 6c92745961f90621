"""What the pydantic documents share: field types, spelling help, and errors in plain words."""

import math
from collections.abc import Iterable
from datetime import timedelta
from difflib import get_close_matches
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from qkdpost.support.docstrings import describe_fields
from qkdpost.support.errors import shown

BLANK = "?"
"""What `init --from` writes for a setting that only the user knows."""


class Rounded(float):
    """A number from a float so narrow that its last whole digits were lost. It may be a time, but is no count."""


def plain(value: Any) -> Any:
    """NumPy arrays and scalars as their Python equivalents, with times and durations in seconds."""
    if not hasattr(value, "tolist"):
        return value.total_seconds() if isinstance(value, timedelta) else value
    import numpy as np

    from qkdpost.support.times import in_seconds

    kind = getattr(value, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind in "mM":
        seconds = in_seconds(np.asarray(value))
        return np.ma.array(seconds, mask=np.isnan(seconds) | np.ma.getmask(value)).tolist()
    if isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8:
        return _marked(value.tolist(), 2 ** (np.finfo(kind).nmant + 1))
    return value.tolist()


def _marked(value: Any, inexact_from: int) -> Any:
    if isinstance(value, list):
        return [_marked(item, inexact_from) for item in value]
    return Rounded(value) if value is not None and inexact_from <= abs(value) < math.inf else value


def whole(value: Any) -> int:
    """The integer that a number stands for. MATLAB and LabVIEW write counts as floats."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{shown(value)} is not a number")
    if isinstance(value, Rounded):
        raise ValueError(f"{value:.0f} overflows the digits of float32 or float16. Give it as an integer")
    if isinstance(value, float) and not value.is_integer():
        if not math.isfinite(value):
            raise ValueError(f"{'NaN' if math.isnan(value) else 'infinity'} is not a count")
        raise ValueError(f"{value:.10g} is not a whole number")
    return int(value)


Number = Annotated[float, Field(strict=True, allow_inf_nan=False), BeforeValidator(plain)]
Numbers = Annotated[list[Number], BeforeValidator(plain)]
Whole = BeforeValidator(whole)


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that `name` most likely misspells."""
    spellings = {candidate.lower(): candidate for candidate in known}
    name = name[:100].strip().lower()
    for match in get_close_matches(name, spellings, n=1, cutoff=cutoff):
        return spellings[match]
    for spelling, candidate in spellings.items():
        if sorted(name) == sorted(spelling) or (len(name) > 2 and spelling.startswith(name)):
            return candidate
    return None


class Document(BaseModel):
    """Frozen data that qkdpost writes."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, json_schema_extra=describe_fields, defer_build=True)


class Section(BaseModel):
    """A table of the config: frozen, and strict about its keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", json_schema_extra=describe_fields, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                match = nearest(str(key), cls.model_fields)
                hint = f"Did you mean {match!r}?" if match else f"The keys here are {', '.join(cls.model_fields)}."
                raise ValueError(f"unknown key {shown(key)}. {hint}")
            if isinstance(data[key], str) and data[key] == BLANK:
                raise ValueError(f'{key} is still a blank ("{BLANK}"). Fill it in')
        return data


def describe(error: ValidationError, most: int = 3) -> str:
    """A validation failure as one line: the place, the constraint and the value."""
    problems = []
    for item in error.errors(include_url=False)[:most]:
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in item["loc"]).lstrip(".")
        if item["type"] == "missing":
            problems.append(f"{place} is missing")
            continue
        if item["type"] == "value_error":
            cause = item["msg"].removeprefix("Value error, ")
        elif item["type"] in ("model_type", "dict_type"):
            cause = f"should be a table of named values, not {shown(item['input'])}"
        elif item["type"] == "json_invalid":
            cause = item["msg"]
        else:
            cause = f"{item['msg'].removeprefix('Input ')} (got {shown(item['input'])})"
        problems.append(f"{place}: {cause}" if place else cause)
    return "; ".join(problems)
