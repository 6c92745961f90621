"""The documents that qkdpost reads and writes, and its errors."""

from qkdpost.config import Block, Config, PartialConfig
from qkdpost.config.protocol import BASES, Basis, Protocol
from qkdpost.config.security import Security
from qkdpost.model.record import Counts, Record
from qkdpost.model.result import Result, Settings
from qkdpost.support.errors import ConfigError, InputError, QkdpostError, StreamError

__all__ = [
    "BASES",
    "Basis",
    "Block",
    "Config",
    "ConfigError",
    "Counts",
    "InputError",
    "PartialConfig",
    "Protocol",
    "QkdpostError",
    "Record",
    "Result",
    "Security",
    "Settings",
    "StreamError",
]
