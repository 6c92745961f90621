"""qkdpost results"""

import logging
from typing import Annotated

import typer

from qkdpost.cli.options import ConfigFile, Details, Json

log = logging.getLogger(__name__)


def results(
    config: ConfigFile,
    as_json: Json = False,
    after: Annotated[int, typer.Option(min=-1, metavar="N", help="Only the blocks after block N.")] = -1,
    follow: Annotated[bool, typer.Option("--follow", help="Wait for more, until Ctrl-C.")] = False,
    details: Details = False,
) -> None:
    """Print a service's results from its journal."""
    from qkdpost.cli.signals import stop_on_signal
    from qkdpost.config import PartialConfig
    from qkdpost.output.terminal import ResultPrinter
    from qkdpost.stream import ResultReader
    from qkdpost.stream.archive import stored_results

    path = PartialConfig.load(config).stream.journal
    printer = ResultPrinter(as_json=as_json, details=details)
    if follow:
        with stop_on_signal() as stop, ResultReader(path, after) as reader:
            while not stop.is_set():
                if result := reader.read(timeout=0.2):
                    printer.show(result)
    else:
        for result in stored_results(path, after):
            printer.show(result)
    printer.finish()
    if not printer.blocks:
        log.info(
            "No results%s yet. `qkdpost journal` shows the open block.", f" after block {after}" if after >= 0 else ""
        )
