"""How --help is laid out. Typer's own shows Python's types, cuts summaries short, and differs between its versions."""

import inspect
from collections.abc import Iterator
from typing import Any

from typer.core import TyperCommand, TyperGroup

# Each command is the function, or the group of commands, of that name in the module of that name.
USES = {
    "Getting started": ("demo", "init", "inspect"),
    "A recorded run": ("process", "sift", "convert", "compare", "report", "verify"),
    "Two machines": ("link",),
    "A live link": ("serve", "send", "results", "journal", "keygen"),
    "Making keys": ("reconcile", "keys", "amplify"),
    "Designing a link": ("plan", "simulate"),
}
Rows = list[tuple[str, str]]


def paragraphs(command: Any) -> list[str]:
    """What a command says of itself, its summary first."""
    return [" ".join(part.split()) for part in inspect.cleandoc(command.help or "").split("\n\n")]


def usage(command: Any) -> Iterator[str]:
    """What follows a command's name: its arguments and the options that it must have."""
    for parameter in command.params:
        if parameter.param_type_name == "argument" and not parameter.hidden:
            yield _value(parameter) if parameter.required else f"[{_value(parameter)}]"
        elif parameter.required:
            yield f"{max(parameter.opts, key=len)} {_value(parameter)}"
    yield "COMMAND ..." if isinstance(command, TyperGroup) else "[OPTIONS]"


def parameter_rows(command: Any, kind: str) -> Rows:
    """How each "argument" or "option" is written, and what it means."""
    rows = []
    for parameter in command.params:
        if parameter.param_type_name != kind or parameter.hidden:
            continue
        names = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts]) if kind == "option" else ""
        flag, default = getattr(parameter, "is_flag", False), parameter.default
        text = parameter.help or ""
        if parameter.required and kind == "option":
            text += " Required."
        elif default is not None and not flag and not parameter.required and parameter.show_default:
            text += f" Default: {default:g}." if isinstance(default, float) else f" Default: {default}."
        rows.append((names if flag else f"{names} {_value(parameter)}".strip(), text.strip()))
    return rows


def command_rows(group: Any) -> dict[str, Rows]:
    """Each command's summary, under the heading of its use."""
    uses = USES if group.name == "qkdpost" else {"Commands": tuple(group.commands)}
    return {use: [(name, paragraphs(group.commands[name])[0]) for name in names] for use, names in uses.items()}


def _value(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.upper()).replace("[", "").replace("]", "")


class _Layout:
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return list(usage(self))

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = command_rows(self) if isinstance(self, TyperGroup) else {}
        width = max((len(name) for rows in sections.values() for name, _ in rows), default=0)
        sections = {use: [(name.ljust(width), text) for name, text in rows] for use, rows in sections.items()}
        sections["Arguments"] = parameter_rows(self, "argument")
        sections["Options"] = [*parameter_rows(self, "option"), ("-h, --help", "Show this message and exit.")]
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)


class Command(_Layout, TyperCommand):
    pass


class Group(_Layout, TyperGroup):
    pass
