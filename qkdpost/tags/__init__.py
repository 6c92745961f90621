"""A receiver's time tags, from tables and taggers' own files to one sorted series in picoseconds."""

from qkdpost.tags.reading import read_tags

__all__ = ["read_tags"]
