"""qkdpost demo --link: both ends of a link on this machine."""

import socket
import tempfile
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path

from qkdpost.cli.signals import stop_on_signal
from qkdpost.keystore.store import KeyStore
from qkdpost.link import new_secret, run_link
from qkdpost.output.terminal import ResultPrinter, say
from qkdpost.planning.tagging import write_tags
from qkdpost.support.errors import QkdpostError

_PULSES = 30_000_000
_SETTINGS = {
    "protocol": {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.3, 0.1], "sender_key_probability": 0.8},
    "receiver": {"choice": "passive", "key_share": 0.8, "efficiencies": 0.9, "dark_counts": 1e-6},
    "block": {"sifted_bits": 100_000},
    "channel": {"loss_db": 14, "detector_efficiency": 1.0, "p_ap": 0.002, "dead_time_ns": 8},
    "sifting": {
        "period_ps": 10_000,
        "gate_ps": 1000,
        "hold_off_ns": 10,
        "channels": {"Z": [0, 1], "X": [2, 3]},
        "preamble_pulses": 300_000,
    },
}


def demo_link(parent: Path) -> None:
    """Pulses give key once, so each demo has a new folder."""
    folder = Path(tempfile.mkdtemp(prefix="link-", dir=parent))
    run = write_tags(folder, _SETTINGS, pulses=_PULSES)
    new_secret(folder / "link.secret")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with run.config.open("a") as config:
        config.write(f'\n[link]\nendpoint = "{endpoint}"\n')
    say(f"Simulated {_PULSES:,} pulses and {run.tag_count:,} time tags of a passive receiver into {folder}.")
    say(f"The two ends now sift, correct, hash and authenticate them over {endpoint}:")
    print()

    printer, stores = ResultPrinter(), [folder / "sender", folder / "receiver"]
    with stop_on_signal() as stop, ThreadPoolExecutor() as pool:
        ends = [
            pool.submit(run_link, "sender", run.config, store=stores[0], pulses=run.pulses, stop=stop),
            pool.submit(
                run_link, "receiver", run.config, store=stores[1], tags=run.tags, stop=stop, on_result=printer.show
            ),
        ]
        wait(ends, return_when=FIRST_EXCEPTION)
        stop.set()
        totals, _ = (end.result() for end in ends)
    ours, theirs = map(_keys, stores)
    if not ours or ours != theirs:
        raise QkdpostError(f"The two stores in {folder} do not hold the same keys.")
    print()
    say(f"Both stores hold the same {len(ours)} keys, compared byte for byte: {totals.key_bits:,} bits.")
    say(f"Error correction disclosed {totals.leaked_bits:,} bits. A simulated key is no secret.")
    print(
        f"""
Try next:
  qkdpost keys list --store {stores[0]}
  qkdpost report {folder / "link.sqlite"} --output {folder / "report.html"}
On two machines: `qkdpost link --help`."""
    )


def _keys(folder: Path) -> dict[int, bytes | None]:
    with KeyStore(folder) as store:
        return {entry.block: store.read_key(entry) for entry in store.entries() if entry.status == "ready"}
