"""A key store as text."""

from collections.abc import Iterable

from qkdpost.amplify import KeyEntry, KeyTotals
from qkdpost.output.epsilons import EpsilonTotal
from qkdpost.output.terminal import say
from qkdpost.output.text import counted

_ROW = "{:>6}  {:<12}  {:>13}  {:>12}  {:>13}  {}"


def print_entries(entries: Iterable[KeyEntry]) -> None:
    """A row for each block, and after them a blank line."""
    shown = False
    for entry in entries:
        if not shown:
            print(_ROW.format("block", "id", "sifted bits", "leaked bits", "key bits", "status"))
        shown = True
        counts = (f"{count:,}" for count in (entry.sifted_bits, entry.leaked_bits, entry.bits))
        print(_ROW.format(entry.block, entry.id[:12], *counts, entry.status))
        if entry.reason:
            say(entry.reason, indent=8)
    if shown:
        print()


def standing(totals: KeyTotals) -> str:
    """Such as "3 blocks ready (450,000 bits), 1 failed"."""
    parts: list[str] = []
    for status in ("ready", "exported", "taken", "pending", "failed", "withdrawn", "no_key"):
        if count := totals.blocks.get(status):
            number = f"{count:,}" if parts else counted(count, "block")
            bits = f" ({totals.bits[status]:,} bits)" if totals.bits.get(status) else ""
            parts.append(f"{number} {'without key' if status == 'no_key' else status}{bits}")
    return ", ".join(parts) or "no blocks yet"


def epsilons(totals: KeyTotals) -> str:
    return str(EpsilonTotal(sum(totals.blocks.values()), totals.eps_sec, totals.eps_cor))


def print_totals(totals: KeyTotals) -> None:
    say(f"In the store: {standing(totals)}.")
    if totals.key_bits:
        discarded = f", of which {totals.discarded_bits:,} were discarded" if totals.discarded_bits else ""
        say(
            f"Key made: {totals.key_bits:,} bits, from {totals.sifted_bits:,} sifted bits with {totals.leaked_bits:,} "
            f"leaked{discarded}."
        )
    if totals.estimated_blocks:
        say(f"The leakage of {counted(totals.estimated_blocks, 'block')} is only an estimate.")
    if totals.blocks:
        say(epsilons(totals))
