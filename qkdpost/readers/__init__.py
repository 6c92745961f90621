"""Containers: a file's bytes to a table of named columns. Nothing here knows what the columns mean."""

from importlib import import_module
from typing import Any

from qkdpost.readers.carried import embedded_config

__all__ = ["Memory", "embedded_config", "read"]


def __getattr__(name: str) -> Any:
    """`read` and `Memory` belong to the pipeline, and are public under this package's name."""
    if name not in __all__:
        raise AttributeError(f"module 'qkdpost.readers' has no attribute {name!r}")
    return getattr(import_module("qkdpost.pipeline.reading"), name)
