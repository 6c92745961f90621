"""qkdpost inspect"""

from pathlib import Path
from typing import Annotated

import typer

from qkdpost.cli.options import argument, config_option, flag, option


def inspect(
    file: Annotated[Path | None, argument("[FILE]", "A file of counts in any format, or a folder of them.")] = None,
    config: Annotated[Path | None, config_option("Take the intensities and key basis from this config.")] = None,
    listen: Annotated[bool, flag("--listen", "Look at the config's [stream] socket, in place of a file.")] = False,
    seconds: Annotated[float, option("S", "How long --listen waits for messages.", min=0)] = 10,
) -> None:
    """List what a file or a socket holds, and propose the [input] that says what its names mean."""
    from qkdpost.cli.findings import show_survey
    from qkdpost.config import PartialConfig
    from qkdpost.inspection.survey import survey

    if listen == (file is not None):
        raise typer.BadParameter("give either a FILE or --listen.")
    if file is not None:
        settings = PartialConfig.load(config) if config else PartialConfig()
        found = survey(file, settings.protocol, settings.input.ignore)
        show_survey(str(file), found, has_receiver=settings.receiver is not None)
    elif config is None:
        raise typer.BadParameter("--listen needs --config, whose [stream] names the socket.")
    else:
        from qkdpost.cli.listen import listen as show_arrivals

        show_arrivals(config, seconds)
