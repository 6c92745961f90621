"""Simulated runs to sift, and what comes of them."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest

import qkdpost
from qkdpost.planning.tagging import Stretch, simulate_tags

SYNC = {"preamble_pulses": None, "sync": {"channel": 9, "every": 500}}
DELAYS = {"X": [40, 0], "Z": [310, 120]}
GIGAHERTZ = {"period_ps": 1000, "gate_ps": 400, "hold_off_ns": 20}
TWO_CHANNELS = {"channels": {"Z": [0, 1], "X": [1, 0]}}
PASSIVE = {"choice": "passive", "key_share": 0.6, "efficiencies": 0.8, "dark_counts": 1e-6}
ACTIVE = PASSIVE | {"choice": "active"}


def link(loss_db=10, *, protocol=None, sifting=None, channel=None, **sections):
    """The config of a link with ideal detectors behind `loss_db`, and with these keys changed."""
    usual = {
        "protocol": {
            "intensities": [0.5, 0.15, 0.001],
            "probabilities": [0.6, 0.28, 0.12],
            "key_basis": "Z",
            "sender_key_probability": 0.6,
        },
        "sifting": {
            "period_ps": 10_000,
            "gate_ps": 1000,
            "hold_off_ns": 50,
            "channels": {"Z": [0, 1], "X": [2, 3]},
            "preamble_pulses": 30_000,
        },
        "channel": {
            "loss_db": loss_db,
            "detector_efficiency": 1.0,
            "p_ap": 0.0,
            "e_mis": 0.01,
            "dark_count_hz": 300,
            "clock_error_ppm": 37,
            "clock_drift_ppm_per_s": 1,
        },
    }
    given = {"protocol": protocol, "sifting": sifting, "channel": channel}
    return {name: section | (given[name] or {}) for name, section in usual.items()} | sections


def changed(config, section="sifting", **keys):
    return config | {section: config[section] | keys}


def simulated(config, pulses=400_000, seed=0):
    return Stretch.joined(simulate_tags(config, pulses=pulses, seed=seed))


def only(run, rows):
    """A run with some of its tags."""
    return Stretch(run.pattern, run.bases, *(column[rows] for column in run[2:]))


def in_order(run):
    return only(run, run.times.argsort(kind="stable"))


class Sifted(NamedTuple):
    summary: qkdpost.SiftSummary
    folder: Path
    records: dict

    def bits(self, name, basis="Z"):
        packed = np.fromfile(self.folder / name, np.uint8)
        count = self.records[f"{basis}/detections"].sum()
        assert len(packed) == -(-count // 8)
        return np.unpackbits(packed)[:count]

    def edges(self, config):
        """Each record's first pulse, and the one after its last."""
        seconds = np.column_stack([self.records["start"], self.records["end"]])
        return np.rint(seconds * 1e12 / config["sifting"]["period_ps"]).astype(int).tolist()

    def results(self, config=None, **options):
        return qkdpost.process_file(self.folder / "records.h5", config, **options)


def saved(folder, run, config):
    """Write a run's files, and return them as the arguments of `sift`."""
    folder.mkdir(exist_ok=True)
    run.pattern.tofile(folder / "pulses.bin")
    np.savez(folder / "tags.npz", time=run.times, channel=run.channels)
    files = {"pulses": folder / "pulses.bin", "tags": folder / "tags.npz", "output": folder / "sifted"}
    channels = config["sifting"]["channels"]
    if {*channels["X"]} == {*channels["Z"]}:
        run.bases.tofile(files.setdefault("bases", folder / "bases.bin"))
    return files


def sifted(folder, run, config, **files):
    files = saved(folder, run, config) | files
    summary, records = qkdpost.sift(config, **files), {}
    with h5py.File(files["output"] / "records.h5") as file:
        file.visititems(lambda name, item: records.update({name: item[()]} if isinstance(item, h5py.Dataset) else {}))
    fates = vars(summary.clicks).values()
    assert min(fates) >= 0
    assert sum(fates) + summary.sync_tags + summary.other_tags == summary.tags == len(run.times)
    return Sifted(summary, files["output"], records)


def refusal(folder, run, config, **files):
    """The error that a run gets. It must leave nothing behind."""
    files = saved(folder, run, config) | files
    before = set(folder.iterdir())
    with pytest.raises(qkdpost.InputError) as caught:
        qkdpost.sift(config, **files)
    assert set(folder.iterdir()) == before
    return caught.value
