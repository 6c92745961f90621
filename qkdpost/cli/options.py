"""Ways to declare a command's parameters, and the parameters that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text)


def option(metavar: str, text: str, *names: str, **settings: Any) -> Any:
    """An option that takes a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=text, **settings)


def flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def config_option(text: str) -> Any:
    return option("TOML", text, "--config", "-c")


def output_option(text: str) -> Any:
    return option("FILE", text, "--output", "-o")


Files = Annotated[list[Path], argument("FILE...", "One run's files, in order. - is CSV or JSON Lines on stdin.")]
ConfigFile = Annotated[Path, config_option("The config file.")]
OptionalConfigFile = Annotated[Path | None, config_option("The config. A file that qkdpost wrote carries its own.")]
Json = Annotated[bool, flag("--json", "Print one JSON object a line instead of a table.")]
Flush = Annotated[bool, flag("--flush", "Evaluate what remains at the end as a last, shorter block.")]
WholeRun = Annotated[bool, flag("--whole-run", "Take the run as one block, whatever the config says.")]
SkipInvalid = Annotated[bool, flag("--skip-invalid", "Leave out invalid records instead of stopping. Results say so.")]
AcceptEstimate = Annotated[bool, flag("--accept-estimate", "Go ahead where the leakage is only an estimate.")]
AcceptLow = Annotated[bool, flag("--accept-low-leakage", "Allow a leakage below the Shannon limit.")]
Details = Annotated[bool, flag("--details", "Show each block's gains and error rates, and where its bits went.")]
