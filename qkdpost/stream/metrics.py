"""The service's status as Prometheus metrics."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from qkdpost.config import BASES, Protocol
from qkdpost.support.errors import StreamError

Status = Callable[[], dict[str, Any]]
_COUNTERS = {
    "records": "Records counted.",
    "repeats": "Records that came again and were counted once.",
    "rejects": "Messages refused.",
    "gaps": "Sequence numbers that were passed over.",
    "secure_bits": "Secure bits in all results.",
}


class _StatusCollector(Collector):
    def __init__(self, status: Status, protocol: Protocol) -> None:
        self._status, self._protocol, self._started = status, protocol, time.time()

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        totals, progress, latest = status["totals"], status["progress"], status["latest"]
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"qkdpost_{name}", meaning, totals[name])
        blocks = CounterMetricFamily("qkdpost_blocks", "Blocks closed.", labels=["status"])
        for name, count in totals["blocks"].items():
            blocks.add_metric([name], count)
        yield blocks
        fill = progress["filled"] / progress["threshold"] if progress["threshold"] else 0
        yield GaugeMetricFamily("qkdpost_block_fill_ratio", "The open block's share of its threshold.", fill)
        age = time.time() - (totals["last_record"] or self._started)
        yield GaugeMetricFamily("qkdpost_last_record_age_seconds", "Since the last new record, or the start.", age)
        if latest:
            yield GaugeMetricFamily("qkdpost_phase_error", "The last block's bound.", latest["phase_error"])
        observed = progress["observed"] if progress["records"] or not latest else latest["observed"]
        for name in ("gain", "error_rate"):
            meaning = "In the open block, or the last one while that is empty."
            family = GaugeMetricFamily(f"qkdpost_{name}", meaning, labels=["basis", "intensity"])
            for basis in BASES:
                values = observed[basis][name] or ()
                for intensity, value in zip(self._protocol.intensities_of(basis), values, strict=False):
                    if value is not None:
                        family.add_metric([basis, str(intensity)], value)
            yield family


@contextmanager
def serving_metrics(host: str, port: int, status: Status, protocol: Protocol) -> Iterator[None]:
    """Answer scrapes from a thread, with what `status` returns at the time."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status, protocol))
    try:
        server, thread = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        raise StreamError(f"cannot serve metrics on {host}:{port}: {error}. Check [stream] metrics_port.") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
