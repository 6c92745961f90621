"""What [input] means for one message, which unlike a file shows only its own fields."""

from qkdpost.config import BASES, Config
from qkdpost.config.fields import OPTIONAL, TIMES, in_each_basis
from qkdpost.config.input import PLACEHOLDER, Input
from qkdpost.model.table import Table, plain_name
from qkdpost.support.validation import nearest

_REQUIRED = {plain_name(f"{basis} {counter}") for basis in BASES for counter in ("detections", "errors")}
_OPTIONAL = (*TIMES, *OPTIONAL, *in_each_basis(*OPTIONAL))
_NATIVE = _REQUIRED | set(map(plain_name, (*_OPTIONAL, "seq", "source")))
_ALIKE = 0.75


def with_input(config: Config, **changes: object) -> Config:
    return config.model_copy(update={"input": config.input.model_copy(update=changes)})


def native_input(settings: Input) -> Input:
    """The settings that still hold for records that qkdpost has sent itself."""
    return Input(**settings.model_dump(include={"cumulative", "counter_bits", "first_seq", "ignore"}))


def renames_native_fields(settings: Input) -> bool:
    """Whether a record in our own spelling means something else under these settings."""
    return not _NATIVE.isdisjoint(_renamed(settings))


def _renamed(settings: Input) -> set[str]:
    """The lab's names for some of ours, where they differ."""
    return {name for ours, theirs in settings.names.items() for name in _plain_names(theirs) - {plain_name(ours)}}


def _plain_names(theirs: str | list[str]) -> set[str]:
    return set(map(plain_name, [theirs] if isinstance(theirs, str) else theirs))


def fitted(settings: Input, table: Table) -> Input:
    """The settings for these messages.

    Records in our own spelling need none of the lab's names, and any message may leave an optional field out. A field
    with nearly the name is taken for a slip, so the settings then stay, and refuse it.
    """
    paths = [column.path for column in table.columns]
    present = {plain_name("".join(path[depth:])) for path in paths for depth in range(len(path))}
    mapped = _plain_names(settings.their_names)
    unknown = list(present - mapped - _NATIVE - {"detections", "errors"})[:100]

    def absent(names: set[str]) -> bool:
        return names.isdisjoint(present) and not any(nearest(name, unknown, _ALIKE) for name in names)

    ours = {plain_name("".join(path)) for path in paths} >= _REQUIRED
    if ours and absent(_renamed(settings)):
        return settings.model_copy(update={"names": {}, "path": None, "row_labels": []})
    if settings.row_labels:  # its names are made of cells, and not of fields
        return settings
    names = {
        name: theirs
        for name, theirs in settings.names.items()
        if name not in _OPTIONAL or PLACEHOLDER.search(str(theirs)) or not absent(_plain_names(theirs))
    }
    nested = any(len(path) > 1 for path in paths)
    return settings.model_copy(update={"names": names, "path": settings.path if nested else None})
