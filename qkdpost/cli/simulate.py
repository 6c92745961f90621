"""qkdpost simulate"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from qkdpost.cli.options import config_option, option, output_option

log = logging.getLogger(__name__)


def count(text: str) -> int:
    """A whole number, which may be written as 1e9."""
    with suppress(ValueError):
        if float(text).is_integer():
            return int(text) if str(text).isdigit() else int(float(text))
    raise typer.BadParameter(f"{text!r} is not a whole number, such as 5000 or 1e9")


def simulate(
    output: Annotated[Path | None, output_option("The file of counts to write: .h5 or .jsonl.")] = None,
    config: Annotated[Path | None, config_option("The config. Without one, the link has a loss of 10 dB.")] = None,
    records: Annotated[int | None, option("N", "How many records: 100, or 200 to 500 a pass.", parser=count)] = None,
    pulses: Annotated[
        int | None,
        option("N", "Pulses in each record, or in all with --tags: 1e8, or a tenth of [block] seconds.", parser=count),
    ] = None,
    seed: Annotated[int, option("N", "The same seed and settings give the same run.")] = 0,
    tags: Annotated[
        Path | None, option("DIR", "In place of --output: a folder for the pulses, the time tags and their config.")
    ] = None,
) -> None:
    """Write simulated counts for the config's source and channel: a steady link or a pass. Or write time tags."""
    if tags is not None and (output is not None or records is not None):
        raise typer.BadParameter("--tags writes clicks and no records, so leave out --output and --records")
    if tags is not None:
        _simulate_tags(tags, config, pulses, seed)
    elif output is not None:
        _simulate_counts(output, config, records, pulses, seed)
    else:
        raise typer.BadParameter("give --output FILE for counts, or --tags DIR for time tags")


def _simulate_tags(folder: Path, config: Path | None, pulses: int | None, seed: int) -> None:
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.text import counted
    from qkdpost.planning.tagging import write_tags
    from qkdpost.planning.tagging.run import USUAL_PULSES

    pulses = USUAL_PULSES if pulses is None else pulses
    with ProgressBar() as bar:
        made = write_tags(folder, config, pulses=pulses, seed=seed, progress=lambda done: bar.update(folder.name, done))
    log.info(
        "Wrote %s to %s, and %s to %s.",
        counted(pulses, "pulse"),
        made.pulses,
        counted(made.tag_count, "tag"),
        made.tags,
    )
    if made.bases:
        log.info("The receiver's basis for each pulse is in %s.", made.bases)
    log.info("The settings, with the usual ones for any missing section, are in %s.", made.config)


def _simulate_counts(output: Path, config: Path | None, records: int | None, pulses: int | None, seed: int) -> None:
    from qkdpost import planning
    from qkdpost.config import Block, Config, PartialConfig
    from qkdpost.model.batch import Batch
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.output.run_file import write_run
    from qkdpost.output.text import counted
    from qkdpost.planning.simulation import USUAL_PROTOCOL, with_usual_link
    from qkdpost.support.atomic import refuse_overwriting

    given = PartialConfig.load(config) if config else PartialConfig()
    profile = given.channel.loss_profile if given.channel else None
    refuse_overwriting(output, [config, profile])
    sections = with_usual_link(given)
    if profile and "block" not in given.model_fields_set:
        sections["block"] = Block(whole_run=True)
    settings = Config.parse(sections)
    batches = planning.simulate(settings, records=records, pulses=pulses, seed=seed)
    if not given.protocol:
        log.warning("No [protocol] was given: using intensities %s with probabilities %s.", *USUAL_PROTOCOL.values())
    if not given.channel:
        log.warning("No [channel] was given: using 10 dB of fibre and detectors of 10% efficiency.")

    written = each = 0

    def watched(bar: ProgressBar) -> Iterator[Batch]:
        nonlocal written, each
        for batch in batches:
            written += len(batch)
            each = each or sum(int(own.sent[0].sum()) for own in batch.counters.values() if own.sent is not None)
            yield batch
            bar.update(output.name, batch.progress)

    with ProgressBar() as bar:
        write_run(output, settings, watched(bar))
    log.info("Wrote %s of %s to %s.", counted(written, "record"), counted(each, "pulse"), output)
