"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="One run's files, in order. - is CSV or JSON Lines on stdin.")
]
ConfigFile = Annotated[Path, typer.Option("--config", "-c", metavar="TOML", help="The config file.")]
OptionalConfigFile = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="TOML", help="The config file. A file that qkdpost wrote carries its own."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line instead of a table.")]
Flush = Annotated[bool, typer.Option("--flush", help="Evaluate what remains at the end as a last, shorter block.")]
WholeRun = Annotated[bool, typer.Option("--whole-run", help="Take the run as one block, whatever the config says.")]
SkipInvalid = Annotated[
    bool, typer.Option("--skip-invalid", help="Leave out invalid records instead of stopping. Results say so.")
]
Details = Annotated[
    bool, typer.Option("--details", help="Show each block's gains and error rates, and where its bits went.")
]
