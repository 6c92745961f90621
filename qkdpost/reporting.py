"""A report from a run's results and, if they are given, from its records."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from qkdpost.config import Config, ConfigLike, PartialConfig
from qkdpost.model import Result
from qkdpost.model.batch import Events, Invalid
from qkdpost.output.report.page import page_of
from qkdpost.output.report.run import Run
from qkdpost.output.report.series import Series
from qkdpost.output.report.timeline import MOST_BINS
from qkdpost.pipeline import FileRun
from qkdpost.pipeline.reading import read
from qkdpost.readers.folders import data_files
from qkdpost.saved import saved_results

__all__ = ["report_page"]

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
OnProgress = Callable[[Path, float | None], None]


def report_page(
    results: PathLike | Iterable[Result],
    run: PathLike | Sequence[PathLike] = (),
    config: ConfigLike | None = None,
    *,
    title: str | None = None,
    skip_invalid: bool = False,
) -> str:
    """A run as one self-contained HTML page.

    Args:
        results: The path of a result file or a journal, or the results themselves, in order.
        run: The file, folder or files that gave the results. With them, the page also draws the records.
        config: A Config, a TOML file's path or a dict, whose `[input]` says how to read `run`.
        title: The page's heading. The default is the result file's name.
        skip_invalid: Leave out invalid records. That is the default if the results did so.

    Returns:
        The page's text, to be saved as UTF-8.

    Raises:
        InputError: A file is unreadable or invalid, or the results are not those of one run, in order.

    Example:
        >>> from qkdpost import secure_length
        >>> from qkdpost.reporting import report_page
        >>> config = {"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3]}}
        >>> counts = {"detections": [700_000, 61_000], "errors": [7_000, 640]}
        >>> page = report_page([secure_length({"X": counts, "Z": counts}, config)], title="Rooftop link")
        >>> "<h1>Rooftop link</h1>" in page
        True
    """
    if isinstance(results, str | os.PathLike):
        summary = Run(saved_results(Path(results)), Path(results).name)
    else:
        summary = Run(results, title or "Results")
    paths = [Path(path) for path in ([run] if isinstance(run, str | os.PathLike) else run)]
    series = read_series(summary, paths, config, skip_invalid=skip_invalid) if paths else None
    return page_of(summary, series, title or summary.origin)


def read_series(
    run: Run,
    paths: Sequence[Path],
    config: ConfigLike | None,
    *,
    skip_invalid: bool,
    on_progress: OnProgress | None = None,
) -> Series:
    """The records of these files, read and counted as `process` does, under the settings of their results."""
    protocol, security = run.settings.protocol, run.settings.security
    if run.both:
        protocol = protocol.for_key("X").model_copy(update={"key_basis": "both", "paired": False})
    sections: dict[str, Any] = {"protocol": protocol}
    if config is not None:
        sections["input"] = PartialConfig.of(config).input
    settings = Config.parse(sections | {"security": security, "block": {"whole_run": True}})
    bits_a_point = None
    if run.pulses is None and _holds_events(paths[0], settings):
        # Detections are summed up to the end of each block, so let a block be a point, under a bound that is quick.
        bits_a_point = -(-(run.offsets[1] or 1) // (MOST_BINS // 2))
        sections["protocol"] = protocol.without_tolerances()
        settings = Config.parse(sections | {"block": {"sifted_bits": bits_a_point}})
    series = Series(run, bits_a_point)
    files = FileRun(paths, settings, skip_invalid=skip_invalid or run.skipped > 0)
    files.processor.on_counted = series.add
    for _ in files.results(on_progress=on_progress):
        pass
    if series.mismatch:
        log.warning("%s", series.mismatch)
    return series


def _holds_events(path: Path, config: Config) -> bool:
    if not (first := data_files(path)[0]).is_file():  # a pipe can be read only once
        return False
    notes = logging.getLogger("qkdpost")
    level = notes.level
    notes.setLevel(logging.ERROR)  # the reading proper gives the same notes
    try:
        return isinstance(next((item for item in read(first, config) if not isinstance(item, Invalid)), None), Events)
    finally:
        notes.setLevel(level)
