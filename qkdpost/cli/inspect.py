"""qkdpost inspect"""

from pathlib import Path
from typing import Annotated

import typer


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="HDF5, netCDF-4, MAT, a text table or JSON Lines.")],
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="TOML", help="Fit the proposal to this config's [protocol]."),
    ] = None,
) -> None:
    """List what a file holds, and propose an [input] section."""
    from qkdpost.config import PartialConfig
    from qkdpost.inspection.survey import survey
    from qkdpost.output.terminal import aligned, say
    from qkdpost.output.text import printable

    found = survey(file, PartialConfig.load(config).protocol if config else None)
    say(f"{file}: {found.container}\n")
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
    print(f"\n{printable(section)}")
