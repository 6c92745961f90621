"""The intensities that a file notes beside its counts, against the config's."""

import math

import numpy as np

from qkdpost.config import BASES, Config
from qkdpost.intake.layouts.names import Found
from qkdpost.model.table import INTENSITY_NOTES, Table, plain_name
from qkdpost.support.errors import InputError


def refuse_other_intensities(table: Table, found: Found, config: Config) -> None:
    """A wrong intensity lengthens the key unnoticed, so the file's own word on it must not go unheard."""
    protocol, ignored = config.protocol, {plain_name(name) for name in config.input.ignore}
    used = {column for columns in found.columns.values() for column in columns}
    for column in () if table.textual else table.columns:
        name, above = plain_name(column.path[-1]), column.path[:-1]
        if name not in INTENSITY_NOTES or name in ignored or column in used or column.problem:
            continue
        if found.scope[: len(above)] != above or math.prod(column.shape) != protocol.size:
            continue
        if (values := column.whole().ravel()).dtype.kind != "f":
            continue
        if not any(np.allclose(np.sort(values), sorted(protocol.intensities_of(b)), 0.005, 1e-5) for b in BASES):
            noted, configured = (", ".join(f"{v:g}" for v in vs) for vs in (values, protocol.intensities_of("X")))
            raise InputError(
                f"{column.name} gives the intensities {noted}, but [protocol] has {configured}. Correct the config, "
                f'or if it has the calibrated values set [input] ignore = ["{column.path[-1]}"].'
            )
