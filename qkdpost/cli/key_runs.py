"""Running `keys make` or `keys match`, once or until it is stopped, and showing what happens."""

import json
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from threading import Event

from qkdpost.amplify import KeyEvent, KeyMaker, KeyMatcher
from qkdpost.cli.key_tables import epsilons, standing
from qkdpost.cli.signals import stop_on_signal
from qkdpost.keystore.entries import named_blocks
from qkdpost.keystore.exchange import Signature, signature
from qkdpost.model import Result
from qkdpost.output.progress_bar import ProgressBar
from qkdpost.output.terminal import say
from qkdpost.saved import saved_results
from qkdpost.saved.journal import is_journal
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

POLL_SECONDS = 0.2
TURN_SECONDS = 2.0
"""While catching up with a journal, look for receipts this often."""


class KeyRun:
    """One command's run. `results` is the file or journal that feeds it, if there is one."""

    def __init__(self, results: Path | None, *, follow: bool, as_json: bool) -> None:
        self._path, self._follow, self._json = results, follow, as_json
        self._after, self._complaint = -1, ""
        self._signature: Signature | None = None
        self._counts = Counter[str]()
        self._bar = ProgressBar()
        if results and not follow:
            next(saved_results(results), None)  # a wrong name is refused before a store is made for it

    def hashing(self, block: int, fraction: float) -> None:
        self._bar.update(f"{self._progress()} | hashing block {block}: {fraction:.0%}", None)

    def drive(self, party: KeyMaker | KeyMatcher) -> int:
        """Returns the exit status: 2 if something was refused or is waiting, or else 1 if a block failed."""
        with stop_on_signal() as stop, self._bar:
            if self._follow:
                log.info("Following. Ctrl-C stops, and nothing is lost.")
            while not stop.is_set():
                start, before = time.monotonic(), (self._counts.total(), self._after)
                self._show_all(party.step(self._new_results()), stop)
                if not self._follow:
                    break
                self._bar.update(f"{self._progress()} | waiting", None)
                if (self._counts.total(), self._after) == before:
                    # However large the folders, looking at them takes at most a fifth of the time.
                    stop.wait(max(POLL_SECONDS, 4 * (time.monotonic() - start)))
        self._show_all(party.outstanding(), Event())
        if not self._json:
            totals = party.store.totals()
            say(f"In {party.store.folder}: {standing(totals)}." + (f" {epsilons(totals)}" if totals.blocks else ""))
        if self._follow:
            return 0
        if self._counts["refused"] or self._counts["waiting"]:
            return 2
        return 1 if self._counts["failed"] or stop.is_set() else 0

    def _new_results(self) -> Iterator[Result]:
        """A journal is read on from its last block. A file is read again whole when it changes."""
        if self._path is None:
            return
        try:
            if self._follow and not self._path.exists():
                raise InputError(f"{self._path}: there are no results here yet.")
            in_turns, end = self._follow, time.monotonic() + TURN_SECONDS
            if not is_journal(self._path):
                current = signature(self._path.stat())
                if current == self._signature:
                    return
                self._signature, self._after, in_turns = current, -1, False
            for result in saved_results(self._path, self._after):
                self._after = result.block
                yield result
                if in_turns and time.monotonic() > end:
                    return
        except (InputError, FileNotFoundError) as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                self._show(KeyEvent("waiting" if self._follow else "refused", None, str(error)))

    def _show_all(self, events: Iterable[KeyEvent], stop: Event) -> None:
        """Of many blocks that are held up by the same thing, only the first gets a line of its own."""
        alike: dict[str, list[KeyEvent]] = {}
        for event in events:
            group = [event]
            if event.kind in ("waiting", "refused") and event.block is not None and not self._json:
                group = alike.setdefault("".join(filter(str.isalpha, event.message)), [])
                group.append(event)
            if len(group) == 1:
                self._show(event)
            if stop.is_set():
                break
        for first, *rest in alike.values():
            if rest:
                blocks = named_blocks(event.block or 0 for event in rest)
                self._show(KeyEvent(first.kind, None, f"What holds up block {first.block} also holds up {blocks}."))

    def _show(self, event: KeyEvent) -> None:
        self._counts[event.kind] += 1
        if self._json:
            print(json.dumps(asdict(event)), flush=True)
        elif event.kind in ("pending", "ready", "no_key"):
            say(event.message)
        elif event.kind == "note" or (event.kind == "waiting" and self._follow):
            log.warning("%s", event.message)
        else:
            log.error("%s", event.message)

    def _progress(self) -> str:
        labels = {"pending": "tickets written", "ready": "keys ready", "failed": "failed", "refused": "refused"}
        return (
            ", ".join(f"{label}: {self._counts[kind]:,}" for kind, label in labels.items() if self._counts[kind])
            or "no new key"
        )
