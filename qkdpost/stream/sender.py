"""Sending records so that each is counted exactly once."""

import json
import time
import uuid
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from itertools import islice
from typing import Any, NamedTuple

from qkdpost.config import ConfigLike
from qkdpost.config.stream import Stream
from qkdpost.model import Record
from qkdpost.model.batch import Holds
from qkdpost.model.stamp import FILE_FORMAT, STAMP_KEY
from qkdpost.stream.connection import PATIENCE, WORKING, Address, Connection, KeyFile, endpoint_or_config
from qkdpost.support.errors import ConfigError, InputError, RefusedError, StreamError

MAX_WINDOW = 10_000
ARRAY_RECORDS = 250


def as_payload(records: list[dict[str, Any]], holds: Holds | None, stream: Stream) -> bytes:
    """Records as JSON. Where the service expects something else, a stamp tells it that these are our own."""
    data: object = records if len(records) > 1 else records[0]
    if holds or stream.encoding != "json":
        data = {STAMP_KEY: {"format": FILE_FORMAT, **({"holds": holds} if holds else {})}, "records": records}
    return json.dumps(data, separators=(",", ":")).encode()


class _Sent(NamedTuple):
    payload: bytes
    records: int
    source: str | None
    seq: int | None

    def decoded(self) -> list[Record]:
        data = json.loads(self.payload)
        data = data.get("records", [data]) if isinstance(data, dict) else data
        records = []
        for item in data:
            with suppress(InputError):  # totals that have wrapped are no Record
                records.append(Record.parse(item))
        return records


