"""The hold-off, what it gives away, and what is paid for that."""

import math

import numpy as np
import pytest

from qkdpost import Config, InputError
from qkdpost.runs import sifting as joining
from qkdpost.runs.sending import file_records
from qkdpost.sifting.gates import gated, marks_of
from qkdpost.sifting.setup import Setup
from tests.sifting.runs import DELAYS, PASSIVE, SYNC, changed, in_order, link, sifted, simulated


def entropy(ones, total):
    return sum(count * math.log2(total / count) for count in (ones, total - ones) if count)


def announcements_of(monkeypatch):
    heard, reply = [], joining.SenderHalf.reply
    monkeypatch.setattr(joining.SenderHalf, "reply", lambda *both: heard.append(both[1]) or reply(*both))
    return heard


def probed(run, strength, rng, after_ps=(11_000, 19_000)):
    """The run with a probe for Z's bit 0 soon after each pulse that clicked. A dead detector cannot see it."""
    rows = np.flatnonzero((run.channels != 9) & (np.diff(run.times, prepend=0) > 60_000))
    rows = rows[(rng.random(len(rows)) < strength) & ~np.isin(run.pulses[rows], run.pulses[run.channels == 0])]
    probes = {"times": run.times[rows] + rng.integers(*after_ps, len(rows)), "channels": np.zeros(len(rows), "i2")}
    columns = {
        name: np.append(getattr(run, name), probes.get(name, getattr(run, name)[rows])) for name in run._fields[2:]
    }
    return in_order(run._replace(**columns))


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.9, 0.01])
def test_probing_the_dead_detector_gets_no_more_key_than_is_secret_if_charged(strength, tmp_path, monkeypatch):
    protocol = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.5, 0.35, 0.15]}
    sifting, channel = SYNC | {"hold_off_ns": 20, "delays_ps": DELAYS}, {"e_mis": 0.002, "dead_time_ns": 20}
    config = link(12, protocol=protocol, sifting=sifting, channel=channel | {"dark_count_hz": 0}, receiver=PASSIVE)
    run = probed(simulated(config, 16_000_000), strength, np.random.default_rng(0))
    heard = announcements_of(monkeypatch)
    charged = sifted(tmp_path / "charged", run, config)

    # She sees only the announcements: whether the third pulse after each key bit is live, as it is without a probe.
    live, pulses, bases = (np.concatenate(parts) for parts in list(zip(*heard, strict=True))[1:])
    pulses = pulses[(bases == 1) & (run.pattern[pulses] & 2 > 0)]
    saw_a_drop, bits = ~np.isin(pulses + 3, live[:, 0]), charged.bits("sender.bits")
    secret = sum(entropy(int(bits[view].sum()), int(view.sum())) for view in (saw_a_drop, ~saw_a_drop))

    ignored = sifted(tmp_path / "ignored", run, changed(config, dead_time="ignored"))
    (paid,), (unpaid,) = (out.results(whole_run=True) for out in (charged, ignored))
    assert paid.secure_length <= secret
    assert unpaid.secure_length - paid.secure_length >= min(len(bits) - secret, unpaid.secure_length)
    assert (unpaid.secure_length > secret, paid.secure_length > 0) == (strength > 0.5, strength < 0.5)


@pytest.mark.parametrize("clock", [{}, SYNC], ids=["preamble", "sync"])
@pytest.mark.parametrize("after_ps", [10_000, 12_500, 15_000])
def test_probes_at_a_fixed_time_are_not_taken_for_the_pulses(clock, after_ps, tmp_path):
    config = link(15, sifting=clock)
    run = probed(simulated(config, 600_000), 0.9, np.random.default_rng(0), (after_ps, after_ps + 1))
    summary = sifted(tmp_path, run, config).summary
    assert summary.delays_ps == pytest.approx(dict.fromkeys(range(4), 0), abs=20)
    assert summary.errors["Z"] < 0.02 * summary.detections["Z"]
    assert (summary.locks, summary.pulses) == (1, pytest.approx(585_000, abs=16_000))


@pytest.mark.parametrize("hold_off_ns", [0, 9, 9.3, 50, 59.5])
def test_what_is_dropped_does_not_depend_on_a_click_s_time_in_its_gate_or_its_detector(hold_off_ns):
    setup = Setup.of(Config.of(link(sifting={"hold_off_ns": hold_off_ns})))
    clicks = [([-0.049], [0]), ([0.049], [1]), ([0.0], [3]), ([-0.04, 0.04], [2, 3]), ([0.03, 0.04], [3, 0])]
    marks = (np.sort(marks_of(setup, 20, np.array(at), np.array(on, np.uint8))) for at, on in clicks)
    (outcome,) = {
        str((found.live.tolist(), found.followed)) for own in marks for found in [gated(setup, own, 0, 40, 99)]
    }
    dropped = {0: 0, 9: 0, 9.3: 1, 50: 5, 59.5: 6}[hold_off_ns]
    assert outcome == str(([[0, 21], [21 + dropped, 40]] if dropped else [[0, 40]], np.array([False])))


def test_the_announcements_show_neither_times_nor_bits_nor_double_clicks(tmp_path, monkeypatch):
    config = link(5, sifting=SYNC | {"delays_ps": dict.fromkeys("XZ", (0, 0))}, channel={"dark_count_hz": 0})
    run, rng, heard = simulated(config, 100_000), np.random.default_rng(0), announcements_of(monkeypatch)
    sifted(tmp_path / "a", run, config)
    first = [part.tolist() for part in heard.pop()]
    key = np.flatnonzero(run.channels < 2)
    doubled = run._replace(
        **{name: np.append(getattr(run, name), getattr(run, name)[key[::3]]) for name in run._fields[2:]}
    )
    doubled.channels[key] = rng.integers(2, size=len(key))
    doubled.times[key] += rng.choice([-90, 90], len(key))
    sifted(tmp_path / "b", in_order(doubled), changed(config, dead_time="ignored"))
    assert [part.tolist() for part in heard.pop()] == first


def test_each_way_of_handling_dead_time_travels_with_the_records(tmp_path):
    config = link(18, sifting=SYNC | {"dead_time": "shared", "hold_off_ns": 25}, receiver=PASSIVE)
    run = simulated(config, 3_000_000)
    plain = {name: config[name] for name in ("protocol", "receiver")}
    outs = {
        way: sifted(tmp_path / way, run, changed(config, dead_time=way)) for way in ("shared", "charged", "ignored")
    }
    results = {way: out.results(plain, whole_run=True)[0] for way, out in outs.items()}
    assert [way for way, result in results.items() if "followed" in result.observed["Z"].outcomes] == ["charged"]
    assert [way for way, result in results.items() if "does not cover" in "".join(result.warnings)] == ["ignored"]
    assert outs["shared"].summary.charge_bits == 0
    with pytest.raises(InputError, match="could not carry"):
        list(file_records(outs["ignored"].folder / "records.h5", Config.of(plain)))
