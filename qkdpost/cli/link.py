"""qkdpost link"""

import logging
from pathlib import Path
from typing import Annotated, Literal

import typer

from qkdpost.cli.options import Json, config_option, flag, option

log = logging.getLogger(__name__)


def link(
    role: Annotated[Literal["sender", "receiver"] | None, option("sender|receiver", "Which end this is.")] = None,
    config: Annotated[Path | None, config_option("The config, with [link]. Both ends have the same.")] = None,
    store: Annotated[Path | None, option("DIR", "This end's key store: a private folder.")] = None,
    pulses: Annotated[Path | None, option("FILE", "The sender's pattern: a byte for each pulse.")] = None,
    tags: Annotated[list[Path] | None, option("FILE", "The receiver's time tags, or a folder of them.")] = None,
    bases: Annotated[Path | None, option("FILE", "With two channels: the receiver's basis for each pulse.")] = None,
    sifted: Annotated[Path | None, option("FILE", "If the hardware sifts: a byte for each detection.")] = None,
    follow: Annotated[bool, flag("--follow", "Wait for more input, until Ctrl-C.")] = False,
    new_secret: Annotated[Path | None, option("FILE", "Only write a new secret, to carry to both ends.")] = None,
    as_json: Json = False,
) -> None:
    """Make the same secret key on two machines, from the sender's pulses and the receiver's time tags.

    Run it once at each end. It sifts, corrects the errors, hashes and authenticates each block, and puts the key in the
    store. It ends when the input does, and goes on where it was if it is run again.
    """
    from qkdpost import link as links
    from qkdpost.cli.key_tables import print_totals
    from qkdpost.cli.signals import stop_on_signal
    from qkdpost.output.terminal import ResultPrinter

    if new_secret:
        if role or store:
            raise typer.BadParameter("--new-secret stands alone.")
        links.new_secret(new_secret)
        log.info("Wrote %s. Carry a copy to the other end yourself, and keep both private.", new_secret)
        return
    if not (role and config and store):
        raise typer.BadParameter("give --role, --config and --store, or else --new-secret.")
    wanted, given = ("--pulses", pulses) if role == "sender" else ("--tags", tags)
    if bool(given) == bool(sifted) or (pulses if role == "receiver" else tags or bases):
        raise typer.BadParameter(f"the {role} takes {wanted}, or else --sifted.")
    printer = ResultPrinter(as_json=as_json)
    inputs = {"pulses": pulses, "bases": bases, "sifted": sifted}
    with stop_on_signal() as stop:
        totals = links.run_link(
            role, config, store=store, tags=tags or None, follow=follow, stop=stop, on_result=printer.show, **inputs
        )
    if not as_json:
        print(end="\n" * bool(printer.blocks))
        print_totals(totals)
