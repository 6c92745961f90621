"""qkdpost journal"""

import logging
import time
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import ConfigFile, flag, option
from qkdpost.output.text import counted

log = logging.getLogger(__name__)


def journal(
    config: ConfigFile,
    rejects: Annotated[bool, flag("--rejects", "List the latest refused messages.")] = False,
    prune: Annotated[
        float | None, option("DAYS", "Forget older records, which must then never be sent again. Results stay.", min=0)
    ] = None,
    flush: Annotated[bool, flag("--flush", "Close the open block now. Stop the service first.")] = False,
    backup: Annotated[Path | None, option("FILE", "Copy the journal to a new file, even as the service runs.")] = None,
) -> None:
    """Show, back up or prune the journal, which is the service's database."""
    from qkdpost.config import PartialConfig
    from qkdpost.output.terminal import ResultPrinter, say
    from qkdpost.saved.journal import stored_rejects
    from qkdpost.stream import journal as storage
    from qkdpost.stream import maintenance

    settings = PartialConfig.load(config)
    path = settings.stream.journal
    if backup:
        maintenance.backup(path, backup)
        log.info("Copied the journal to %s.", backup)
    if flush:
        stored = storage.snapshot(path)[0].config.model_copy(update={"input": settings.input})
        with storage.Journal(path, stored) as opened:
            closed = opened.settle()
            with opened.transaction():
                closed += opened.flush()
        printer = ResultPrinter()
        for result in closed:
            printer.show(result)
    if prune is not None:
        log.info("Pruned %s.", counted(maintenance.prune(path, before=time.time() - prune * 86400), "record"))
    if rejects:
        for reject in stored_rejects(path):
            say(f"{reject.number}  {_clock(reject.time)}  {reject.cause}")
            say(repr(reject.sample)[1:], indent=4)
    elif not (flush or backup) and prune is None:
        _show_state(path)


def _clock(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def _show_state(path: Path) -> None:
    from qkdpost.explain.records import IN_DOUBT
    from qkdpost.output.epsilons import EpsilonTotal
    from qkdpost.output.terminal import aligned, counts_table, fill, say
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
    first = next(iter(processor.held), processor.block)
    if first.number:
        say(f"\n{EpsilonTotal.of_run(processor.config.security, first.number, first.sifted_offset)}")
    print(f"\nBlock {progress.block} holds {fill(progress)}.")
    if processor.held:
        say(f"Held back: {counted(len(processor.held), 'closed block')}. {IN_DOUBT}")
    if processor.waiting:
        say(f"Waiting for more rows: {counted(len(processor.waiting), 'record')}.")
    if progress.records:
        print(f"\n{counts_table(progress.observed, processor.config.protocol)}")
