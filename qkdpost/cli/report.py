"""qkdpost report"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from qkdpost.cli.options import SkipInvalid, argument, config_option, option, output_option

log = logging.getLogger(__name__)


def report(
    results: Annotated[Path, argument("RESULTS", "A result file, or a service's journal.")],
    more: Annotated[list[Path] | None, typer.Argument(hidden=True)] = None,
    run: Annotated[list[Path] | None, option("FILE...", "Also draw the records that gave the results.")] = None,
    config: Annotated[Path | None, config_option("The config whose [input] reads the --run files.")] = None,
    title: Annotated[str | None, option("TEXT", "The page's heading, in place of the result file's name.")] = None,
    output: Annotated[Path, output_option("The page to write.")] = Path("report.html"),
    skip_invalid: SkipInvalid = False,
) -> None:
    """Show a run's results as one self-contained HTML page.

    With --run, the page also draws the records' detections, gains and error rates against time.
    """
    from qkdpost.model import Result
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.report.page import page_of
    from qkdpost.output.report.run import Run
    from qkdpost.reporting import read_series
    from qkdpost.saved import saved_results
    from qkdpost.support.atomic import atomic_path, refuse_overwriting
    from qkdpost.support.errors import InputError

    # An option takes one value, so the rest of `--run a b c` arrive as arguments.
    if more and len(run or ()) != 1:
        raise InputError(f"{more[0]}: give one file of results, and then the run's files after a single --run.")
    if config and not run:
        raise InputError("--config says how to read the run's files, so give those with --run. Results need no config.")
    files = [*(run or ()), *(more or ())]
    refuse_overwriting(output, [results, *files, config])
    if output.suffix.lower() not in (".html", ".htm"):  # so that a slip cannot replace data or a journal's side files
        raise InputError(f"{output}: a report's name must end in .html")

    def watched(bar: ProgressBar) -> Iterator[Result]:
        for count, result in enumerate(saved_results(results)):
            if count % 256 == 0:
                bar.update(f"{results.name}: {count:,} blocks", None)
            yield result

    with atomic_path(output) as draft, ProgressBar() as bar:
        summary, series = Run(watched(bar), results.name), None
        if files:
            series = read_series(summary, files, config, skip_invalid=skip_invalid, on_progress=bar.update_file)
        draft.write_text(page_of(summary, series, title or results.name), encoding="utf-8")
    log.info("Saved the report to %s.", output)
