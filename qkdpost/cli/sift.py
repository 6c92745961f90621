"""qkdpost sift"""

import logging
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import ConfigFile, argument, flag, option

log = logging.getLogger(__name__)


def sift(
    config: ConfigFile,
    pulses: Annotated[Path, option("FILE", "The sender's pattern: a byte for each pulse, raw or .npy.")],
    tags: Annotated[list[Path], option("FILE", "The receiver's time tags: a file or a folder. It may be repeated.")],
    output: Annotated[Path, option("DIR", "A new folder for records.h5 and each side's bits.", "--output", "-o")],
    more: Annotated[list[Path] | None, argument("FILE...", "Further files of tags, as after --tags run_*.ptu.")] = None,
    bases: Annotated[
        Path | None, option("FILE", "For an active receiver with two channels: a byte for each pulse, X 0 and Z 1.")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the arrival times and the clock: .png, .svg or .pdf.")] = None,
    as_json: Annotated[bool, flag("--json", "Print the summary as one JSON object.")] = False,
) -> None:
    """Turn a pulse pattern and time tags into records and sifted bits.

    The records go to `process`, and the bits, once they are corrected, to `keys`. A run that cannot be aligned is
    refused with the cause, and writes nothing.
    """
    from qkdpost.cli.allocator import keep_freed_memory
    from qkdpost.config import Config
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.sifted import summary_json, summary_text
    from qkdpost.runs import sifting
    from qkdpost.support.atomic import atomic_path, refuse_overwriting
    from qkdpost.support.errors import InputError

    settings, files = Config.load(config), [*tags, *(more or ())]
    if plot:
        from qkdpost.output.plots import plot_format
        from qkdpost.output.sifting_plot import draw_sifting

        form = plot_format(plot)
        refuse_overwriting(plot, [config, pulses, bases, *files])
        if not plot.parent.is_dir() and plot.parent.resolve() != output.resolve():
            raise InputError(f"{plot}: cannot write there: its folder does not exist.")
    keep_freed_memory()
    with ProgressBar() as bar:
        summary = sifting.sift(
            settings,
            pulses=pulses,
            tags=files,
            output=output,
            bases=bases,
            on_progress=lambda fraction: bar.update(files[0].name, fraction),
        )
    print(summary_json(summary) if as_json else summary_text(summary))
    for warning in summary.warnings:
        log.warning("%s", warning)
    if plot and settings.sifting:
        with atomic_path(plot) as draft:
            draw_sifting(draft, form, summary, settings.sifting)
    log.info("Wrote the records and the bits to %s. Next: qkdpost process %s", output, output / "records.h5")
