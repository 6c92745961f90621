"""qkdpost keys"""

import json
import logging
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from qkdpost.cli.options import AcceptEstimate, AcceptLow, Json, config_option, flag, option, output_option
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

keys = typer.Typer(
    help="Turn each block's corrected bits into the same key on both sides, exactly once.\n\n"
    "The sender runs `make`, the receiver `match`, and the sender `make` again. Between those, carry the folder of "
    "tickets over your authenticated channel.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_RAW = "The whole run's corrected bits, or a folder with a file for each block. {basis} stands for X or Z."
Raw = Annotated[Path, option("RAW", _RAW, "--raw")]
Store = Annotated[Path, option("DIR", "This party's key store: a private folder.", "--store")]
Tickets = Annotated[Path, option("DIR", "The public folder that is carried both ways.", "--tickets")]
Follow = Annotated[bool, flag("--follow", "Wait for more blocks, bits, tickets and receipts, until Ctrl-C.")]
JsonEvents = Annotated[bool, flag("--json", "Print each event as a JSON object.")]


@keys.command()
def make(
    result: Annotated[Path, option("FILE", "A result file, or a journal.")],
    raw: Raw,
    store: Store,
    tickets: Tickets,
    leakage: Annotated[Path | None, option("CSV", "A row for each block: block, leaked_bits, discarded.")] = None,
    accept_estimate: AcceptEstimate = False,
    accept_low_leakage: AcceptLow = False,
    follow: Follow = False,
    as_json: JsonEvents = False,
) -> None:
    """The sender: write tickets for new blocks, and read receipts."""
    from qkdpost.amplify import KeyMaker
    from qkdpost.cli.key_runs import KeyRun

    run = KeyRun(result, follow=follow, as_json=as_json)
    with KeyMaker(
        raw=raw,
        store=store,
        tickets=tickets,
        leakage=leakage,
        accept_estimate=accept_estimate,
        accept_low_leakage=accept_low_leakage,
        follow=follow,
        on_progress=run.hashing,
    ) as maker:
        raise typer.Exit(run.drive(maker))


@keys.command()
def match(
    tickets: Tickets,
    raw: Raw,
    store: Store,
    config: Annotated[Path | None, config_option("Refuse tickets with other settings.")] = None,
    result: Annotated[Path | None, option("FILE", "Your own results or journal: refuse other counts.")] = None,
    leakage: Annotated[Path | None, option("CSV", "Your own figures: refuse tickets that charge less.")] = None,
    accept_low_leakage: AcceptLow = False,
    follow: Follow = False,
    as_json: JsonEvents = False,
) -> None:
    """The receiver: check tickets, make keys, and write receipts."""
    from qkdpost.amplify import KeyMatcher
    from qkdpost.cli.key_runs import KeyRun

    run = KeyRun(result, follow=follow, as_json=as_json)
    with KeyMatcher(
        raw=raw,
        store=store,
        tickets=tickets,
        config=config,
        own_results=result is not None,
        leakage=leakage,
        accept_low_leakage=accept_low_leakage,
        follow=follow,
        on_progress=run.hashing,
    ) as matcher:
        raise typer.Exit(run.drive(matcher))


@keys.command("list")
def list_keys(
    store: Store, as_json: Json = False, totals: Annotated[bool, flag("--totals", "Print only the totals.")] = False
) -> None:
    """Show each block, and total the key, the leakage and the failure probabilities."""
    from qkdpost.amplify import KeyStore
    from qkdpost.cli.key_tables import print_entries, print_totals

    with KeyStore(store) as opened:
        if as_json:
            for item in [opened.totals()] if totals else opened.entries():
                print(json.dumps(asdict(item), default=str))
            return
        if not totals:
            print_entries(opened.entries())
        print_totals(opened.totals())


_LIST = "such as 0-4,6. Where several runs have a number, add the start of the id, as in 1@ca5f377b."


@keys.command()
def export(
    store: Store,
    output: Annotated[Path, output_option("A new private file, or - for standard output.")],
    form: Annotated[
        Literal["bytes", "hex"],
        option("bytes|hex", "The keys end to end, or lines of an identifier and 256 bits.", "--format"),
    ] = "bytes",
    blocks: Annotated[str | None, option("LIST", f"Only these blocks, {_LIST}")] = None,
) -> None:
    """Hand out the ready keys, once, and erase them from the store."""
    from qkdpost.amplify import KeyStore, export_keys
    from qkdpost.keystore.selection import list_of

    piped = str(output) == "-"
    if piped and sys.stdout.isatty():
        raise InputError("Keys are not shown on a terminal. Pipe them to their user, or give --output a file.")
    written = export_keys(store, sys.stdout.buffer if piped else output, format=form, blocks=blocks)
    if not written:
        log.info("No key is ready%s, so nothing was written.", " among those blocks" if blocks else "")
        return
    with KeyStore(store) as opened:
        bits, listed = sum(entry.bits for entry in written), list_of(written, opened.entries())
    named = f"block{'s' * (len(written) > 1)} {listed.replace(',', ', ')}"
    amount = f"{bits // 256:,} keys of 256 bits" if form == "hex" else f"{bits // 8:,} bytes"
    log.info("Exported %s from %s to %s.", amount, named, "standard output" if piped else output)
    if form == "bytes":
        log.info("The other side gets the same bytes with --blocks %s.", listed)


@keys.command()
def withdraw(store: Store, blocks: Annotated[str, option("LIST", f"The blocks, {_LIST}")]) -> None:
    """Erase some blocks' keys for good, so that they are never handed out."""
    from qkdpost.amplify import withdraw_keys
    from qkdpost.cli.key_tables import print_entries
    from qkdpost.keystore.entries import named_blocks

    entries = withdraw_keys(store, blocks)
    print_entries(entries)
    if not entries:
        raise InputError(f"{store}: has none of those blocks.")
    if gone := [entry.block for entry in entries if entry.status in ("exported", "taken")]:
        raise InputError(f"The key of {named_blocks(gone)} has already left the store. Erase it where it went.")
