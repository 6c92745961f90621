"""qkdpost convert"""

import logging
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import Files, OptionalConfigFile, SkipInvalid, WholeRun, output_option

log = logging.getLogger(__name__)


def convert(
    files: Files,
    output: Annotated[Path, output_option("The .h5 file to write.")],
    config: OptionalConfigFile = None,
    whole_run: WholeRun = False,
    skip_invalid: SkipInvalid = False,
) -> None:
    """Save a run's records as they were understood, in one plain HDF5 file.

    The file carries the config, and `process` gives the same lengths for it as for the data.
    """
    from qkdpost.cli.process import refuse_overwriting_inputs, report_left_out
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.text import counted
    from qkdpost.runs import converting
    from qkdpost.runs.files import FileRun

    refuse_overwriting_inputs(output, files, config)
    run = FileRun(files, config, skip_invalid=skip_invalid, whole_run=whole_run)
    with ProgressBar() as bar:
        records = converting.convert(run, output, bar.update_file)
    report_left_out(run)
    log.info("Wrote %s to %s.", counted(records, "record"), output)
