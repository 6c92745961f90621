"""Following HDF5 links, but only within the file."""

from typing import Any

import h5py

from qkdpost.readers.datasets import OTHER_FILE
from qkdpost.support.errors import InputError

_MOST_STEPS = 64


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
            raise InputError(f"is an external link to data {OTHER_FILE}")
    raise InputError(f"refers to {path!r}, which does not exist")
