"""Running files through a Processor."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import Any, cast

from qkdpost.config import Block, Config, ConfigLike
from qkdpost.config.loading import OF_A_LENGTH, differences
from qkdpost.core.reasons import Finding
from qkdpost.explain.records import sentence
from qkdpost.intake import Memory
from qkdpost.intake.guards.stated_settings import refuse_other_notes
from qkdpost.model import Result
from qkdpost.model.batch import Batch, Invalid, Item
from qkdpost.model.results import Results
from qkdpost.pipeline.closing import ends_with_input
from qkdpost.readers import embedded_config
from qkdpost.readers.folders import data_files, noted_beside, partition_keys
from qkdpost.readers.mappings import table_of
from qkdpost.readers.open_file import naming
from qkdpost.runs.feeding import feed
from qkdpost.runs.file_order import first_out_of_order
from qkdpost.runs.processor import Processor
from qkdpost.runs.reading import read, read_in_memory
from qkdpost.runs.rising_seq import seq_only_rises
from qkdpost.support.errors import ConfigError, InputError
from qkdpost.support.logs import quietly

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]
OnProgress = Callable[[Path, float | None], None]
_MOST_SKIPS_LOGGED = 10


def process_file(
    path: PathLike | Sequence[PathLike] | Any,
    config: ConfigLike | None = None,
    *,
    flush: bool = False,
    skip_invalid: bool = False,
    whole_run: bool = False,
) -> Results:
    """Compute the secure lengths of a recorded run.

    Args:
        path: A file, a folder, a list of files in order, a DataFrame or a mapping of arrays.
        config: A Config, a TOML file's path or a dict of sections. A file that qkdpost wrote needs none.
        flush: Make a last, shorter block of the records left after the last full one.
        skip_invalid: Leave out invalid records. The results say so.
        whole_run: Take it all as one block, whatever [block] says.

    Returns:
        The Results, one for each block. Their `remainder` tells of any records left over.

    Raises:
        InputError: A file is unreadable, a record is invalid, or the records would count some detections twice,
            as copies, undeclared running totals and sliding windows do. The message names the place.
        ConfigError: The config is invalid or missing.

    Example:
        >>> import json, pathlib, qkdpost
        >>> link = {"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3]}}
        >>> counts = {"detections": [700_000, 61_000], "errors": [7_000, 640]}
        >>> _ = pathlib.Path("run.jsonl").write_text(json.dumps({"X": counts, "Z": counts}))
        >>> [result.status for result in qkdpost.process_file("run.jsonl", link, whole_run=True)]
        ['key']
    """
    one = isinstance(path, str | os.PathLike) or hasattr(path, "items") or not isinstance(path, Iterable)
    paths = [path] if one else list(cast(Iterable[Any], path))
    run = FileRun(paths, config, skip_invalid=skip_invalid, whole_run=whole_run)
    results = [*run.results(), *(run.processor.flush() if flush else ())]
    progress, remainder = run.processor.progress, None
    if progress.records:
        lead = "Left after the last block:" if results else "No block closed: the input reached"
        remainder = f"{lead} {progress.amount} {progress.unit}. Pass flush=True to evaluate that as a shorter block."
    if not results:
        log.warning("%s", remainder := remainder or "The input holds no records.")
    return Results(results, remainder)


def config_for(paths: Sequence[Path], given: ConfigLike | None) -> Config:
    """The config that was given, or else the one that the files carry."""
    carried = [(file, embedded_config(file)) for path in paths for file in data_files(path)]
    if given is not None:
        config = Config.of(given)
        for path, own in carried:
            if own and own.protocol != config.protocol:
                log.warning("%s was written with another [protocol] than the config's, which is the one used.", path)
            if own and own.receiver and own.receiver != config.receiver:
                log.warning("%s was written with another [receiver] than the config's, which is the one used.", path)
        return config
    if not carried:
        raise ConfigError("data in memory carries no settings, so give a config")
    configs: list[Config] = []
    for path, own in carried:
        if own is None:
            raise ConfigError(f"{path} carries no settings, so give --config. `qkdpost init` writes one to edit.")
        configs.append(own)
        if any(differences(own, configs[0], (*OF_A_LENGTH, "block"))):
            raise ConfigError(f"{path} carries other settings than {paths[0]}. Process them apart, or give --config.")
    return configs[0]


def _lacks_leakage(item: Item, config: Config) -> bool:
    if not isinstance(item, Batch):
        return not isinstance(item, Invalid)
    return any(figures is None or figures[1].any() for figures in map(item.leakage_of, config.protocol.key_bases))


class FileRun:
    """Files taken in order as one run. A folder stands for its files, and one table in memory may stand for all."""

    def __init__(
        self,
        paths: Sequence[Any],
        config: ConfigLike | None = None,
        *,
        skip_invalid: bool = False,
        whole_run: bool = False,
    ) -> None:
        if not len(paths):
            raise InputError("no file was given")
        self._table = table_of(paths[0]) if len(paths) == 1 and hasattr(paths[0], "items") else None
        if not (self._table or all(isinstance(path, str | os.PathLike) for path in paths)):
            raise InputError(
                "give the paths of files, or one DataFrame or mapping of arrays. pandas.concat joins several."
            )
        self.paths = [] if self._table else [file for path in paths for file in data_files(Path(path))]
        self.config = config_for(self.paths, config)
        if any(map(partition_keys, self.paths)):
            with quietly():  # the files that are left out have been named
                self.paths = [part for path in paths for part in data_files(Path(path), self.config.input.read_names)]
        if whole_run:
            self.config = self.config.model_copy(update={"block": Block(whole_run=True)})
        self.processor = Processor(self.config)
        self.on_skipped: Callable[[int], None] = lambda count: None
        self.skipped = 0
        self.out_of_order_from: int | None = None
        """How many records had counted when a file came that another should precede."""
        self._skip_invalid = skip_invalid
        self._skips_logged = 0
        self._refuse_repeated_files()
        self._notes = {} if self._table else {folder: noted_beside(folder) for folder in map(Path, paths)}
        self._refuse_other_notes(measured=True)

    def _refuse_other_notes(self, *, measured: bool) -> None:
        """What a folder notes of the efficiency matters only once some leakage is not `measured`."""
        for folder, notes in self._notes.items():
            with naming(folder):
                refuse_other_notes(notes, self.config, measured=measured)

    def results(self, *, follow: Event | None = None, on_progress: OnProgress | None = None) -> Iterator[Result]:
        """Each block's result as it closes. With `follow`, wait for more of the last file until that is set."""
        memory, misplaced = Memory(), first_out_of_order(self.paths, self.config)
        self.processor.ledger.forgetful = follow is None and seq_only_rises(self.paths, self.config)
        for number, path in enumerate(self.paths or [Path("data")], 1):
            if misplaced and misplaced[0] == number - 1:
                log.warning("%s. From there on, sifted_offset does not locate the raw bits.", misplaced[1])
                self.processor.block.offset_exact, self.out_of_order_from = False, self.processor.counted
            self.processor.ledger.begin_file()
            if self._table:
                items = read_in_memory(self._table, self.config, memory)
            else:
                items = read(path, self.config, follow=follow if number == len(self.paths) else None, memory=memory)
            with closing(items):  # or an error that is kept, as in a notebook, would keep the file open
                yield from self._results_of(items, path, on_progress)
        self.processor.end_doubts()
        self._refuse_fault(path)
        if ends_with_input(self.processor.block.tally, self.config):
            self.processor.close_block()
        yield from self.processor.release()

    def _results_of(self, items: Iterator[Item], path: Path, on_progress: OnProgress | None) -> Iterator[Result]:
        for item in items:
            if any(self._notes.values()) and _lacks_leakage(item, self.config):
                self._refuse_other_notes(measured=False)
                self._notes = {}
            for results in feed(self.processor, item, self._reject):
                self._refuse_fault(path)
                yield from results
            if on_progress and not isinstance(item, Invalid):
                on_progress(path, item.progress)

    def _refuse_fault(self, path: Path) -> None:
        """A live link loses a block's key and goes on. A file can be mended, so it gives no result from there on."""
        if self.processor.fault:
            reason, place = self.processor.fault
            complaint = sentence(Finding(reason), self.config.protocol)
            raise InputError(f"{place or f'{path}: '}{complaint[0].lower()}{complaint[1:]}")

    def _reject(self, invalid: Invalid) -> None:
        if not (self._skip_invalid or invalid.left_out):
            raise InputError(invalid.message)
        self.skipped += invalid.count
        self.processor.skip(invalid.count)
        self.on_skipped(invalid.count)
        self._skips_logged += 1
        if self._skips_logged <= _MOST_SKIPS_LOGGED:
            more = " Later ones are only counted." if self._skips_logged == _MOST_SKIPS_LOGGED else ""
            log.warning("Skipped %s%s", invalid.message, more)

    def _refuse_repeated_files(self) -> None:
        """Rule 2 finds a copy of a file. The very same one is a slip, even where its records are too faint for that."""
        seen = set()
        for path in self.paths:
            identity = ((status := path.stat()).st_dev, status.st_ino) if path.is_file() or path.is_dir() else path
            if identity in seen:
                raise InputError(f"{path}: the same file is given twice, which would count its records twice.")
            seen.add(identity)
