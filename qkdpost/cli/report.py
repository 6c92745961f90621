"""qkdpost report"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from qkdpost.model import Result

log = logging.getLogger(__name__)


def report(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A result file, or a service's journal.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The page to write.")] = Path(
        "report.html"
    ),
) -> None:
    """Show a run's results as one self-contained HTML page."""
    from qkdpost.output.report import render_report
    from qkdpost.support.atomic import atomic_path, refuse_overwriting
    from qkdpost.support.errors import InputError

    refuse_overwriting(output, [results])
    if output.suffix.lower() not in (".html", ".htm"):  # so that a slip cannot replace data or a journal's side files
        raise InputError(f"{output}: a report's name must end in .html")
    with atomic_path(output) as draft:
        draft.write_text(render_report(_under_progress_bar(results), results.name), encoding="utf-8")
    log.info("Saved the report to %s.", output)


def _under_progress_bar(path: Path) -> Iterator["Result"]:
    from qkdpost.cli.saved_results import saved_results
    from qkdpost.output.progress_bar import ProgressBar

    with ProgressBar() as bar:
        for count, result in enumerate(saved_results(path)):
            if count % 256 == 0:
                bar.update(f"{path.name}: {count:,} blocks", None)
            yield result
