"""Taking each block's result exactly once."""

import json
import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import islice
from pathlib import Path

from qkdpost.config import ConfigLike, PartialConfig
from qkdpost.model import Result
from qkdpost.saved.journal import PAGE_RESULTS, is_journal, stored_results
from qkdpost.stream.connection import PATIENCE, Address, Connection, KeyFile, endpoint_or_config
from qkdpost.support.errors import StreamError

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_SMALL_PAGE = 8
_MOST_PATIENCE = 320.0


class ResultReader(AbstractContextManager["ResultReader"]):
    """Gives a service's results in order and once each, whichever side restarts. Iterating over it waits for each.

    Store each result's `block` with the work done on it, and give that number as `after` when starting again.

    Args:
        target: The endpoint of a service's router socket, the path of its journal, or its config. A config stands for
            the socket if it is a router that binds, or else for the journal.
        after: Start after this block.
        secret_key: This client's CURVE certificate, if not the config's.
        server_key: The service's public certificate, if not the config's.

    Raises:
        ConfigError: The config, the endpoint or a certificate is invalid.

    Example:
        After the example of `Service`:

        >>> from qkdpost import ResultReader
        >>> with ResultReader("journal.db") as reader:
        ...     print(reader.read().block, reader.read(timeout=0))
        0 None
    """

    def __init__(
        self, target: ConfigLike, after: int = -1, *, secret_key: KeyFile = None, server_key: KeyFile = None
    ) -> None:
        if isinstance(target, str) and is_journal(Path(target)):
            target = Path(target)
        if not isinstance(target, Path) or target.suffix == ".toml":
            target = endpoint_or_config(target)
        if isinstance(target, PartialConfig) and not target.stream.takes_clients:
            target = target.stream.journal
        self.after = after
        """The block last returned."""
        self._origin = target if isinstance(target, Path) else Connection(Address.of(target, secret_key, server_key))
        self._page: deque[Result] = deque()
        self._latest_id: str | None = None
        self._asked: float | None = None
        self._patience = PATIENCE
        self._most: int | None = _SMALL_PAGE
        """How many results to ask for, or None for a service that takes no such number."""
        self._warned = False
        self._heard = time.monotonic()

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Result]:
        """Every result from here on, waiting for each."""
        while result := self.read():
            yield result

    def read(self, timeout: float | None = None) -> Result | None:
        """Wait for the next result. It outwaits a service that is down.

        Args:
            timeout: The most seconds to wait. None waits for ever.

        Returns:
            The Result, or None if there was none in time.

        Raises:
            StreamError: The service refused the request, or its journal is damaged or was replaced.
            InputError: The path given holds something else than a journal.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._page:
            page = self._fetch(self.after - 1 if self.after >= 0 else -1)
            if page is not None:
                self._take(page)
            if not self._page:
                if time.monotonic() >= deadline:
                    return None
                time.sleep(0 if page is None else _POLL_SECONDS)
        result = self._page.popleft()
        self.after, self._latest_id = result.block, result.id
        return result

    def close(self) -> None:
        """Disconnect."""
        if isinstance(self._origin, Connection):
            self._origin.close()

    def _take(self, page: list[Result]) -> None:
        """A page starts with the block last returned, which shows that it comes from the same journal."""
        if self.after >= 0:
            if self._latest_id and (not page or page[0].id != self._latest_id):
                raise StreamError(
                    f"the service no longer has block {self.after} as it was read, so it has another journal now. "
                    "Read the rest of the old one, then start again with after=-1."
                )
            if not page:
                self._warn(f"The service has no block {self.after} yet. If its journal is new, start from -1.")
            elif page[0].block == self.after:
                self._latest_id = page[0].id
        self._page.extend(result for result in page if result.block > self.after)

    def _fetch(self, after: int) -> list[Result] | None:
        """The next page, or None if it has not come yet."""
        origin = self._origin
        if isinstance(origin, Path):
            if origin.exists():
                return list(islice(stored_results(origin, after), PAGE_RESULTS))
            self._warn(f"Waiting for the journal {origin}, which does not exist yet.")
            time.sleep(_POLL_SECONDS)
            return None
        overdue = self._asked is not None and time.monotonic() - self._asked > self._patience
        if origin.broken or overdue:
            if time.monotonic() - self._heard > PATIENCE:
                self._warn(f"Still waiting: {origin.silence(self._patience)}")
            if not origin.broken:  # the line may be slow and not dead, so ask for less and allow more time
                self._most, self._patience = self._most and 2, min(2 * self._patience, _MOST_PATIENCE)
            origin.renew()
            self._asked = None
        if self._asked is None:
            self._asked = time.monotonic()
            origin.send(json.dumps({"results_after": after} | ({"most": self._most} if self._most else {})).encode())
        if (reply := origin.receive(_POLL_SECONDS)) is None:
            return None
        took, self._asked, self._heard = time.monotonic() - self._asked, None, time.monotonic()
        if reply.get("retry"):
            time.sleep(10 * _POLL_SECONDS)
            return None
        if self._most and "stands alone" in str(reply.get("error")):  # a service of the first release
            self._most = None
            return None
        if self._most and took < PATIENCE / 4 and len(reply.get("results") or ()) == self._most:
            self._most = min(2 * self._most, PAGE_RESULTS)
        self._patience = max(PATIENCE, 4 * took, self._patience / 2)
        if not isinstance(reply.get("results"), list):
            raise StreamError(f"the service did not give results: {reply.get('error')}")
        return [Result.parse(json.dumps(item), "the service's reply") for item in reply["results"]]

    def _warn(self, text: str) -> None:
        if not self._warned:
            log.warning("%s", text)
        self._warned = True
