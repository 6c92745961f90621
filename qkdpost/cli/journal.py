"""qkdpost journal"""

import logging
import time
from pathlib import Path
from typing import Annotated

import typer

from qkdpost.cli.options import ConfigFile

log = logging.getLogger(__name__)


def journal(
    config: ConfigFile,
    rejects: Annotated[bool, typer.Option("--rejects", help="List the latest refused messages.")] = False,
    prune: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="Forget records older than this. Results stay.")
    ] = None,
    flush: Annotated[bool, typer.Option("--flush", help="Close the open block now. Stop the service first.")] = False,
) -> None:
    """Show a service's totals and rejects, or prune its journal."""
    from qkdpost.config import PartialConfig
    from qkdpost.output.terminal import ResultPrinter, say
    from qkdpost.output.text import counted
    from qkdpost.stream import journal as storage
    from qkdpost.stream.archive import stored_rejects

    path = PartialConfig.load(config).stream.journal
    if flush:
        with storage.Journal(path, storage.snapshot(path)[0].config) as opened, opened.transaction():
            closed = opened.flush()
        for result in closed:
            ResultPrinter().show(result)
    if prune is not None:
        log.info("Pruned %s.", counted(storage.prune(path, before=time.time() - prune * 86400), "record"))
    if rejects:
        for reject in stored_rejects(path):
            say(f"{reject.number}  {_clock(reject.time)}  {reject.cause}")
            say(repr(reject.sample)[1:], indent=4)
    elif not flush and prune is None:
        _show_state(path)


def _clock(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def _show_state(path: Path) -> None:
    from qkdpost.output.terminal import aligned, counts_table, fill
    from qkdpost.stream.journal import snapshot

    processor, totals = snapshot(path)
    counts = {
        "records counted": totals.records,
        "repeats dropped": totals.repeats,
        "records passed over": totals.gaps,
        "messages refused": totals.rejects,
        **{f"blocks: {status}": count for status, count in totals.blocks.items()},
        "secure bits": totals.secure_bits,
    }
    rows = [(name, f"{count:,}") for name, count in counts.items()]
    print(aligned([*rows, ("last record", _clock(totals.last_record) if totals.last_record else "never")]))
    progress = processor.progress
    print(f"\nBlock {progress.block} holds {fill(progress)}.")
    if progress.records:
        print(f"\n{counts_table(progress.observed, processor.config.protocol)}")
