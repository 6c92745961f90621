"""One HDF5 dataset as columns, within limits, and never reaching into another file."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import h5py
import numpy as np

from qkdpost.model.table import Array, Axis, Column, Where, index_of
from qkdpost.support.errors import InputError, refusing

HDF5_ERRORS = (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError)
"""What h5py raises for a damaged file, or for a type that it does not know."""
MAX_READ_BYTES = 2**27
"""The most that one chunk, or anything else that must be read at once, may hold."""
MAX_ITEM_BYTES = 2**14
MAX_EXPANSION = 5000
"""A dataset of over MAX_READ_BYTES may be this many times the size of its file."""
_OTHER_FILE = "in another file, which qkdpost never follows. Process that file, or copy the data in."

_MOST_STEPS = 64
_GLANCE = 4
"""A look at so few rows keeps no whole chunk in memory."""
_SECONDS = {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "ns": 1e-9, "us": 1e-6, "ms": 1e-3}
_SECONDS |= {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_BARE_DIMENSION = "This is a netCDF dimension but not"


def child(group: Any, path: str) -> Any:
    """The object at a path. Soft links are taken a step at a time, since one may lead through an external link."""
    node, parts = group, path.split("/")
    for _ in range(_MOST_STEPS):
        if not parts:
            return node
        if (part := parts.pop(0)) in ("", "."):
            continue
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            node = node[part]
        elif isinstance(link, h5py.SoftLink):
            node, parts = node.file if link.path.startswith("/") else node, link.path.split("/") + parts
        elif link is None:
            break
        else:
            raise InputError(f"is an external link to data {_OTHER_FILE}")
    raise InputError(f"refers to {path!r}, which does not exist")


def attribute(node: Any, name: str) -> Any:
    """An attribute, with text as str; None if it is missing or unreadable."""
    value = raw_attribute(node, name)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SU":
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def raw_attribute(node: Any, name: str) -> Any:
    try:
        return node.attrs.get(name)
    except HDF5_ERRORS:
        return None


def text_attribute(node: Any, name: str) -> str:
    return value if isinstance(value := attribute(node, name), str) else ""


class Stored:
    """Reads a dataset. It keeps what it read last, so that no chunk is unpacked for each slab or each field."""

    def __init__(self, dataset: Any, path: Where) -> None:
        self.dataset, self.path, self._name = dataset, path, "/".join(path)
        self.shape: tuple[int, ...] = dataset.shape or ()
        self._chunks: tuple[int, ...] | None = dataset.chunks
        plist = dataset.id.get_create_plist()
        self._filters = [plist.get_filter(n) for n in range(plist.get_nfilters())]
        self._kept: tuple[int | None, int, int, Array] | None = None
        self.problem = self._problem()
        self._missing = [] if self.problem or dataset.dtype.kind not in "iuf" else _missing_marks(dataset, plist)

    def _problem(self) -> str | None:
        dataset = self.dataset
        if dataset.external or dataset.is_virtual:
            return f"keeps its data {_OTHER_FILE}"
        if dataset.shape is None:
            return "is empty"
        if (size := dataset.dtype.itemsize) > MAX_ITEM_BYTES:
            return f"has values of {size:,} bytes each, over the limit of {MAX_ITEM_BYTES:,}"
        if self._chunks and (chunk := math.prod(self._chunks) * size) > MAX_READ_BYTES:
            return f"has chunks of {chunk:,} bytes, over the limit of {MAX_READ_BYTES:,}. h5repack can shrink them."
        for code, _, _, name in self._filters:
            if not h5py.h5z.filter_avail(code):
                import hdf5plugin  # noqa: F401 (importing it registers its filters)

                if not h5py.h5z.filter_avail(code):
                    label = name.decode(errors="replace") or code
                    return f"is compressed with the filter {label}, which is not available. Save it with gzip."
        if any(raw_attribute(dataset, name) is not None for name in ("scale_factor", "add_offset")):
            return "is packed with scale_factor or add_offset, which rounds counts. Save it as integers."
        return None

    def written(self, axis: int) -> int:
        """How far along an axis every chunk exists."""
        identifier, length = self.dataset.id, self.shape[axis] if self.shape else 1
        with refusing(self._damaged, *HDF5_ERRORS):
            if not self._chunks:
                return length if identifier.get_storage_size() or 0 in self.shape else 0
            counts = [-(-size // chunk) for size, chunk in zip(self.shape, self._chunks, strict=True)]
            stored = identifier.get_num_chunks()
            self._refuse_expansion(stored * math.prod(self._chunks) * self.dataset.dtype.itemsize)
            if stored == math.prod(counts):
                return length
            step, across = self._chunks[axis], math.prod(counts) // max(1, counts[axis])
            places: list[int] = []
            if stored:
                identifier.chunk_iter(lambda chunk: places.append(chunk.chunk_offset[axis] // step))
        found = Counter(places)
        return min(length, step * next(place for place in range(stored + 1) if found[place] < max(1, across)))

    def _refuse_expansion(self, unpacked: int) -> None:
        if unpacked > max(MAX_READ_BYTES, MAX_EXPANSION * self.dataset.file.id.get_filesize()):
            limit = f"{MAX_EXPANSION:,} times the size of the file"
            raise InputError(f"{self._name} unpacks to {unpacked:,} bytes, over the limit of {limit}")

    def _damaged(self, error: Exception) -> str:
        return f"{self._name} is damaged and cannot be read: {error}"

    def read(self, axis: int | None, start: int, stop: int) -> Array:
        name, kept = self._name, self._kept
        if self.problem:
            raise InputError(f"{name} {self.problem}")
        if kept is None or kept[0] != axis or not kept[1] <= start <= stop <= kept[2]:
            first, last, values = start, stop, math.prod(self.shape)
            if axis is not None:
                step = self._chunks[axis] if self._chunks and self._filters and stop - start > _GLANCE else 1
                first, last = start // step * step, min(-(-stop // step) * step, self.shape[axis])
                values = values // max(1, self.shape[axis]) * (last - first)
            elif values and self.written(0) < (self.shape or (1,))[0]:
                raise InputError(f"{name} was never written")
            if values * self.dataset.dtype.itemsize > (1 if axis is None else 3) * MAX_READ_BYTES:
                raise InputError(f"{name} would have to be read in pieces over the limit of {MAX_READ_BYTES:,} bytes")
            self._kept = kept = None
            with refusing(self._damaged, *HDF5_ERRORS):
                block = np.asarray(self.dataset[index_of(axis, first, last)])
            if self._missing and (missing := np.isin(block, self._missing)).any():
                block = np.where(missing, np.nan, block)
            self._kept = kept = axis, first, last, block
        return np.asarray(kept[3][index_of(axis, start - kept[1], stop - kept[1])])

    def column(self, path: Where | None = None) -> Column:
        path, dataset = path or self.path, self.dataset
        if self.problem:
            return Column.unreadable(path, self.problem, self.shape)
        growing = [axis for axis, most in enumerate(dataset.maxshape) if most is None]
        return Column(
            path,
            self.shape,
            _kind(dataset.dtype),
            self.read,
            _labels(dataset.dtype),
            row_axis=growing[0] if len(growing) == 1 else None,
            written=self.written,
            ceiling=int(np.iinfo(dataset.dtype).max) if self._missing and dataset.dtype.kind in "iu" else None,
        )

    def field(self, name: str) -> Column:
        """A member of a compound dataset, whose rows run along the dataset's longest axis."""
        dtype, rank = self.dataset.dtype[name], len(self.shape)

        def read(axis: int | None, start: int, stop: int) -> Array:
            if axis is None or axis < rank:
                return self.read(axis, start, stop)[name]
            return self.read(None, 0, 0)[name][index_of(axis, start, stop)]

        whole = self.column((*self.path, name))
        if whole.problem:
            return whole
        return replace(
            whole,
            shape=self.shape + dtype.shape,
            kind=_kind(dtype.base),
            read=read,
            labels=_labels(dtype.base),
            row_axis=0 if rank == 1 else None,
            store=self.path,
            written=lambda axis: self.written(axis) if axis < rank else dtype.shape[axis - rank],
        )


