"""From batches of records to results: count each record once, close blocks, and have the core judge them."""

from typing import Any

from qkdpost.support.lazy import load

_HOMES = {
    "FileRun": "runs.files",
    "Processor": "runs.processor",
    "process_file": "runs.files",
    "secure_length": "pipeline.one_block",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)
