"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from qkdpost.output.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress


class ProgressBar(AbstractContextManager["ProgressBar"]):
    """Appears after `delay` seconds, only on a terminal, and leaves no trace."""

    def __init__(self, delay: float = 0.5) -> None:
        self._due = time.monotonic() + delay if sys.stderr.isatty() else float("inf")
        self._bar: Progress | None = None

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def update(self, description: str, fraction: float | None) -> None:
        """Show how far the work is, from 0 to 1, or with None the description alone."""
        if self._bar is None and time.monotonic() >= self._due:
            self._bar = _started_bar(known=fraction is not None)
        if self._bar:
            self._bar.update(self._bar.task_ids[0], description=printable(description), completed=fraction)

    def update_file(self, path: Path, fraction: float | None) -> None:
        self.update(path.name, fraction)


def _started_bar(known: bool) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        *((BarColumn(), TaskProgressColumn(), TimeRemainingColumn()) if known else ()),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # piped results must stay on standard output
    )
    bar.add_task("", total=1 if known else None)
    bar.start()
    return bar
