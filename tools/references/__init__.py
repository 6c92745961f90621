"""The pages of docs/ that are generated from the source. `python -m tools.references` writes them."""

from tools.references import commands, python

COMMAND = "python -m tools.references"
_NOTE = f"<!-- Generated from the source by `{COMMAND}`. Edit the source, not this page. -->"


def pages() -> dict[str, str]:
    """Each page's name and text."""
    parts = {"command-reference.md": commands.paragraphs_of_page(), "python-reference.md": python.paragraphs_of_page()}
    return {name: "\n\n".join([_NOTE, *paragraphs]) + "\n" for name, paragraphs in parts.items()}
