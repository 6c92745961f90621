"""qkdpost init"""

import logging
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)

TEMPLATE = Path(__file__).with_name("link.toml")


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it, or - to print it.")] = Path(
        "link.toml"
    ),
) -> None:
    """Write a commented config to edit."""
    if path == Path("-"):
        print(TEMPLATE.read_text("utf-8"), end="")
        return
    write_template(path)
    log.info("Wrote %s. Put your source's values under [protocol], then: qkdpost process FILE --config %s", path, path)


def write_template(path: Path) -> None:
    from qkdpost.support.atomic import atomic_path

    with atomic_path(path, replace=False) as draft:
        draft.write_bytes(TEMPLATE.read_bytes())
