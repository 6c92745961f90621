"""qkdpost process"""

import logging
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from qkdpost.cli import options
from qkdpost.cli.options import flag, output_option

if TYPE_CHECKING:
    from qkdpost.model import Result
    from qkdpost.runs.files import FileRun

log = logging.getLogger(__name__)


def process(
    files: options.Files,
    config: options.OptionalConfigFile = None,
    as_json: options.Json = False,
    flush: options.Flush = False,
    whole_run: options.WholeRun = False,
    output: Annotated[Path | None, output_option("Also save results: .h5, .jsonl or .csv.")] = None,
    follow: Annotated[bool, flag("--follow", "Keep reading the last file as it grows, until Ctrl-C.")] = False,
    skip_invalid: options.SkipInvalid = False,
    details: options.Details = False,
) -> None:
    """Compute secure lengths from recorded counts."""
    from qkdpost.output.terminal import ResultPrinter
    from qkdpost.runs.files import FileRun
    from qkdpost.saved.files import result_writer

    if output:
        refuse_overwriting_inputs(output, files, config)
    run = FileRun(files, config, skip_invalid=skip_invalid, whole_run=whole_run)
    printer = ResultPrinter(as_json=as_json, details=details)
    with result_writer(output, run.config) if output else nullcontext() as save:
        for result in run_results(run, flush=flush, follow=follow):
            printer.show(result)
            if save:
                save(result)
    printer.finish()
    report_remainder(run)
    if output:
        log.info("Saved the results to %s.", output)


def refuse_overwriting_inputs(output: Path, files: list[Path], config: Path | None) -> None:
    from qkdpost.readers.folders import data_files
    from qkdpost.support.atomic import refuse_overwriting

    inputs = [file for path in files for file in data_files(path)]
    refuse_overwriting(output, [*inputs, config, Path("/dev/stdin") if Path("-") in files else None])


def run_results(run: "FileRun", *, flush: bool, follow: bool = False) -> Iterator["Result"]:
    """A run's results, under a progress bar."""
    from qkdpost.cli.allocator import keep_freed_memory
    from qkdpost.cli.signals import stop_on_signal
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.terminal import fill

    keep_freed_memory()
    with ProgressBar() as bar, stop_on_signal() if follow else nullcontext() as stop:

        def show(path: Path, fraction: float | None) -> None:
            if follow:
                bar.update(f"{path.name}: {fill(run.processor.progress)}", None)
            else:
                bar.update(path.name, fraction)

        yield from run.results(follow=stop, on_progress=show)
    if flush:
        yield from run.processor.flush()


def report_left_out(run: "FileRun") -> None:
    """Say which of the input's records did not count."""
    from qkdpost.output.text import counted

    if run.processor.repeats:
        log.warning("Dropped %s that repeated a source and seq, or a time.", counted(run.processor.repeats, "record"))
    if run.processor.summaries:
        log.info("Left out %s that summed others.", counted(run.processor.summaries, "record"))
    if run.skipped:
        log.warning("Skipped %s in all.", counted(run.skipped, "invalid record"))


def report_remainder(run: "FileRun") -> None:
    """Say what became of the records that no result covers."""
    from qkdpost.output.terminal import fill

    report_left_out(run)
    progress = run.processor.progress
    if progress.records:
        lead = "Left after the last block:" if progress.block else "No block closed: the input reached"
        log.warning("%s %s. Add --flush to evaluate that as a shorter block.", lead, fill(progress))
    elif not progress.block:
        log.warning("The input holds no records.")
