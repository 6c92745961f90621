"""[sifting.tags]: how to read a file of time tags."""

from qkdpost.support.validation import Section


class TagFormat(Section):
    """What a file of tags does not say about itself."""
