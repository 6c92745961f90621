"""A whole config for a table that has been surveyed, as text."""

import re
import tomllib
from collections.abc import Collection

from qkdpost.config import BASES, Basis
from qkdpost.inspection.codes import CLEARLY_MORE
from qkdpost.inspection.survey import Survey
from qkdpost.support.errors import ConfigError
from qkdpost.support.text import as_toml
from qkdpost.support.validation import BLANK

_HEADING = re.compile(r"""\s*(#\s*)?\[\s*["']?([a-z_]+)["']?\s*(\.[^\]]*)?\]\s*(#.*)?""")


def sections_of(text: str, wanted: Collection[str], *, keep: bool) -> str:
    """A config's text with only some of its sections, or with `keep` false, without them. Comments stay."""
    lines, name, commented_name = [], "", ""
    for line in text.splitlines():
        if heading := _HEADING.fullmatch(line):
            name, commented_name = (name, heading[2]) if heading[1] else (heading[2], heading[2])
        if ((commented_name if line.lstrip().startswith("#") else name) in wanted) == keep:
            lines.append(line)
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip("\n")


def key_basis_of(found: Survey) -> tuple[Basis | None, str]:
    """The basis that seems to make the key, and why."""
    if found.proposal and found.proposal.names_the_key:
        return BASES[0], "the counts that the file calls key"
    if found.proposal and (basis := found.proposal.one_state):
        return BASES[basis == BASES[0]], f"guess: {basis} has only one state"
    x, z = found.trial.totals[:, 0].sum(axis=1) if found.trial else (0, 0)
    if max(x, z) > CLEARLY_MORE * min(x, z):
        return BASES[int(z > x)], f"guess: it has {max(x, z) / (x + z):.0%} of the detections"
    return None, 'FILL IN: "X" or "Z", the basis whose bits become key'


def protocol_section(found: Survey, *, hints: str = "") -> str:
    """What the table states of its source, with a blank for all else."""
    (intensities, probabilities), (basis, why) = found.stated, key_basis_of(found)
    size = found.trial.totals.shape[2] if found.trial else 3
    stated = "as the file states them"
    if intensities:
        of_intensities = f"{stated}: the key is only as secure as they are right"
    else:
        of_intensities = f"FILL IN: {size} mean photon numbers in [ ], in the order of the counts"
    of_probabilities = stated if probabilities else "FILL IN: how often each is sent"
    return f"""[protocol]
intensities = {as_toml(intensities or BLANK)}  # {of_intensities}
probabilities = {as_toml(probabilities or BLANK)}  # {of_probabilities}
key_basis = {as_toml(basis or BLANK)}  # {why}""" + (f"\n{hints}" if hints else "")


def config_text(found: Survey, base: str, template: str) -> str:
    """The text of `base` with the survey's [input] in the place of its own, and a [protocol] if it has none.

    The comments of `template` show the optional keys of a new [protocol], and a [receiver] for a base without one.
    """
    settings = tomllib.loads(base)
    hints = sections_of(template, ["protocol"], keep=True).partition("\n\n")[2].partition("\n\n# [")[0]
    protocol = "" if "protocol" in settings else protocol_section(found, hints=f"\n{hints}")
    has_receiver = "receiver" in settings or sections_of(base, ["receiver"], keep=True)
    receiver = "" if has_receiver else sections_of(template, ["receiver"], keep=True)
    parts = [protocol, sections_of(base, ["input"], keep=False), receiver, found.section()]
    text = "\n\n".join(filter(None, parts)) + "\n"
    try:
        written = tomllib.loads(text)
    except ValueError:
        written = {"unreadable": True}
    if any(written.get(name) != settings.get(name) for name in {*settings, *written} - {"input", "protocol"}):
        raise ConfigError("the given config must have each of its sections under a heading such as [input]")
    return text