class Sender(AbstractContextManager["Sender"]):
    """Sends records to a service's router socket, and sends them again until they are acknowledged.

    Resends happen inside its methods, so call `flush` before a long pause. One thread at a time may use a Sender.

    Args:
        target: The service's endpoint, or its config.
        source: The source of records that have none. The default is a new name, and "" leaves them unnamed.
        window: How many records may be unacknowledged before `send` waits.
        timeout: How many seconds a wait may last without any reply. None waits for ever.
        secret_key: This client's CURVE certificate, if not the config's.
        server_key: The service's public certificate, if not the config's.

    Raises:
        InputError: `window` is not from 1 to 10,000.
        ConfigError: The config, the endpoint or a certificate is invalid, or the service has no router socket.

    Example:
        After the example of `Service`:

        >>> def acquire():
        ...     with Sender("ipc://records", source="run-7") as sender:
        ...         later = {"detections": [701_250, 60_480], "errors": [7_112, 603]}
        ...         sender.send_many([{"X": later, "Z": counts}, {"X": counts, "Z": later}])
        ...     print(sender.acknowledged, "stored")
        ...     stop.set()
        >>> stop.clear()
        >>> with Service(link) as service:
        ...     Thread(target=acquire).start()
        ...     service.run(stop)
        2 stored
    """

    def __init__(
        self,
        target: ConfigLike,
        *,
        source: str | None = None,
        window: int = 1000,
        timeout: float | None = 30.0,
        secret_key: KeyFile = None,
        server_key: KeyFile = None,
    ) -> None:
        if not 1 <= window <= MAX_WINDOW:
            raise InputError(f"window must be from 1 to {MAX_WINDOW:,} records, not {window}")
        target = endpoint_or_config(target)
        stream = Stream() if isinstance(target, str) else target.stream
        if not stream.takes_clients:
            raise ConfigError('Acknowledged sending needs a service with [stream] socket = "router" and bind')
        fresh = f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:12]}"
        self.source = fresh if source is None else source or None
        self.acknowledged = 0
        """How many records the service has stored, or already had."""
        self._protocol = None if isinstance(target, str) else target.protocol
        self._window, self._timeout = window, timeout
        self._array_size = max(1, min(ARRAY_RECORDS, window, stream.max_message_bytes // 4096))
        self._stream = stream
        self._next_seq: dict[str | None, int] = {}
        self._sent: deque[_Sent] = deque()
        self._waiting = 0
        self._heard = time.monotonic()
        self._closed = False
        self._connection = Connection(Address.of(target, secret_key, server_key), patient=True)

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        if isinstance(error, StreamError):  # it has waited once already
            self._abandon()
        else:
            self.close()

    def send(self, record: Record | Mapping[str, Any]) -> int:
        """Send one record. If this raises, the record was not taken and may be sent again.

        Args:
            record: A Record or a dict. Without a seq, it gets the next.

        Returns:
            Its seq.

        Raises:
            InputError: The record is invalid.
            StreamError: The wait timed out, the service refused an earlier record, or the Sender is closed.
        """
        return self._send([Record.parse(record, self._protocol)])

    def send_many(self, records: Iterable[Record | Mapping[str, Any]]) -> None:
        """Send records several to a message, which is faster. It raises as `send` does.

        Args:
            records: Records or dicts. To repeat the call safely after an error, give each its seq yourself.
        """
        parsed = (Record.parse(record, self._protocol) for record in records)
        while group := list(islice(parsed, self._array_size)):
            self._send(group)

    def forward(self, records: list[dict[str, Any]], holds: Holds | None) -> None:
        """Send records that a file's intake has checked, as they stand. `holds` takes the place of [input]."""
        for start in range(0, len(records), self._array_size):
            group = records[start : start + self._array_size]
            self._wait_until(self._window - len(group))
            self._transmit(group, holds)

    def flush(self) -> None:
        """Wait until the service has stored every record.

        Raises:
            StreamError: The wait timed out, the service refused a record, or the Sender is closed.
        """
        self._wait_until(0)

    def close(self) -> None:
        """Flush and disconnect. If this raises, `unacknowledged` has the records that may not have been stored."""
        try:
            if not self._closed:
                self.flush()
        finally:
            self._abandon()

    @property
    def unacknowledged(self) -> list[Record]:
        """The records that are still waiting, with their source and seq, so that sending them again is safe."""
        return [record for sent in self._sent for record in sent.decoded()]

    def _abandon(self) -> None:
        self._closed = True
        self._connection.close()

    def _send(self, records: list[Record]) -> int:
        self._wait_until(self._window - len(records))
        numbered = []
        for record in records:
            source = record.source or self.source
            seq = self._next_seq.get(source, 0) if record.seq is None else record.seq
            self._next_seq[source] = max(seq + 1, self._next_seq.get(source, 0))
            numbered.append(record.model_dump(exclude_none=True) | {"source": source, "seq": seq})
        self._transmit(numbered, None)
        return seq

    def _transmit(self, records: list[dict[str, Any]], holds: Holds | None) -> None:
        payload, last = as_payload(records, holds, self._stream), records[-1]
        if not self._sent:
            self._heard = time.monotonic()
        self._sent.append(_Sent(payload, len(records), last.get("source"), last.get("seq")))
        self._waiting += len(records)
        self._connection.send(payload)

    def _wait_until(self, most_waiting: int) -> None:
        if self._closed:
            raise StreamError("this Sender is closed")
        connection, since = self._connection, time.monotonic()
        while True:
            must_wait = self._waiting > most_waiting
            if (reply := connection.receive(0.05 if must_wait else 0)) is not None:
                self._heard = since = time.monotonic()
                if reply != WORKING:
                    self._take(reply)
                continue
            silent = bool(self._sent) and time.monotonic() - self._heard > PATIENCE
            if (connection.broken or silent) and connection.renew(wait=must_wait):
                self._heard = time.monotonic()
                for sent in self._sent:
                    connection.send(sent.payload)
            if not must_wait:
                return
            if self._timeout is not None and time.monotonic() - since > self._timeout:
                raise StreamError(f"{connection.silence(self._timeout)} Records unacknowledged: {self._waiting:,}.")

    def _take(self, reply: dict[str, Any]) -> None:
        """Replies come in the order of the messages, so this one is for the oldest."""
        oldest = self._sent[0] if self._sent else None
        if oldest is None or ("error" not in reply and (reply.get("source"), reply.get("acked")) != oldest[2:]):
            self._connection.broken = True
            return
        self._sent.popleft()
        self._waiting -= oldest.records
        if "error" in reply:
            which = f"the {oldest.records} records up to seq" if oldest.records > 1 else "seq"
            raise RefusedError(f"the service refused {which} {oldest.seq}: {reply['error']}", oldest.decoded())
        self.acknowledged += oldest.records
