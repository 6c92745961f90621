"""A report from a run's results and, if they are given, from its records."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qkdpost.config import BASES, Block, Config, ConfigLike, PartialConfig
from qkdpost.model import Result
from qkdpost.model.batch import Events, Invalid
from qkdpost.output.report.page import page_of
from qkdpost.output.report.run import Run
from qkdpost.output.report.series import Series
from qkdpost.output.report.timeline import MOST_BINS
from qkdpost.pipeline.events import summed
from qkdpost.runs.files import FileRun, OnProgress, PathLike
from qkdpost.runs.reading import read
from qkdpost.saved import saved_results
from qkdpost.support.errors import InputError
from qkdpost.support.logs import quietly

__all__ = ["report_page"]

log = logging.getLogger(__name__)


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
    settings = run.settings.for_key(BASES[0]) if run.both else run.settings
    sections: dict[str, Any] = dict(settings) | {"block": {"whole_run": True}}
    if run.both:
        sections["protocol"] = settings.protocol.model_copy(update={"key_basis": "both", "paired": False})
    if config is not None:
        sections["input"] = PartialConfig.of(config).input
    skip_invalid |= run.skipped > 0
    files = FileRun(paths, sections, skip_invalid=skip_invalid)
    if run.pulses is None and _holds_events(files.paths[0], files.config):
        series = _of_events(run, files, skip_invalid, on_progress)
    else:
        series = Series(run)
        files.processor.on_counted = lambda admitted: series.add(admitted.batch)
        for _ in files.results(on_progress=on_progress):
            pass
    if series.mismatch:
        log.warning("%s", series.mismatch)
    return series


def _of_events(run: Run, files: FileRun, skip_invalid: bool, on_progress: OnProgress | None) -> Series:
    """Single detections, summed up to the end of each point where a Processor would sum up to the end of a block."""
    config, points = files.config, MOST_BINS // 2
    if run.seconds:
        series = Series(run, "seconds", run.seconds / points)
        config = config.model_copy(update={"block": Block(seconds=run.seconds)})  # which has their times read
    else:
        series = Series(run, "bits", -(-(run.offsets[1] or 1) // points))
    for path in files.paths:
        for item in read(path, config):
            if isinstance(item, Invalid):
                if not skip_invalid:
                    raise InputError(item.message)
                continue
            if not isinstance(item, Events) or (item.times is None) != (series.unit == "bits"):
                raise InputError(f"{path}: does not hold single detections like those that gave the results.")
            _add_events(series, item, run, files.config)
            if on_progress:
                on_progress(path, item.progress)
    return series


def _add_events(series: Series, events: Events, run: Run, config: Config) -> None:
    if events.times is None:
        is_key = events.cells // (2 * config.protocol.size) == BASES.index(run.key_basis)
        places = series.bits + np.cumsum(is_key) - is_key
    else:
        first, latest = series.period or (float(events.times[0]),) * 2
        if events.times[0] < latest - series.width:
            raise InputError(f"{events.origin} {events.start}: its time is before the end of the file before it.")
        times = np.maximum(events.times, latest)
        series.period, places = (first, float(times[-1])), times - first
    starts = np.flatnonzero(np.diff(places // series.widen_for(places[-1]), prepend=-1))
    for start, stop in pairwise([*starts, len(places)]):
        batch = summed(Events(events.cells[start:stop]), config, 0)
        series.add(batch if events.times is None else replace(batch, time=times[start : start + 1]))


def _holds_events(path: Path, config: Config) -> bool:
    if not path.is_file():  # a pipe can be read only once
        return False
    with quietly():
        return isinstance(next((item for item in read(path, config) if not isinstance(item, Invalid)), None), Events)
