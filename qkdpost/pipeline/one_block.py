"""One record as a whole block, with nothing to accumulate."""

from collections.abc import Mapping
from typing import Any

from qkdpost.config import BASES, Basis, Config, ConfigLike
from qkdpost.model import Record, Result
from qkdpost.model.batch import Batch
from qkdpost.model.record import refuse_unread_outcomes
from qkdpost.model.stated import refuse_worse_efficiency
from qkdpost.model.vocabulary import fields_of
from qkdpost.pipeline.block import OpenBlock, first_seq
from qkdpost.pipeline.builder import ResultBuilder
from qkdpost.pipeline.coverage import Coverage
from qkdpost.pipeline.doubts import refuse_for_key_basis
from qkdpost.pipeline.tally import Tally
from qkdpost.support.errors import ConfigError


def secure_length(record: Record | Mapping[str, Any], config: ConfigLike, basis: Basis | None = None) -> Result:
    """Judge one record's counts as a whole block, whatever [block] says.

    Args:
        record: A Record, or a dict of its fields.
        config: A Config, a TOML file's path or a dict of sections.
        basis: Under key_basis = "both", whose key is wanted: "X" or "Z".

    Returns:
        The Result. If there is no key, its `reason` says why.

    Raises:
        InputError: The record is invalid, or does not fit the config.
        ConfigError: The config is invalid, or `basis` does not fit it.

    Example:
        >>> from qkdpost import secure_length
        >>> link = {"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3]}}
        >>> counts = {"detections": [700_000, 61_000], "errors": [7_000, 640]}
        >>> result = secure_length({"X": counts, "Z": counts, "leaked_bits": 70_000}, link)
        >>> result.status, result.secure_length
        ('key', 285028)
    """
    config = Config.of(config)
    given = record if isinstance(record, Mapping) else {}
    heeded = {key: value for key, value in given.items() if not config.input.ignores(str(key))}
    if config.receiver:
        refuse_unread_outcomes(heeded)
    record, bases = Record.parse(record, config.protocol), config.protocol.key_bases
    if (key := basis or bases[0]) not in bases or (basis is None and len(bases) > 1):
        choices = " or ".join(f'basis="{name}"' for name in bases)
        raise ConfigError(f'key_basis is "{config.protocol.key_basis}", so give secure_length {choices}')
    if any(getattr(record, name).leaked_bits is not None for name in BASES):
        refuse_for_key_basis(Batch.of([record.model_dump(exclude_none=True)]), config.protocol)
    elif record.leaked_bits is None:
        fields = {name: value for name, value in fields_of(heeded) if not config.input.ignores(name)}
        refuse_worse_efficiency(fields, config.security.ec_efficiency)
    builder, tally = ResultBuilder.of(config, key), Tally.of_record(record, key)
    if objection := builder.judge.kappa_objection(sum(tally.detections[key])):
        raise ConfigError(objection)
    coverage = {record.source or "": Coverage([[record.seq or 0] * 2])}
    from_start = (record.seq or 0) <= first_seq(config, lossy=False)
    return builder.build(OpenBlock(tally, coverage=coverage, offset_exact=from_start), config)
