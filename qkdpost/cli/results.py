"""qkdpost results"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from qkdpost.cli.options import ConfigFile, Details, Json, flag, option, output_option

if TYPE_CHECKING:
    from qkdpost.model import Result

log = logging.getLogger(__name__)


def results(
    config: ConfigFile,
    as_json: Json = False,
    after: Annotated[int, option("N", "Only the blocks after block N.", min=-1, show_default=False)] = -1,
    follow: Annotated[bool, flag("--follow", "Wait for more blocks, until Ctrl-C.")] = False,
    details: Details = False,
    output: Annotated[Path | None, output_option("Also save them: .h5, .jsonl or .csv.")] = None,
) -> None:
    """Print a service's results from its journal."""
    from qkdpost.config import Config, PartialConfig
    from qkdpost.output.terminal import ResultPrinter
    from qkdpost.saved.files import result_writer
    from qkdpost.saved.journal import stored_results
    from qkdpost.stream.journal import snapshot
    from qkdpost.support.atomic import refuse_overwriting

    path = PartialConfig.load(config).stream.journal
    printer = ResultPrinter(as_json=as_json, details=details)
    with ExitStack() as stack:
        save = None
        if output:
            refuse_overwriting(output, [path, config])
            settings = Config.load(config) if follow and not path.exists() else snapshot(path)[0].config
            save = stack.enter_context(result_writer(output, settings))
        for result in _followed(path, after) if follow else stored_results(path, after):
            printer.show(result)
            if save:
                save(result)
    printer.finish()
    if not printer.blocks:
        log.info(
            "No results%s yet. `qkdpost journal` shows the open block.", f" after block {after}" if after >= 0 else ""
        )
    if output:
        log.info("Saved the results to %s.", output)


def _followed(path: Path, after: int) -> Iterator["Result"]:
    from qkdpost.cli.signals import stop_on_signal
    from qkdpost.stream import ResultReader

    with stop_on_signal() as stop, ResultReader(path, after) as reader:
        while not stop.is_set():
            if result := reader.read(timeout=0.2):
                yield result
