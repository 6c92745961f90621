"""qkdpost inspect"""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from qkdpost.inspection.survey import Survey


def inspect(
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="HDF5, netCDF-4, MAT, a text table or JSON Lines.")
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="TOML", help="Fit the proposal to this config's [protocol]."),
    ] = None,
    listen: Annotated[
        bool, typer.Option("--listen", help="Look at what arrives on the config's [stream] socket, in place of a file.")
    ] = False,
    seconds: Annotated[float, typer.Option("--seconds", min=0, help="How long --listen waits for messages.")] = 10,
) -> None:
    """List what a file or a socket holds, and propose an [input] section."""
    from qkdpost.config import PartialConfig
    from qkdpost.inspection.survey import survey

    if listen == (file is not None):
        raise typer.BadParameter("give either a FILE or --listen.")
    if file is not None:
        show_survey(str(file), survey(file, PartialConfig.load(config).protocol if config else None))
    elif config is None:
        raise typer.BadParameter("--listen needs --config, whose [stream] names the socket.")
    else:
        import_module("qkdpost.cli.listen").listen(config, seconds)


def show_survey(name: str, found: "Survey") -> None:
    """Print what `name` holds, and the proposal."""
    from qkdpost.inspection.survey import escaped
    from qkdpost.output.terminal import aligned, say
    from qkdpost.output.text import printable

    say(f"{name}: {found.container}\n")
    if found.columns:
        rows = [[printable(" ".join(text.split())) for text in row] for row in found.columns]
        print(aligned([["name", "shape", "type", "first values"], *rows], left=4))
    if found.unlisted:
        say(f"… and {found.unlisted:,} more")
    print()
    say(f"Layout: {found.layout or 'none recognised'}.")
    for note in found.notes:
        say(note)
    section = found.section()
    if "# guess" in section:
        say("Paste this into your config. Check each guess first: a wrong one changes the length.")
    # A pipe's encoding need not be that of the config to which it is added, and ASCII suits them all.
    print(f"\n{escaped(section, sys.stdout.encoding if sys.stdout.isatty() else 'ascii')}")
