"""A file's records as plain data, named and numbered for a service."""

import hashlib
import json
import logging
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

from qkdpost.config import BASES, Config
from qkdpost.core.reasons import Finding, Reason
from qkdpost.explain.records import remark as warning_for
from qkdpost.explain.records import sentence
from qkdpost.intake.layouts.records import read_rows
from qkdpost.intake.messages.settings import renames_native_fields
from qkdpost.intake.tables import Memory, read_table, recognise_parts
from qkdpost.intake.totals.steps import as_totals
from qkdpost.model.batch import Batch, Events, Holds, Invalid, Item, Remark
from qkdpost.model.totals import start_from_zero
from qkdpost.pipeline.closing import ends_by_clock
from qkdpost.pipeline.events import summed
from qkdpost.readers.converted import is_converted, read_converted
from qkdpost.readers.folders import data_files
from qkdpost.readers.open_file import naming
from qkdpost.readers.opening import open_table
from qkdpost.runs.files import FileRun
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

Group = tuple[list[dict[str, Any]], Holds | None]
"""Records, and what they hold if the service is not to go by its [input]."""


def file_records(path: Path, config: Config, source: str | None = None) -> Iterator[Group]:
    """The records in groups as they are read. `source` replaces the file's own.

    Records with neither a source nor a seq are named after the file's first counts and numbered, so that sending the
    file again, even renamed or grown, counts nothing twice. Single detections are cut where blocks would end if the
    service's were empty. Running totals go as they are, so that the service can tell them from those it already has.
    """
    positions: Counter[str | None] = Counter()
    files = data_files(path, config.input.read_names)
    if all(file.is_file() or file.is_dir() for file in files):  # a service gives nothing back, so look first
        deque(FileRun(files, config, whole_run=True).results(), maxlen=0)
    for file in files:
        yield from _file_records(file, config, source, positions)


def _file_records(path: Path, config: Config, source: str | None, positions: Counter[str | None]) -> Iterator[Group]:
    settings = config.input
    with naming(path), ExitStack() as stack:
        if is_converted(path):
            batches = _sendable(read_converted(path, config.protocol, followed=False), str(path), config)
            yield from ((records, "intervals") for records in _numbered(batches, source, positions))
            return
        table = stack.enter_context(open_table(path, settings))
        parts = recognise_parts(table, config) if settings.cumulative and not table.stamped else []
        if parts and parts[0].layout != "events":
            totals = chain(*(as_totals(part.table, read_rows(part, config), config) for part in parts))
            yield from _totals(_sendable(totals, table.name, config), source)
            return
        head = list(islice(items := read_table(table, config, Memory()), 1))
        known = settings.cumulative or renames_native_fields(settings) or any(isinstance(item, Events) for item in head)
        holds: Holds | None = "intervals" if known else None
        for records in _numbered(_sendable(chain(head, items), table.name, config), source, positions):
            yield records, holds


def _sendable(items: Iterator[Item], name: str, config: Config) -> Iterator[Batch]:
    sifted, opened = 0, None
    for item in items:
        if isinstance(item, Invalid):
            raise InputError(item.message.removeprefix(f"{name}, "))
        batch = item
        if isinstance(batch, Events):
            batch = summed(batch, config, sifted % (config.block.threshold or 1), opened)
            if config.block.seconds and batch.time is not None:
                starts = ends_by_clock(batch.time, opened, config.block.seconds)
                opened = float(batch.time[max(starts, default=0)]) if starts or opened is None else opened
            sifted += sum(int(batch.counters[basis].detections.sum()) for basis in config.protocol.key_bases)
        if Remark.OUT_OF_ORDER in batch.remarks:
            log.warning("%s: %s", name, warning_for(Remark.OUT_OF_ORDER))
        if Remark.LEAKAGE_OF_ONE_INTENSITY in batch.remarks and not config.input.leakage_is_complete:
            raise InputError(sentence(Finding(Reason.LEAKAGE_OF_ONE_INTENSITY), config.protocol))
        for inexact in {Remark.ROUNDED_RATES, Remark.EXPECTED_COUNTS}.intersection(batch.remarks):
            raise InputError(f"a service takes only exact, measured counts. Use `process`. {warning_for(inexact)}")
        for unsaid in {Remark.REPEATED_PATTERN, Remark.UNPAID_HOLD_OFF}.intersection(batch.remarks):
            raise InputError(f"a service's results could not carry this warning. Use `process`. {warning_for(unsaid)}")
        yield batch


def _numbered(
    batches: Iterator[Batch], source: str | None, positions: Counter[str | None]
) -> Iterator[list[dict[str, Any]]]:
    unnamed: str | None = None
    for batch in batches:
        records = list(batch.records())
        for record in records:
            if unnamed is None:
                counts = json.dumps([record[basis][name] for basis in BASES for name in ("detections", "errors")])
                unnamed = f"file-{hashlib.sha256(counts.encode()).hexdigest()[:16]}"
            # A seq without a source stays so: the service may already have that record from elsewhere.
            name = record["source"] = source or record.get("source", None if "seq" in record else unnamed)
            record.setdefault("seq", positions[name])
            positions[name] += 1
        yield records


def _totals(batches: Iterator[Batch], source: str | None) -> Iterator[Group]:
    """The first row counts whole only if it plainly starts from zero. Otherwise another file may hold its past."""
    groups: Iterator[list[dict[str, Any]]]
    groups = ([record | {"source": source} if source else record for record in batch.records()] for batch in batches)
    records = next(groups, [])
    records += next(groups, []) if len(records) < 2 else []
    levels: dict[str | None, list[int]] = {}
    for record in records:
        levels.setdefault(record.get("source"), []).append(sum(sum(record[basis]["detections"]) for basis in BASES))
    from_zero = all(len(own) < 2 or start_from_zero(own[0], abs(own[1] - own[0])) for own in levels.values())
    if not from_zero:
        log.warning("The running totals do not start from zero. Without earlier ones, the first row counts nothing.")
    for group in chain([records], groups) if records else ():
        yield group, "totals from zero" if from_zero else "totals"
