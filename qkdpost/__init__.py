"""Finite-key secure lengths and privacy amplification for decoy-state BB84.

Names load on first use, so importing the package brings in neither h5py, zmq nor matplotlib.
"""

from typing import TYPE_CHECKING, Any

from qkdpost.support.lazy import load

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
    from qkdpost.saved import read_results as read_results
    from qkdpost.stream import ResultReader as ResultReader
    from qkdpost.stream import Sender as Sender
    from qkdpost.support.errors import ConfigError as ConfigError
    from qkdpost.support.errors import InputError as InputError
    from qkdpost.support.errors import QkdpostError as QkdpostError
    from qkdpost.support.errors import StreamError as StreamError

_HOMES = {
    "Config": "model",
    "ConfigError": "model",
    "InputError": "model",
    "Processor": "runs.processor",
    "QkdpostError": "model",
    "Record": "model",
    "Result": "model",
    "Results": "model.results",
    "ResultReader": "stream",
    "Sender": "stream",
    "StreamError": "model",
    "plan": "planning",
    "process_file": "runs.files",
    "read_results": "saved",
    "secure_length": "pipeline",
    "toeplitz_hash": "amplify",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return load(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
