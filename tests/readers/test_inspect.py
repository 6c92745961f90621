"""From a lab's file to a length in two commands, and readers that a lab adds."""

import os
import tomllib

import numpy as np
import pytest
import scipy.io

from qkdpost import InputError, process_file
from tests.readers import writers as w
from tests.readers.writers import RUN, SHORT, TOTALS, totals_of
from tests.support import PROTOCOL, PROTOCOL_TOML


def section(outcome):
    assert outcome.status == 0, outcome.err
    return outcome.out[outcome.out.rindex("\n[input]\n") :]


def counters(path):
    letters = {"detections": "n", "errors": "m", "sent": "N"}
    columns = {
        f"daq/{letters[name[2:]]}{name[0]}_{level}": values[:, n].cumsum()
        for name, values in RUN.items()
        for n, level in ((2, "vac"), (0, "sig"), (1, "dec"))
    }
    return w.write_h5(path, columns)


def clicks(path):
    frame = w.unsifted_frame().replace({"X": 1, "Z": 0, "signal": 1, "decoy": 2, "vacuum": 3})
    frame.columns = ["basisA", "basisB", "level", "bitA", "bitB"]
    return w.write_csv(path, frame)


FILES = {
    "counters": (counters, RUN),
    "clicks": (clicks, SHORT),
    "papers' names": (
        lambda path: scipy.io.savemat(
            path, {f"{n}{b}": RUN[f"{b}/{c}"] for b in "XZ" for n, c in (("n", "detections"), ("m", "errors"))}
        ),
        RUN,
    ),
    "long": (
        lambda path: w.write_csv(
            path,
            w.long_frame(levels=["mu", "nu", "vac"]).set_axis(
                ["Frame", "Base", "State", "Pulses", "Clicks", "Wrong"], axis=1
            ),
        ),
        RUN,
    ),
    "flags": (lambda path: w.write_csv(path, w.flag_frame().rename(columns={"count": "n"})), RUN),
    "square": (lambda path: w.write_h5(path, w.arrays(3)), w.arrays(3)),
    "two runs": (lambda path: w.write_h5(path, {f"{g}/{n}": v for g in "ab" for n, v in RUN.items()}), RUN),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_the_proposal_reads_the_file_and_marks_its_guesses(tmp_path, cli, name):
    write, run = FILES[name]
    write(path := tmp_path / "r.mat")
    proposal = section(cli("inspect", path))
    assert all("# guess" in line for line in proposal.splitlines() if " = " in line)
    assert totals_of(path, **tomllib.loads(proposal)["input"]) == w.sums(run)


def test_lists_follow_a_given_protocol(tmp_path, cli):
    protocol = {name: values[::-1] for name, values in PROTOCOL.items()}
    (tmp_path / "c").write_text("[protocol]\n" + "".join(f"{name} = {v}\n" for name, v in protocol.items()))
    settings = tomllib.loads(section(cli("inspect", counters(tmp_path / "r"), "--config", tmp_path / "c")))["input"]
    assert totals_of(tmp_path / "r", protocol=protocol, **settings) == {n: v[::-1] for n, v in TOTALS.items()}


def test_control_characters_in_a_file_do_not_reach_the_terminal(tmp_path, cli):
    out = cli("inspect", w.write_h5(tmp_path / "r", {"a\x1b[2J": np.array([b"\x1b[2J"])})).out
    assert "\\x1b[2J" in out
    assert "\x1b" not in out


@pytest.mark.slow
def test_the_lab_files_in_two_commands(shared, cli, tmp_path):
    for path in (shared / "lab-files").glob("*.*"):
        if path.suffix not in (".toml", ".json"):
            key_basis = 'key_basis = "Z"\n' if path.stem == "spreadsheet" else ""
            (tmp_path / "c").write_text(PROTOCOL_TOML + key_basis + section(cli("inspect", path)))
            assert [result.secure_length for result in process_file(path, tmp_path / "c", flush=True)] == [206_281]


@pytest.mark.slow
def test_other_projects_files(shared, cli):
    paths = [path for path in (shared / "public-hdf5").iterdir() if path.suffix in (".h5", ".mat", ".nc")]
    assert len(paths) == 16
    for path in paths:
        outcome = cli("inspect", path)
        assert "Layout: none recognised" in outcome.out
        assert "cannot be read" not in outcome.out
        assert not any(tomllib.loads(section(outcome))["input"].values())
        with pytest.raises(InputError):
            totals_of(path)


PLUGIN = """
import numpy as np

def read(path):
    with path.open("rb") as file:
        if file.read(4) != b"TDC1":
            return None
    rows = np.fromfile(path, "<u4", offset=4).reshape(-1, 4, 3)
    names = ["X/detections", "X/errors", "Z/detections", "Z/errors"]
    return ({name: rows[start : start + 3, n] for n, name in enumerate(names)} for start in range(0, len(rows), 3))
"""


def test_a_plugin_adds_a_container(tmp_path, monkeypatch, cli, caplog):
    (packages := tmp_path / "packages").mkdir()
    os.utime(packages, (0, 0))
    monkeypatch.syspath_prepend(packages)
    assert totals_of(w.write_h5(tmp_path / "r.h5", RUN)) == TOTALS  # before the plugin is installed
    (packages / "tdc_reader.py").write_text(PLUGIN)
    (info := packages / "tdc_reader-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: tdc-reader\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[qkdpost.readers]\nbroken = no_such_module:read\ntdc = tdc_reader:read\n")
    (path := tmp_path / "r.bin").write_bytes(b"TDC1" + np.stack([RUN[n] for n in TOTALS], 1).astype("<u4").tobytes())
    assert totals_of(path) == totals_of(tmp_path / "r.h5") == TOTALS
    assert "'broken' cannot be loaded" in caplog.text
    assert "read by tdc" in cli("inspect", path).out
    path.write_bytes(b"TDC1 cut short")
    with pytest.raises(InputError, match=r"r.bin: the reader 'tdc' failed: ValueError"):
        totals_of(path)
