"""Finite-key secure lengths and privacy amplification for decoy-state BB84.

Names load on first use, so importing the package brings in neither h5py, zmq nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from qkdpost.amplify import toeplitz_hash as toeplitz_hash
    from qkdpost.config import Config as Config
    from qkdpost.model import Record as Record
    from qkdpost.model import Result as Result
    from qkdpost.model.results import Results as Results
    from qkdpost.pipeline import Processor as Processor
    from qkdpost.pipeline import process_file as process_file
    from qkdpost.pipeline import secure_length as secure_length
    from qkdpost.planning import plan as plan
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
    "Processor": "pipeline",
    "QkdpostError": "model",
    "Record": "model",
    "Result": "model",
    "Results": "model.results",
    "ResultReader": "stream",
    "Sender": "stream",
    "StreamError": "model",
    "plan": "planning",
    "process_file": "pipeline",
    "read_results": "saved",
    "secure_length": "pipeline",
    "toeplitz_hash": "amplify",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qkdpost' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"qkdpost.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
