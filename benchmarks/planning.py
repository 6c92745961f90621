"""The planner's time against TNO's optimiser, and the simulator's memory.

TNO's package serves for timing only. Install it with `pip install tno.quantum.communication.qkd_key_rate`, here or in
another environment whose interpreter TNO_PYTHON names.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import qkdpost
from benchmarks.harness import QKDPOST, Figure, best_seconds, process_cost, report

# One link for both: 10 dB, detectors of 10% efficiency, three intensities and TNO's default of 1e12 pulses.
_CONFIG = """
[channel]
loss_db = 10
detector_efficiency = 0.1
p_dc = 6e-7
e_mis = 0.005
p_ap = 0
[block]
pulses = 1e12
"""
_RECEIVER = """
[receiver]
choice = "passive"
key_share = 0.5
key_share_tolerance = 0.01
efficiencies = { X = [0.78, 0.74], Z = [0.80, 0.70] }
efficiency_tolerance = 0.01
dark_counts = { X = [6e-7, 1e-6], Z = [6e-7, 6e-7] }
dark_count_tolerance = 0.3
"""
_TNO = """
import time
from tno.quantum.communication.qkd_key_rate.quantum import standard_detector
from tno.quantum.communication.qkd_key_rate.quantum.bb84 import BB84FiniteKeyRateEstimate
detector = standard_detector.customise(
    efficiency_party=0.1, dark_count_rate=6e-7, polarization_drift=0.0708, error_detector=0
)
start = time.perf_counter()
BB84FiniteKeyRateEstimate(detector=detector).optimize_rate(attenuation=10)
print(time.perf_counter() - start)
"""


def _tno_seconds() -> float:
    """The time in optimize_rate alone, without TNO's imports."""
    python = os.environ.get("TNO_PYTHON", sys.executable)
    done = subprocess.run([python, "-W", "ignore", "-c", _TNO], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"TNO's optimiser did not run. {__doc__}\n{done.stderr}")
    return float(done.stdout)


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        short, long = (
            process_cost([*QKDPOST, "simulate", "--records", records, "--output", Path(folder, "run.h5")]).megabytes
            for records in (100_000, 2_000_000)
        )
        yield Figure("Peak memory, simulating 2,000,000 records", long, "MB", "100,000 records", short, at_most=1.25)

        config = Path(folder, "link.toml")
        config.write_text(_CONFIG, "utf-8")
        tno, name = _tno_seconds(), "TNO's optimize_rate"
        search = best_seconds(lambda: qkdpost.plan(config))
        yield Figure("A plan for three intensities, in Python", search, "s", name, tno, at_most=0.1)
        command = process_cost([*QKDPOST, "plan", "--config", config], repeats=3).seconds
        yield Figure("The same by `qkdpost plan`, start-up included", command, "s", name, tno, at_most=0.1)
        config.write_text(_CONFIG + '[security]\nbound = "renyi"\n', "utf-8")
        command = process_cost([*QKDPOST, "plan", "--config", config], repeats=2).seconds
        yield Figure("The same for renyi", command, "s", name, tno, at_most=0.5)
        config.write_text(_CONFIG.replace("p_dc = 6e-7", "") + _RECEIVER, "utf-8")
        command = process_cost([*QKDPOST, "plan", "--config", config], repeats=2).seconds
        yield Figure("The same for a passive receiver, with seven costs", command, "s", name, tno, at_most=0.5)


if __name__ == "__main__":
    sys.exit(report(figures()))
