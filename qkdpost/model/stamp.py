"""How a file or a message that qkdpost wrote describes itself."""

import json
from typing import Any, Literal

from qkdpost.config import Config
from qkdpost.support.errors import InputError, shown
from qkdpost.support.validation import plain

KIND, FORMAT, CONFIG = "qkdpost_kind", "qkdpost_format", "qkdpost_config"
"""The root attributes of an HDF5 file."""
FILE_FORMAT = 1
CONVERTED_FORMAT = 2
"""That of the HDF5 files which `convert` writes."""
STAMP_KEY = "qkdpost"
"""The key under which the first record of JSON Lines has its format and config."""
RESULTS = "it holds results, not counts. `qkdpost report` shows them."


def stamp(kind: Literal["run", "results"], config: Config) -> dict[str, str | int]:
    """The attributes of a file of records ("run") or of results."""
    return {KIND: kind, FORMAT: FILE_FORMAT, CONFIG: json.dumps(config.portable())}


def refuse_results(line: dict[str, Any]) -> None:
    if {"secure_length", "sifted_length"} <= line.keys():
        raise InputError(RESULTS)


def check_format(version: Any, latest: int = FILE_FORMAT) -> None:
    version = plain(version)
    if type(version) not in (int, float) or version not in range(1, latest + 1):  # MATLAB saves 1 as 1.0
        raise InputError(
            f"it is in format {shown(version)}, but this qkdpost reads up to format {latest}. Upgrade qkdpost."
        )
