"""Two machines that make the same secret key: the protocol, its transport and its authentication."""

from qkdpost.link.running import run_link
from qkdpost.link.secret import new_secret

__all__ = ["new_secret", "run_link"]
