"""Whether a run is one large file whose seq only rises.

No record of such a run can be a repeat, so the ledger need not keep the fingerprints that would take much of its time.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from qkdpost.config import Config
from qkdpost.config.input import Input
from qkdpost.intake.layouts.cells import vector
from qkdpost.intake.layouts.names import Scopes
from qkdpost.model.batch import ABSENT
from qkdpost.readers.arrays import read_slabs, stored_rows
from qkdpost.readers.hdf5_state import superblock
from qkdpost.readers.opening import open_table
from qkdpost.support.errors import InputError
from qkdpost.support.logs import quietly

LEAST_BYTES = 2**26
"""For a smaller file, looking at it twice saves nothing."""


def seq_only_rises(paths: Sequence[Path], config: Config) -> bool:
    """Whether a run is one large HDF5 file with one table of records, whose seq rises from each to the next."""
    with suppress(InputError, OSError), quietly():
        if len(paths) != 1 or not paths[0].is_file() or paths[0].stat().st_size < LEAST_BYTES:
            return False
        if config.input.row_labels or not superblock(paths[0]):
            return False
        with open_table(paths[0], config.input) as table:
            found, *others = Scopes(table, Input() if table.stamped else config.input).choose()
            if others or found.layout == "long" or "seq" not in found.columns:
                return False
            pick, latest = vector("seq", found.columns["seq"][0]), ABSENT
            for slab in read_slabs([pick], 0, stored_rows(pick)):
                seq = slab.values[pick].ravel()
                if seq.dtype.kind not in "iuf" or not (latest < seq[0].item() and (seq[1:] > seq[:-1]).all()):
                    return False
                latest = seq[-1].item()
            return True
    return False
