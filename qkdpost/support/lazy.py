"""Public names that a package offers without importing their modules."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def on_first_use(package: str, homes: Mapping[str, Sequence[str]]) -> tuple[Callable[[str], Any], list[str]]:
    """A package's `__getattr__`, and the names that it loads. `homes` lists them by their module in qkdpost."""
    modules = {name: module for module, names in homes.items() for name in names}

    def load(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"qkdpost.{modules[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return load, sorted(modules)
