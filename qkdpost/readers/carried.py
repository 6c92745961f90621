"""The config that a file written by qkdpost carries."""

import os
import re
from pathlib import Path

from qkdpost.config import Config
from qkdpost.model.stamp import STAMP_KEY, check_format, refuse_results
from qkdpost.readers.hdf5_state import load_hdf5, superblock
from qkdpost.readers.open_file import naming, open_file
from qkdpost.support.errors import InputError
from qkdpost.support.strict_json import load_json
from qkdpost.support.text import encoding_of


def embedded_config(path: Path) -> Config | None:
    """The config that a file written by qkdpost carries. It takes no lock, and no byte from a pipe.

    Args:
        path: The file.

    Returns:
        Its config, or None for a lab's own file or a pipe.

    Raises:
        InputError: The file cannot be read, holds results, or was written by a later version.

    Example:
        >>> from pathlib import Path
        >>> from qkdpost.readers import embedded_config
        >>> _ = Path("counts.csv").write_text("basis,intensity,detections,errors")
        >>> embedded_config(Path("counts.csv")) is None
        True
    """
    if str(path) == "-" or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
        return None
    with naming(path), open_file(path) as source:
        if not source.packed and superblock(path):
            load_hdf5()
            from qkdpost.readers.hdf5 import carried_config

            carried = carried_config(path)
        else:
            carried = _first_stamp(source.head.decode(encoding_of(source.head), "replace"))
    return None if carried is None else Config.parse(carried, f"the config in {path}")


def _first_stamp(head: str) -> object:
    line = re.split("[\r\n]", head.lstrip(), maxsplit=1)[0]
    if not line.startswith("{") or not (f'"{STAMP_KEY}"' in line or '"secure_length"' in line):
        return None
    try:
        record = load_json(line.encode())
    except InputError:  # reading it will say where
        return None
    refuse_results(record)
    if not isinstance(stamp := record.get(STAMP_KEY), dict):
        return None
    check_format(stamp.get("format"))
    return stamp.get("config")
