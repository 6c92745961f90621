"""Loss profiles as people save them."""

import gzip
import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from qkdpost import InputError
from qkdpost.planning import profile_file
from qkdpost.planning.profile import Profile, round_times
from qkdpost.planning.profile_file import read_profile

TIMES, LOSSES = [0.0, 30.0, 90.0], [40.0, 30.125, 35.5]
TEXTS = {
    "plain": "time,loss_db\n0,40\n30,30.125\n90,35.5\n",
    "german": "\ufeffÜberflug 7\r\nTime [s];Elevation;Total loss [dB]\r\n0;10;40,0\r\n30;80;30,125\r\n90;30;35,5\r\n",
    "numpy": "# t attenuation\n0.0e+00 4.0e+01\n3.0e+01 3.0125e+01\n9.0e+01 3.55e+01\n",
    "no header": "0,40\n30,30.125\n90,35.5\n",
    "minutes": "t/min\tloss\n0\t40\n0.5\t30.125\n1.5\t35.5\n",
    "dates": "UTC,loss_db\n2026-03-01T22:00:00Z,40\n2026-03-01T22:00:30Z,30.125\n2026-03-01T22:01:30Z,35.5\n",
    "gains, backwards": "time,loss_db\n90,-35.5\n30,-30.125\n0,-40\n",
    "transmittance": f"time,transmittance\n0,1e-4\n30,{10**-3.0125}\n90,{10**-3.55}\n",
    "below the horizon": "time,loss_db\n-30,\n0,40\n30,30.125\n90,35.5\n120,NaN\n",
    "json": json.dumps({"time": TIMES, "loss_db": LOSSES}),
    "json lines": "".join(json.dumps({"time": t, "loss_db": x}) + "\n" for t, x in zip(TIMES, LOSSES, strict=True)),
}


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["pass/time"], file["pass/loss_db"], file["altitude"] = TIMES, LOSSES, 500


FRAME = pd.DataFrame({"Time (s)": TIMES, "Loss (dB)": LOSSES})
WRITERS = {
    "a.h5": hdf5,
    "a.mat": lambda path: savemat(path, {"t": TIMES, "loss_dB": LOSSES}),
    "a.npy": lambda path: np.save(path, np.transpose([TIMES, LOSSES])),
    "a.npz": lambda path: np.savez(path, time=TIMES, loss=LOSSES),
    "a.xlsx": lambda path: FRAME.to_excel(path),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode())),
}


@pytest.mark.parametrize("name", [*TEXTS, *WRITERS])
def test_every_spelling_gives_the_same_profile(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path) if name in WRITERS else path.write_bytes(TEXTS[name].encode())
    assert np.array(read_profile(path)) == pytest.approx(np.array([TIMES, LOSSES]))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,elevation\n0,10\n1,20\n", "no column is called loss_db.* 'time, elevation'"),
        ("time,link loss,channel loss\n0,40,30\n1,40,30\n", "could both be loss_db"),
        ("time,loss_db\n0,40\n", "at least two rows"),
        ("time,loss_db\n0,40\n1,high\n2,40\n", "line 3: loss_db: 'high' is not a number"),
        ("time,loss_db\n0,40\n1,\n2,40\n", "line 3: loss_db is empty.* write inf"),
        ("time,loss_db\n0,40\n,41\n2,40\n", "line 3: time is empty"),
        ("time,loss_db\n0,40\n1,40\n22:00:02,40\n", "line 4: time: .* or an ISO 8601 time"),
        ("time,loss_db\n0,40\n2,41\n1,40\n3,40\n", "line 4: time is out of order"),
        ("time,loss_db\n0,40\n1,-41\n", "line 3: loss_db is negative"),
        ("time,loss_db\n0,40\n1,41,7,8\n2,40\n3,40\n4,40\n", "line 3: 4 cells"),
        ("time,loss_db\n5,40\n5,41\n", "takes no time"),
        ("time,transmittance\n0,0.1\n1,12\n", "line 3: transmittance is not a transmittance"),
        ("time,loss_db\n" + "0,40\n" * 101, "over 100 rows"),
        ("", "empty"),
    ],
)
def test_a_bad_profile_is_refused_with_its_place(text, complaint, tmp_path, monkeypatch):
    monkeypatch.setattr(profile_file, "MOST_ROWS", 100)
    (tmp_path / "pass.csv").write_text(text)
    with pytest.raises(InputError, match=f"pass.csv.*{complaint}"):
        read_profile(tmp_path / "pass.csv")


def test_the_light_between_rows_is_that_of_a_straight_line_in_decibels(tmp_path):
    (tmp_path / "pass.csv").write_text("time,loss_db\n0,0\n10,20\n10,inf\n15,inf\n15,10\n20,10\n")
    interval, seconds, transmittance = read_profile(tmp_path / "pass.csv").pieces(np.array([0, 10, 14.5, 20]))
    ramp = 10 * 0.99 / np.log(100)
    assert np.bincount(interval, seconds * transmittance) == pytest.approx([ramp, 0, 0.5], rel=1e-12, abs=1e-20)


@pytest.mark.parametrize("span", [(-220, 220), (0, 0.3), (0.123, 86400.7), (1.7e9 + 0.25, 1.7e9 + 300)])
def test_windows_end_on_a_few_hundred_rising_times(span):
    times = round_times(*Profile(np.array(span, float), np.zeros(2)).span)
    assert (times[0], times[-1]) == span
    assert 200 < len(times) <= 502
    assert np.diff(times).min() > 0


def test_the_total_of_a_link_budget_is_the_loss(tmp_path, caplog):
    rows = "Time (UTCG),Attenuation (dB),Total (dB)", "3 Jan 2027 01:07:50.000,7,48", "3 Jan 2027 01:08:00.500,6,45"
    (tmp_path / "stk.csv").write_text("\n".join(rows))
    assert np.array(read_profile(tmp_path / "stk.csv")).tolist() == [[0, 10.5], [48, 45]]
    assert "not using 'Attenuation (dB)'" in caplog.text
