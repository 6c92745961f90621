"""From batches of records to results: count each record once, close blocks, and have the core judge them."""

from qkdpost.support.lazy import on_first_use

_HOMES = {
    "runs.files": ["FileRun", "process_file"],
    "runs.processor": ["Processor"],
    "pipeline.one_block": ["secure_length"],
}
__getattr__, __all__ = on_first_use(__name__, _HOMES)
