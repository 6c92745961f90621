"""The settings: a module for each section of the TOML file, and loading them."""

from qkdpost.config.block import Block
from qkdpost.config.loading import Config, ConfigLike, PartialConfig
from qkdpost.config.protocol import BASES, Basis, Protocol
from qkdpost.config.receiver import Receiver
from qkdpost.config.security import Security

__all__ = ["BASES", "Basis", "Block", "Config", "ConfigLike", "PartialConfig", "Protocol", "Receiver", "Security"]