def _missing_marks(dataset: Any, plist: Any) -> list[Any]:
    fill = dataset.fillvalue if plist.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED else 0
    # HDF5's own fill value, if small, may also be a count or a code. Those that netCDF's attributes name cannot.
    marks = [fill] if fill < 0 or fill >= 2**16 - 1 else []
    for name in ("_FillValue", "missing_value"):
        with suppress(ValueError, TypeError), np.errstate(over="ignore"):
            named = np.ravel(attribute(dataset, name)).astype(float)
            marks += list(named.astype(dataset.dtype) if dataset.dtype.kind == "f" else named)
    return [mark for mark in marks if mark == mark]


def dataset_columns(dataset: Any, path: Where) -> Iterator[Column]:
    stored = Stored(dataset, path)
    if dataset.dtype.names:
        yield from map(stored.field, dataset.dtype.names)
    elif not text_attribute(dataset, "NAME").startswith(_BARE_DIMENSION):
        yield _in_seconds(replace(stored.column(), axes=_axes(dataset)), text_attribute(dataset, "units"))


def _kind(dtype: Any) -> str:
    if h5py.check_string_dtype(dtype):
        return "text"
    return "enum" if _labels(dtype) else "compound" if dtype.names else str(dtype.name)


def _labels(dtype: Any) -> dict[int, str]:
    members = h5py.check_enum_dtype(dtype) or {}
    return {int(v): k.decode(errors="replace") if isinstance(k, bytes) else k for k, v in members.items()}


def _axes(dataset: Any) -> tuple[Axis, ...]:
    """The names and scales of its dimensions, as netCDF and h5py attach them."""
    scales, labels = raw_attribute(dataset, "DIMENSION_LIST"), raw_attribute(dataset, "DIMENSION_LABELS")
    axes = []
    for index in range(dataset.ndim if scales is not None or labels is not None else 0):
        name, column = "", None
        with suppress(*HDF5_ERRORS, IndexError):
            scale = dataset.file[scales[index][0]]
            name, title = scale.name.rpartition("/")[2], text_attribute(scale, "NAME")
            if not title.startswith(_BARE_DIMENSION):
                name, column = title or name, Stored(scale, tuple(scale.name.split("/")[1:])).column()
        with suppress(*HDF5_ERRORS, IndexError):
            label = labels[index]
            name = (label.decode() if isinstance(label, bytes) else str(label)) or name
        axes.append(Axis(name, column))
    return tuple(axes)


def _in_seconds(column: Column, units: str) -> Column:
    """netCDF keeps times in units such as "minutes since 2026-01-01", and durations in those such as "ms"."""
    unit, _, since = units.partition(" since ")
    if not (scale := _SECONDS.get(unit, _SECONDS.get(unit.removesuffix("s")))) or (scale == 1 and not since):
        return column
    offset = 0.0
    with suppress(ValueError):
        epoch = datetime.fromisoformat(since)
        offset = epoch.replace(tzinfo=epoch.tzinfo or UTC).timestamp()
    return column.converted(lambda values: values * float(scale) + offset if values.dtype.kind in "iuf" else values)
