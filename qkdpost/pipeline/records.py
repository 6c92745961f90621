"""A file's records as plain data, named and numbered for a service."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qkdpost.config import Config
from qkdpost.model.batch import Events, Invalid
from qkdpost.pipeline.events import summed
from qkdpost.pipeline.reading import read
from qkdpost.support.errors import InputError


def file_records(path: Path, config: Config, source: str | None = None) -> Iterator[list[dict[str, Any]]]:
    """The records in groups as they are read, each with a seq. `source` replaces the file's own.

    Records with neither are named after the file's first counts, so that sending the file again, even renamed or
    grown, counts nothing twice. Single detections are cut where blocks would end if the service's were empty.
    """
    unnamed: str | None = None
    positions: Counter[str | None] = Counter()
    sifted = 0
    for item in read(path, config):
        if isinstance(item, Invalid):
            raise InputError(item.message)
        batch = item
        if isinstance(batch, Events):
            batch = summed(batch, config, sifted % config.block.threshold)
            sifted += int(batch.counters[config.protocol.key_basis].detections.sum())
        records = list(batch.records())
        for record in records:
            if unnamed is None:
                counts = json.dumps([record[basis][name] for basis in "XZ" for name in ("detections", "errors")])
                unnamed = f"file-{hashlib.sha256(counts.encode()).hexdigest()[:16]}"
            # A seq without a source stays so: the service may already have that record from elsewhere.
            name = record["source"] = source or record.get("source", None if "seq" in record else unnamed)
            record.setdefault("seq", positions[name])
            positions[name] += 1
        yield records
