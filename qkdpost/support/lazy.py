"""Public names that a package offers without importing their modules."""

import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any


def load(package: str, name: str, homes: Mapping[str, str]) -> Any:
    """For a package's `__getattr__`: the name, from the module of qkdpost that `homes` gives for it."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    value = getattr(import_module(f"qkdpost.{homes[name]}"), name)
    setattr(sys.modules[package], name, value)
    return value
