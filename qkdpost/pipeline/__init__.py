"""The one path from records to results."""

from qkdpost.pipeline.files import FileRun, process_file
from qkdpost.pipeline.one_block import secure_length
from qkdpost.pipeline.processor import Processor

__all__ = ["FileRun", "Processor", "process_file", "secure_length"]
