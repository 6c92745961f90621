"""The public names, and the parts of their docstrings.

A docstring is prose, and then any of the sections Args, Attributes, Returns, Yields, Raises and Example. An example
that opens with "After the example of `name`:" goes on from where that one ended.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from importlib import import_module
from typing import Any

from pydantic import BaseModel

from qkdpost.support.docstrings import attribute_docs

MODULES = (
    "qkdpost",
    "qkdpost.stream",
    "qkdpost.link",
    "qkdpost.reconcile",
    "qkdpost.amplify",
    "qkdpost.planning",
    "qkdpost.reporting",
)
USER_METHODS = {
    "Config": ("load", "parse"),
    "Processor": ("push", "push_message", "push_batch", "skip", "flush", "progress"),
    "Sender": ("send", "send_many", "flush", "close", "unacknowledged"),
    "KeyStore": ("entries", "totals", "close"),
    "KeyMaker": ("step", "outstanding", "close"),
    "KeyMatcher": ("step", "outstanding", "close"),
    "BlockLeakage": (),
}
"""For the classes whose other methods serve qkdpost itself, or that inherit some. Others show all of their own."""
_HEADING = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Example):\n", re.MULTILINE)


@dataclass
class Documented:
    """A function, class, method or property."""

    name: str
    value: Any

    def __post_init__(self) -> None:
        self.prose, *rest = _HEADING.split(inspect.cleandoc(self.value.__doc__ or ""))
        self.sections = {name: textwrap.dedent(text).strip() for name, text in zip(rest[::2], rest[1::2], strict=True)}

    def items(self, section: str) -> dict[str, str]:
        """A section's "name: text" entries. Several names may share one, as in "a, b: text"."""
        _, *rest = re.split(r"^\**([\w.]+(?:, \w+)*): ", self.sections.get(section, ""), flags=re.MULTILINE)
        return dict(zip(rest[::2], rest[1::2], strict=True))

    @property
    def is_error(self) -> bool:
        return inspect.isclass(self.value) and issubclass(self.value, Exception)

    @property
    def is_data(self) -> bool:
        """Whether it is a class that is described by its fields, and not by its constructor."""
        value = self.value
        plain = is_dataclass(value) or hasattr(value, "_fields")
        return inspect.isclass(value) and (plain or issubclass(value, BaseModel))

    @property
    def parameters(self) -> list[inspect.Parameter]:
        if self.is_error or self.is_data or isinstance(self.value, property):
            return []
        return [each for each in inspect.signature(self.value).parameters.values() if each.name != "self"]

    @property
    def fields(self) -> dict[str, str]:
        """Each field's or attribute's description: from Attributes, or else from the string below the field."""
        fields: dict[str, str] = {}
        for owner in reversed(self.value.__mro__) if self.is_data else ():
            if owner.__module__.startswith("qkdpost"):
                public = (name for name in inspect.get_annotations(owner) if not name.startswith("_"))
                fields |= dict.fromkeys(public, "") | {n: d for n, d in attribute_docs(owner).items() if n[0] != "_"}
        return fields | self.items("Attributes")

    @property
    def members(self) -> list["Documented"]:
        if not inspect.isclass(self.value):
            return []
        kinds = property | classmethod | staticmethod
        own = [
            n for n, v in vars(self.value).items() if n[0] != "_" and (inspect.isfunction(v) or isinstance(v, kinds))
        ]
        names = USER_METHODS.get(self.name, own)
        return [Documented(f"{self.name}.{name}", getattr(self.value, name)) for name in names]

    @property
    def follows(self) -> str | None:
        """The name whose example this one's goes on from."""
        found = re.match(r"After the example of `(\w+)`", self.sections.get("Example", ""))
        return found[1] if found else None


def public_names() -> Iterator[tuple[str, Documented]]:
    """Each name in the `__all__` of MODULES, with the first of them that has it."""
    seen = []
    for module in map(import_module, MODULES):
        for name in module.__all__:
            if (value := getattr(module, name)) not in seen:
                seen.append(value)
                yield module.__name__, Documented(name, value)
