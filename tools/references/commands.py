"""The command reference, from the same rows as --help."""

import textwrap
from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from qkdpost.cli import application
from qkdpost.cli.help import USES, Group, paragraphs, parameter_rows, usage
from tools.references.markdown import fenced, link, prose, table

_OPENING = """# Command reference

Every command of `qkdpost`, with its arguments and options. `qkdpost COMMAND --help` prints the same. To learn by doing,
begin with [getting started](getting-started.md).

Results go to standard output, and notes and errors to standard error. The exit status is 0 when a command is done,
2 for bad input or usage, and 1 for any other failure."""


def commands() -> Iterator[tuple[str, str, Any]]:
    """The use, the name and the object of each command, with the members of a group after it."""
    root: Any = get_command(application([]))
    for use, names in USES.items():
        for name in names:
            yield use, name, (command := root.commands[name])
            if isinstance(command, Group):
                yield from ((use, f"{name} {member}", each) for member, each in command.commands.items())


def paragraphs_of_page() -> Iterator[str]:
    yield _OPENING
    yield table(("Use", "Commands"), ((use, ", ".join(map(link, names))) for use, names in USES.items()))
    heading = None
    for use, name, command in commands():
        if use != heading:
            yield f"## {(heading := use)}"
        yield f"### {name}"
        yield from (textwrap.fill(prose(part), 120, break_on_hyphens=False) for part in paragraphs(command))
        yield fenced("text", " ".join(["qkdpost", name, *usage(command)]))
        if rows := parameter_rows(command, "argument") + parameter_rows(command, "option"):
            yield table(("Argument or option", "Meaning"), ((f"`{given}`", prose(text)) for given, text in rows))
