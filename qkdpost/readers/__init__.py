"""Containers: a file's bytes to a table of named columns. Nothing here knows what the columns mean."""

from qkdpost.readers.carried import embedded_config
from qkdpost.support.lazy import on_first_use

# `read` and `Memory` belong to higher layers, and are public under this package's name.
__getattr__, _LATER = on_first_use(__name__, {"intake": ["Memory"], "runs.reading": ["read"]})
__all__ = ["embedded_config", *_LATER]
