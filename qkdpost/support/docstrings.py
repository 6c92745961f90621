"""The docstrings below a class's attributes, which only its source has."""

import ast
import inspect
from itertools import pairwise
from textwrap import dedent
from typing import Any


def attribute_docs(cls: type) -> dict[str, str]:
    """Those that the class itself gives, by the attribute's name."""
    try:
        (definition,) = ast.parse(dedent(inspect.getsource(cls))).body
    except (OSError, TypeError):  # it was typed into a prompt
        return {}
    docs = {}
    for pair in pairwise(getattr(definition, "body", ())):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docs[name] = inspect.cleandoc(text)
    return docs


def describe_fields(schema: dict[str, Any], model: type) -> None:
    """Put them into a model's JSON Schema. Pydantic's own option parses every model's source at each import."""
    for cls in reversed(model.__mro__):
        for name, text in attribute_docs(cls).items() if cls.__module__.startswith("qkdpost") else ():
            if name in schema.get("properties", ()):
                schema["properties"][name]["description"] = text
