"""qkdpost init"""

import logging
import re
import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from qkdpost.cli.options import argument, config_option, option
from qkdpost.support.atomic import atomic_path

log = logging.getLogger(__name__)

TEMPLATE = Path(__file__).with_name("link.toml")


def init(
    path: Annotated[Path, argument("[FILE]", "Where to write it, or - to print it.")] = Path("link.toml"),
    data: Annotated[
        Path | None, option("DATA", "A file or folder of counts. The config gets the [input] that reads it.", "--from")
    ] = None,
    base: Annotated[Path | None, config_option("With --from: take all other settings from this.")] = None,
) -> None:
    """Write a config to edit. With --from, write one that reads your data."""
    if data is not None:
        _from_data(path, data, base)
    elif base is not None:
        raise typer.BadParameter("--config needs --from DATA.")
    elif path == Path("-"):
        print(TEMPLATE.read_text("utf-8"), end="")
    else:
        write_template(path)
        log.info("Wrote %s. Put your source's values in [protocol], then: qkdpost process FILE --config %s", path, path)


def _from_data(path: Path, data: Path, base: Path | None) -> None:
    from qkdpost.cli.findings import show_findings, show_toml
    from qkdpost.config import PartialConfig
    from qkdpost.inspection.config_text import config_text, protocol_section, sections_of
    from qkdpost.inspection.survey import survey
    from qkdpost.output.terminal import say
    from qkdpost.support.errors import InputError
    from qkdpost.support.text import encoding_of
    from qkdpost.support.validation import BLANK

    printing = path == Path("-")
    if not printing and path.exists():
        raise InputError(f"{path} already exists. Name a new file: qkdpost init NEW.toml --from {data} -c {path}")
    settings = PartialConfig.load(base) if base else PartialConfig()
    found = survey(data, settings.protocol, settings.input.ignore)
    if found.proposal is None:
        raise InputError(f"{data}: {found.notes[-1].removesuffix('.')}. `qkdpost inspect` lists what it holds.")
    if base:
        raw = base.read_bytes()
        rest = raw.decode(encoding_of(raw), "replace").rstrip("\x1a")
    elif found.trial is None and (carried := _carried_text(data)):
        rest = carried
    else:
        rest = sections_of(TEMPLATE.read_text("utf-8"), ["security", "block"], keep=True)
    text = config_text(found, "\n".join(rest.splitlines()), TEMPLATE.read_text("utf-8"))
    with redirect_stdout(sys.stderr if printing else sys.stdout):
        say(f"{data}: {found.container}")
        show_findings(found, has_receiver=settings.receiver is not None)
    if printing:
        show_toml(text)
        return
    with atomic_path(path, replace=False) as draft:
        draft.write_text(text, "utf-8")
    own_protocol = settings.protocol is None and found.trial is not None
    show_toml("\n\n".join([protocol_section(found)] * own_protocol + [found.section()]))
    sys.stdout.flush()
    if base and base.absolute().parent != path.absolute().parent and re.search(r"(?m)^\s*\[stream|loss_profile", rest):
        log.warning("A relative path in a config is taken from that config's folder, so check those in %s.", path)
    steps = ["Check each guess"] * ("# guess" in text)
    steps += [f'replace each "{BLANK}"'] * (f'= "{BLANK}"' in text)
    steps += ["make each choice marked CHOOSE"] * ("# CHOOSE" in text)
    command = f"qkdpost process {shlex.quote(str(data))} --config {shlex.quote(str(path))} --flush"
    first = ", and ".join(steps)
    log.info("Wrote %s. %s %s", path, f"{first[0].upper()}{first[1:]}. Then:" if steps else "Next:", command)


def _carried_text(data: Path) -> str | None:
    """The settings in a file that qkdpost wrote, as TOML."""
    from qkdpost.readers import embedded_config
    from qkdpost.readers.folders import data_files
    from qkdpost.support.text import as_toml

    if (config := embedded_config(data_files(data)[0])) is None:
        return None
    return "\n\n".join(
        "\n".join([f"[{name}]", *(f"{key} = {as_toml(value)}" for key, value in section.items())])
        for name, section in config.portable().items()
    )


def write_template(path: Path) -> None:
    with atomic_path(path, replace=False) as draft:
        draft.write_bytes(TEMPLATE.read_bytes())
