"""The `qkdpost` command. Each command's module imports its machinery only when it runs, so that --help is quick."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from qkdpost import __version__
from qkdpost.cli.help import USES, Command, Group
from qkdpost.cli.logs import logging_to_stderr
from qkdpost.output.text import printable
from qkdpost.support.errors import InputError, QkdpostError

COMMANDS = tuple(name for names in USES.values() for name in names)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qkdpost {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Finite-key secure lengths and privacy amplification for decoy-state BB84.

    Start with `qkdpost demo`. `qkdpost COMMAND --help` describes a command.
    """


def application(arguments: Sequence[str]) -> typer.Typer:
    """The command that these arguments name, or else all of them."""
    app = typer.Typer(
        name="qkdpost",
        cls=Group,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = getattr(import_module(f"qkdpost.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            for member in command.registered_commands:
                member.cls = Command
            app.add_typer(command, name=name, cls=Group)
        else:
            app.command(name, cls=Command)(command)
    return app


def main(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status: 0 when done, 2 for bad input or usage, and 1 otherwise."""
    try:
        with logging_to_stderr():
            application(arguments)(list(arguments), prog_name="qkdpost")
    except SystemExit as stop:
        return 0 if not stop.code else 2 if stop.code == 2 else 1
    except (QkdpostError, OSError, MemoryError) as error:
        print(f"error: {printable(str(error) or 'out of memory')}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def run() -> None:
    """The console script."""
    # No command multiplies large matrices, and starting a pool of BLAS threads slows every start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Records are parsed in thousands and hold no cycles. Looking for some every 700 objects is wasted time.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows pipe has no μ
            stream.reconfigure(errors="replace")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # unwind, so that no half-written file stays
    status = main(sys.argv[1:])
    gc.freeze()  # all is closed by now, so spare the exit a search through every module
    sys.exit(status)
