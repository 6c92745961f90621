"""Containers: a file's bytes to a table of named columns. Nothing here knows what the columns mean."""

from typing import Any

from qkdpost.readers.carried import embedded_config
from qkdpost.support.lazy import load

__all__ = ["Memory", "embedded_config", "read"]


def __getattr__(name: str) -> Any:
    """`read` and `Memory` belong to higher layers, and are public under this package's name."""
    return load(__name__, name, {"Memory": "intake", "read": "runs.reading"})
