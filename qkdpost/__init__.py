"""Finite-key secure lengths and privacy amplification for decoy-state BB84.

Names load on first use, so importing the package brings in neither h5py, zmq nor matplotlib.
"""

from typing import TYPE_CHECKING

from qkdpost.support.lazy import on_first_use

__version__ = "0.2.0"

if TYPE_CHECKING:
    from qkdpost.amplify import toeplitz_hash as toeplitz_hash
    from qkdpost.config import Config as Config
    from qkdpost.model import Record as Record
    from qkdpost.model import Result as Result
    from qkdpost.model.results import Results as Results
    from qkdpost.pipeline.one_block import secure_length as secure_length
    from qkdpost.planning import plan as plan
    from qkdpost.runs.files import process_file as process_file
    from qkdpost.runs.processor import Processor as Processor
    from qkdpost.runs.sifting import sift as sift
    from qkdpost.saved import read_results as read_results
    from qkdpost.sifting.blunders import SiftingError as SiftingError
    from qkdpost.sifting.summary import SiftSummary as SiftSummary
    from qkdpost.stream import ResultReader as ResultReader
    from qkdpost.stream import Sender as Sender
    from qkdpost.support.errors import ConfigError as ConfigError
    from qkdpost.support.errors import InputError as InputError
    from qkdpost.support.errors import QkdpostError as QkdpostError
    from qkdpost.support.errors import StreamError as StreamError

_HOMES = {
    "model": ["Config", "ConfigError", "InputError", "QkdpostError", "Record", "Result", "StreamError"],
    "model.results": ["Results"],
    "pipeline": ["Processor", "process_file", "secure_length"],
    "stream": ["ResultReader", "Sender"],
    "planning": ["plan"],
    "runs.sifting": ["sift"],
    "sifting.blunders": ["SiftingError"],
    "sifting.summary": ["SiftSummary"],
    "saved": ["read_results"],
    "amplify": ["toeplitz_hash"],
}
__getattr__, __all__ = on_first_use(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
