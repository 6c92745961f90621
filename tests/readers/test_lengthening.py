"""Inputs that would make the key too long if they were taken at face value."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from qkdpost import InputError, Record, process_file
from qkdpost.model.vocabulary import names_leakage, statement_in
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, result_of, totals_of
from tests.support import COMMAND, make_config, make_records, write_jsonl

COUNTS = {name: RUN[name] for name in TOTALS}


@pytest.mark.parametrize("libver", ["earliest", ("v108", "v108")])
def test_an_old_format_that_was_never_closed_gives_only_its_whole_rows(tmp_path, caplog, libver):
    with h5py.File(tmp_path / "open", "w", libver=libver) as file:
        for name, values in COUNTS.items():
            rows = 9 if "errors" in name else 12
            file.create_dataset(name, (12, 3), "i8")[:rows] = values[:rows]
        file.flush()
        shutil.copy(tmp_path / "open", tmp_path / "killed")
    assert totals_of(tmp_path / "killed") == w.sums({name: values[:9] for name, values in COUNTS.items()})
    assert "the last 3 rows are not counted" in caplog.text


def test_the_flags_of_a_closed_file_from_an_old_library_are_no_alarm(tmp_path, caplog):
    data = bytearray(w.write_h5(tmp_path / "r", COUNTS).read_bytes())
    assert data[8] == 0
    data[20] = 3
    (tmp_path / "r").write_bytes(data)
    assert totals_of(tmp_path / "r") == TOTALS
    assert "writer" not in caplog.text


@pytest.mark.parametrize(("name", "kind"), [("leaked_bits", "u2"), ("Z/errors", "u1"), ("X/errors", "i1")])
def test_a_clamped_integer_is_no_count(tmp_path, name, kind):
    run = COUNTS | {"leaked_bits": np.full(12, 70_000)}
    with h5py.File(w.write_h5(tmp_path / "r", {n: v for n, v in run.items() if n != name}), "a") as file:
        file.create_dataset(name, run[name].shape, kind)[...] = 3 * run[name]
    with pytest.raises(InputError, match=f"record 0: {name} is .* clamped"):
        totals_of(tmp_path / "r")


def test_matlab_clamps_too(tmp_path):
    variables = {name.replace("/", "_"): values for name, values in COUNTS.items()}
    scipy.io.savemat(tmp_path / "r.mat", variables | {"leaked_bits": np.full(12, 32767, "i2")})
    with pytest.raises(InputError, match="leaked_bits is 32,767"):
        totals_of(tmp_path / "r.mat")


def test_a_seq_and_a_total_that_wraps_may_be_at_the_maximum(tmp_path):
    assert totals_of(w.write_h5(tmp_path / "r", COUNTS | {"seq": np.arange(244, 256, dtype="u1")})) == TOTALS
    run = {name: np.full((40, 3), 13107 if "det" in name else 100) for name in COUNTS}
    totals = {name: values.cumsum(axis=0).astype("u2") for name, values in run.items()}
    assert totals["X/detections"][4, 0] == 65535
    made_up = {"cumulative": True, "counter_bits": 16, "expected_counts": True}
    assert totals_of(w.write_h5(tmp_path / "r", totals), **made_up) == w.sums(run)
    totals["Z/errors"] = np.minimum(run["Z/errors"].cumsum(axis=0) * 30, 65535).astype("u2")
    with pytest.raises(InputError, match="Z/errors stays at 65,535"):
        totals_of(w.write_h5(tmp_path / "r", totals), **made_up)


@pytest.mark.slow
@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value"])
@pytest.mark.parametrize("mark", [0, 7, -1])
def test_a_fill_value_is_missing(tmp_path, attribute, mark):
    def saved(name, values):
        variables = {n.replace("/", "_"): (("record", "k"), v) for n, v in COUNTS.items()}
        variables[name] = ("record", "k")[: values.ndim], values
        encoding = {name: {"dtype": "i4", attribute: mark}}
        xr.Dataset(variables).to_netcdf(tmp_path / "r.nc", engine="h5netcdf", encoding=encoding)
        return tmp_path / "r.nc"

    leakage = result_of(saved("leaked_bits", np.array([9000.0] * 10 + [np.nan] * 2))).leakage
    assert (leakage.reported_bits, leakage.measured) == (90_000, False)
    assert leakage.unreported.detections == COUNTS["X/detections"][10:].sum(axis=0).tolist()
    errors = np.full((12, 3), 1.0)
    errors[5, 1] = np.nan
    with pytest.raises(InputError, match="record 5: Z_errors is missing"):
        totals_of(saved("Z_errors", errors))


LEAKAGE = "lEC lambda_EC λ_EC syndrome_bits parities leakEC EC_bits bitsDisclosed ec/bits cascade_bits l_ec_Z".split()


def test_other_words_are_not_taken_for_leakage_or_settings():
    for name in "f_EC ec_efficiency eps_ec ec_time_ms sec record electrons parity_errors n_dec seconds".split():
        assert not names_leakage(name), name
    for name in "pZ p_dark p_ap nZ_mu mu_metal_temp signal X/errors power mu/nZ".split():
        assert not statement_in(name), name


@pytest.mark.slow
@pytest.mark.parametrize("name", LEAKAGE)
def test_leakage_by_another_name_is_not_dropped(tmp_path, name):
    table = w.write_csv(tmp_path / "t", w.wide_frame().assign(**{name: 9000}))
    with pytest.raises(InputError, match="may be meant as leaked_bits"):
        result_of(table, names=w.WIDE_NAMES)
    assert result_of(table, names=w.WIDE_NAMES | {"leaked_bits": name}).leakage.bits == 108_000
    with h5py.File(w.write_h5(tmp_path / "h", COUNTS), "a") as file:
        file["X"].attrs[name] = 108_000
    with pytest.raises(InputError, match="may be meant as leaked_bits"):
        result_of(tmp_path / "h")

    group, _, key = name.rpartition("/")
    records = make_records(12)
    records[7] |= {group: {key: 9000}} if group else {key: 9000}
    with pytest.raises(InputError, match=r"line 8: .*Did you mean 'leaked_bits'"):
        result_of(write_jsonl(tmp_path / "j", records))
    assert totals_of(tmp_path / "j", ignore=[name]) == TOTALS
    with pytest.raises(InputError, match="Did you mean 'leaked_bits'"):
        Record.parse(records[7])


STATED = [
    ({"mu1": 0.5, "mu2": 0.15, "mu3": 0.001}, {"mu2": 0.16}),
    ({"mu": 0.5, "nu": 0.15}, {"nu": 0.5}),
    ({"decoy intensity": 0.15}, {"decoy intensity": 0.2}),
    ({"μ_vac": 0.001}, {"μ_vac": 0.01}),
    ({"p_mu": 0.6, "p_nu": 0.28}, {"p_mu": 0.28, "p_nu": 0.6}),
    ({"p1": 0.6, "p2": 0.28, "p3": 0.12}, {"p2": 0.12, "p3": 0.28}),
    ({"prob_signal": 60}, {"prob_signal": 70}),
    ({"intensities": [0.5, 0.15, 0.001]}, {"intensities": [0.5, 0.1, 0.001]}),
    ({"probabilities": [0.6, 0.28, 0.12]}, {"probabilities": [0.6, 0.12, 0.28]}),
    ({"mus": [0.15, 0.5, 0.001], "probs": [0.28, 0.6, 0.12]}, {"probs": [0.6, 0.28, 0.12]}),
]


def in_attributes(path, stated, _):
    with h5py.File(w.write_h5(path, COUNTS), "a") as file:
        file.create_group("setup").attrs.update(stated)
    return {}


def in_datasets(path, stated, usual):
    w.write_h5(path, COUNTS | {name: [usual[name]] * 11 + [stated[name]] for name in stated})
    return {}


def in_records(path, stated, usual):
    write_jsonl(path, [r | {"laser": stated if n == 9 else usual} for n, r in enumerate(make_records(12))])
    return {}


def in_rows(path, stated, usual):
    rows = w.wide_frame().to_dict("records")
    write_jsonl(path, [row | (stated if n == 9 else usual) for n, row in enumerate(rows)])
    return {"names": w.WIDE_NAMES}


def in_a_title(path, stated, _):
    title = ", ".join(f"{name} = {json.dumps(value)}" for name, value in stated.items())
    path.write_text(f"# Run 7: {title}\n{w.wide_frame().to_csv(index=False)}", "utf-8")
    return {"names": w.WIDE_NAMES}


@pytest.mark.slow
@pytest.mark.parametrize("write", [in_attributes, in_datasets, in_records, in_rows, in_a_title])
@pytest.mark.parametrize(("right", "wrong"), STATED)
def test_stated_settings_must_be_the_config_s(tmp_path, write, right, wrong):
    assert totals_of(tmp_path / "r", **write(tmp_path / "r", right, right)) == TOTALS
    settings = write(tmp_path / "r", right | wrong, right)
    with pytest.raises(InputError, match=r"gives the (intensit|probabilit).*but \[protocol\] has"):
        totals_of(tmp_path / "r", **settings)
    assert totals_of(tmp_path / "r", ignore=list(right), **settings) == TOTALS


def test_a_setting_that_changes_far_down_a_table_is_caught(tmp_path):
    frame = w.wide_frame(w.arrays(3000, pulses=100_000)).assign(mu2=[0.15] * 2990 + [0.16] * 10)
    with pytest.raises(InputError, match=r"line 2992: mu2 gives the intensity 0\.16"):
        totals_of(w.write_csv(tmp_path / "r", frame, sep=";", decimal=","), names=w.WIDE_NAMES)


def test_each_row_of_a_long_table_states_its_own_probability(tmp_path):
    frame = w.long_frame()
    assert totals_of(w.write_csv(tmp_path / "r", frame.assign(p=[0.6, 0.28, 0.12] * 24))) == TOTALS
    with pytest.raises(InputError, match=r"line 3, of intensity 0\.15: p gives the probability 0\.12"):
        totals_of(w.write_csv(tmp_path / "r", frame.assign(p=[0.6, 0.12, 0.28] * 24)))


def test_intensities_in_names_must_be_the_config_s(tmp_path):
    def read(decoy):
        names = {ours: [f"v1.2 {ours} {mean}" for mean in (0.5, decoy, 0.001)] for ours in w.WIDE_NAMES}
        frame = w.wide_frame().set_axis([name for listed in names.values() for name in listed], axis=1)
        return totals_of(w.write_csv(tmp_path / "r", frame), names=names)

    assert read(0.15) == TOTALS
    with pytest.raises(InputError, match=r"gives the intensity 0\.16"):
        read(0.16)


def test_a_record_from_python_states_its_settings_too():
    with pytest.raises(InputError, match="mu_decoy gives the intensity"):
        Record.parse(make_records(1)[0] | {"mu_decoy": np.float32(0.2)}, make_config().protocol)


def test_the_shared_traps(shared):
    folder, lengths = shared / "traps", {}
    for name, most in json.loads((folder / "expected.json").read_text()).items():
        own = (folder / name).with_suffix(".toml")
        try:
            (result,) = process_file(folder / name, own if own.exists() else folder / "link.toml", flush=True)
        except InputError:
            continue
        lengths[name] = result.secure_length
        assert result.secure_length <= most, name
    assert lengths["writer-killed.h5"] > 0


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it asks flock")
@pytest.mark.parametrize("first", ["", "import h5py"])
def test_a_reader_holds_no_lock_even_where_the_environment_forces_locks(tmp_path, first):
    program = f"""{first}
import fcntl, pathlib, sys
from qkdpost.config.input import Input
from qkdpost.readers.opening import open_table
with open_table(pathlib.Path(sys.argv[1]), Input()), open(sys.argv[1]) as writer:
    fcntl.flock(writer, fcntl.LOCK_EX | fcntl.LOCK_NB)
"""
    command = [sys.executable, "-c", program, w.write_h5(tmp_path / "r", COUNTS)]
    subprocess.run(command, env=os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"}, check=True)


@pytest.mark.slow
def test_a_proposal_survives_a_windows_pipe(tmp_path):
    path = w.write_csv(tmp_path / "r", w.wide_frame().rename(columns=lambda name: name.replace("signal", "μ")))
    done = subprocess.run([*COMMAND, "inspect", path], env=os.environ | {"PYTHONIOENCODING": "cp1252"}, stdout=-1)
    section = done.stdout[done.stdout.rindex(b"\n[input]") :].decode()
    assert totals_of(path, **tomllib.loads(section)["input"]) == TOTALS
