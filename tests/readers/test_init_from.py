"""From any lab's counts to a length, by `init --from` and `process`."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, process_file
from tests.readers import more_shapes
from tests.readers import shapes as s
from tests.readers import writers as w
from tests.support import PROTOCOL, PROTOCOL_TOML


@pytest.fixture
def init(tmp_path, cli):
    """Writes new.toml for the file `data`, and returns what the command said."""

    def run(base=PROTOCOL_TOML + "[block]\nsifted_bits = 1e12\n", status=0, data=tmp_path / "data"):
        (tmp_path / "base.toml").write_text(base or "")
        (tmp_path / "new.toml").unlink(missing_ok=True)
        outcome = cli("init", tmp_path / "new.toml", "--from", data, *(["-c", tmp_path / "base.toml"] if base else []))
        assert outcome.status == status, outcome.err
        assert (tmp_path / "new.toml").exists() == (status == 0)
        return outcome.out + outcome.err

    return run


@pytest.fixture
def process(tmp_path, cli):
    def run(data=tmp_path / "data"):
        outcome = cli("process", data, "-c", tmp_path / "new.toml", "--flush", "--json")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    return run


def totals(result):
    return {f"{b}/{c}": result["observed"][b][c] for b in "XZ" for c in ("detections", "errors")}


def written(tmp_path):
    return tomllib.loads((tmp_path / "new.toml").read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("name", s.SHAPES)
def test_every_shape_gives_the_run(tmp_path, init, process, name):
    s.SHAPES[name](tmp_path / "data")
    said = init()
    assert totals(process()) == w.sums(s.RUN), said
    assert "Warning" not in said
    assert f"{s.SUMS['nX'][0]:,}" in said


@pytest.mark.parametrize("name", ["notebook", "u v w", "numbered from the vacuum", "row per mean", "long, in words"])
def test_lists_follow_the_given_order_of_intensities(tmp_path, init, process, name):
    s.SHAPES[name](tmp_path / "data")
    order = [1, 2, 0]
    init("[protocol]\n" + "".join(f"{key} = {[values[n] for n in order]}\n" for key, values in PROTOCOL.items()))
    assert totals(process()) == {name: [row[n] for n in order] for name, row in w.sums(s.RUN).items()}


@pytest.mark.slow
def test_the_shared_files(shared, init, process):
    folder = shared / "more-files"
    for name, (least, most) in json.loads((folder / "expected.json").read_text()).items():
        init((folder / "link.toml").read_text(), data=folder / name)
        assert least <= process(folder / name)["secure_length"] <= most, name


@pytest.mark.slow
@pytest.mark.parametrize("states", ["DAHV", ["+", "-", 0, 1], [3, 1, 0, 2]])
def test_events_coded_as_states(tmp_path, init, process, states):
    events = w.unsifted_frame()
    sent, seen = (2 * (events[f"{p}_basis"] == "Z") + events[f"{p}_bit"] for p in ("alice", "bob"))
    frame = pd.DataFrame({"Alice": sent.map(states.__getitem__), "Bob": seen.map(states.__getitem__)})
    w.write_csv(tmp_path / "data", frame.assign(pulse=events.intensity.str[:3]))
    init()
    assert totals(process()) == w.sums(w.SHORT)


def test_events_flagged_as_correct(tmp_path, init, process):
    events = w.event_frame()
    w.write_csv(tmp_path / "data", events.assign(ok=~events.error).drop(columns="error"))
    init()
    assert totals(process()) == w.sums(w.SHORT)


def test_the_base_keeps_its_settings_and_comments_but_not_its_input(tmp_path, init):
    s.SHAPES["notebook"](tmp_path / "data")
    base = f'{PROTOCOL_TOML}[input]\ncumulative = true\n[input.names]\ntime = "t"\n[security] # mine\neps_sec = 1e-7\n'
    init(base)
    assert written(tmp_path)["security"] == {"eps_sec": 1e-7}
    assert written(tmp_path)["input"].keys() == {"names"}
    assert "# mine" in (tmp_path / "new.toml").read_text()


def test_a_config_is_never_overwritten(tmp_path, cli):
    s.SHAPES["notebook"](tmp_path / "data")
    (tmp_path / "c").write_text(PROTOCOL_TOML)
    assert cli("init", tmp_path / "c", "--from", tmp_path / "data").status == 2
    assert (tmp_path / "c").read_text() == PROTOCOL_TOML


@pytest.mark.parametrize(
    ("name", "intensities", "probabilities"),
    [
        ("notebook", "?", "?"),
        ("with settings", s.MEANS, "?"),
        ("means in names", s.MEANS, "?"),
        ("npz", s.MEANS, "?"),
        ("lists in rising order", s.MEANS, "?"),
        ("row per mean", s.MEANS, s.SHARES),
    ],
)
def test_without_a_base_the_file_s_settings_are_taken_and_blanks_refused(
    tmp_path, init, process, name, intensities, probabilities
):
    s.SHAPES[name](tmp_path / "data")
    init(None)
    assert written(tmp_path)["protocol"] == {
        "intensities": intensities,
        "probabilities": probabilities,
        "key_basis": "X",
    }
    if probabilities == "?":
        with pytest.raises(InputError, match=r"probabilities|intensities"):
            process_file(tmp_path / "data", tmp_path / "new.toml")
    text = (tmp_path / "new.toml").read_text()
    for key, values in PROTOCOL.items():
        text = text.replace(f'{key} = "?"', f"{key} = {values}")
    (tmp_path / "new.toml").write_text(text)
    assert totals(process()) == w.sums(s.RUN)


def test_a_file_of_ours_gives_the_settings_that_it_carries(tmp_path, init, cli):
    cli("init", tmp_path / "link.toml")
    cli("simulate", "-c", tmp_path / "link.toml", "--records", 2, "--output", tmp_path / "run.h5")
    init(None, data=tmp_path / "run.h5")
    assert process_file(tmp_path / "run.h5", tmp_path / "new.toml", flush=True) == process_file(
        tmp_path / "run.h5", flush=True
    )


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (s.wide().drop(columns="mX_decoy"), "3 for X.detections, 2 for X.errors"),
        (s.wide().set_axis(list("abcdefghijkl"), axis=1), "like none that qkdpost knows"),
        (s.wide().filter(regex="signal|decoy"), r"counts for 2 intensities, but \[protocol\] lists 3"),
        (s.wide().assign(mu2=0.2), "mu2 gives the intensity 0.2"),
        (s.wide(letters="mn"), "exceed detections"),
        (pd.concat([s.wide("{c}{b}_{k}_" + side) for side in ("left", "top")], axis=1), "could each be X.detections"),
        (more_shapes.totals_by_row(m="err_H").assign(err_V=7), "may each be a part of the errors"),
        (more_shapes.totals_by_row(m="sample errors"), "of a sample only"),
        (s.wide("{c}_{b}_{k}", letters=["n", "sample_errors"]), "of a sample only"),
    ],
)
def test_a_proposal_that_cannot_work_is_not_made(tmp_path, init, frame, cause):
    w.write_csv(tmp_path / "data", frame)
    assert re.search(cause, init(status=2))


def test_a_proposal_says_how_much_it_leaves_out(tmp_path, init, process):
    s.workbook(tmp_path / "data", Alignment=s.rows_of(s.wide()[:1] + 1), Night=s.rows_of(s.wide()))
    left = int(s.wide()[:1].filter(regex="^n").to_numpy().sum()) + 6
    assert f"leaves out 'Alignment', with {left:,} detections, 17% of all" in init()
    assert totals(process()) == w.sums(s.RUN)
    frame = s.wide()
    frame.loc[3, "mX_vacuum"] = 10**6
    w.write_csv(tmp_path / "data", frame)
    assert "Invalid: 1 of 5" in init()


def test_a_guess_that_contradicts_the_physics_is_flagged(tmp_path, init):
    w.write_csv(tmp_path / "data", s.wide(levels=["decoy", "signal", "vacuum"]))
    assert "No photon-number distribution explains" in init()
    w.write_csv(tmp_path / "data", s.wide(bases="ZX").pipe(lambda f: f * [1 if "X" in n else 4 for n in f]))
    assert 'set key_basis = "Z"' in init()
    w.write_csv(tmp_path / "data", s.wide().assign(lEC=500))
    assert "far below the Shannon limit" in init()


@pytest.mark.parametrize(
    ("columns", "bits"),
    [
        ({"lEC": 9000}, 45_000),
        ({"syndrome_bits": 9000, "parities": 70}, 45_350),
        ({"leak_a": 9000, "leak_b": 7, "leak": 9007}, 45_035),
    ],
)
def test_leakage_is_found_and_its_parts_are_added(tmp_path, init, process, columns, bits):
    w.write_csv(tmp_path / "data", s.wide().assign(**columns))
    init()
    assert process()["leakage"]["reported_bits"] == bits


def test_each_basis_s_own_leakage_is_found(tmp_path, init):
    w.write_csv(tmp_path / "data", s.wide().assign(lEC_X=9000, lEC_Z=3000))
    init(PROTOCOL_TOML + 'key_basis = "both"\n')
    assert written(tmp_path)["input"]["names"].items() >= {("X.leaked_bits", "lEC_X"), ("Z.leaked_bits", "lEC_Z")}


def test_leakage_in_a_row_of_its_own(tmp_path, init, process):
    (tmp_path / "data").write_text(s.by_level().T.to_csv() + "lambda_EC,45000,,\n")
    init()
    assert process()["leakage"]["reported_bits"] == 45_000


def passing(scale, noise):
    expected = np.outer(scale, s.wide().mean())
    counts = np.random.default_rng(1).poisson(expected) if noise else expected.round().astype(int)
    counts = counts.reshape(-1, 2, 2, 3)
    counts[:, :, 1] = counts.min(axis=2)
    return pd.DataFrame(counts.reshape(-1, 12), columns=s.wide().columns)


RISING = {"evenly": np.linspace(0.05, 1, 20), "from afar": np.geomspace(0.1, 1, 30)}


@pytest.mark.parametrize(
    ("frame", "key"),
    [
        *((passing(scale, noise=False), "expected_counts") for scale in RISING.values()),
        (pd.concat([s.wide()] * 3).cumsum()[::-1], "expected_counts"),
        (s.wide() * 1.01, "expected_counts"),
        (s.wide().assign(syndrome_bytes=1200), "ignore"),
        ((1000 * s.wide() + 1001).clip(upper=999_999).map("{:,}".format), "decimal"),
    ],
)
def test_what_the_counts_cannot_settle_is_left_to_the_user(tmp_path, init, frame, key):
    w.write_csv(tmp_path / "data", frame)
    assert "CHOOSE" in init()
    assert key not in written(tmp_path)["input"]
    with pytest.raises(InputError, match=key):
        process_file(tmp_path / "data", tmp_path / "new.toml", flush=True)
    (tmp_path / "new.toml").write_text((tmp_path / "new.toml").read_text().replace(f"# {key} =", f"{key} ="))
    assert process_file(tmp_path / "data", tmp_path / "new.toml", flush=True)


def partly_totals(columns, intervals=(), earlier=0):
    """Some rows of intervals, and then twelve in which some columns are running totals."""
    frame = passing([*intervals, *[1] * 12], noise=True)
    totals = frame[len(intervals) :].filter(regex=columns)
    frame.loc[len(intervals) :, totals.columns] = totals.cumsum() + earlier * totals.sum()
    return frame


@pytest.mark.parametrize(
    "frame",
    [
        partly_totals(".", [1.2, 1.1]),
        partly_totals(".", [1.2, 1.1])[:7],
        partly_totals(".", [1] * 20),
        partly_totals(".")[:5][::-1],
        partly_totals("X"),
        partly_totals("Z"),
        partly_totals("X", earlier=3),
    ],
)
def test_totals_in_some_rows_or_one_basis_are_not_added_up(tmp_path, init, frame):
    w.write_csv(tmp_path / "data", frame)
    assert "CHOOSE" in init()
    assert written(tmp_path)["input"].get("cumulative", "?") == "?"
    with pytest.raises(InputError, match="cumulative"):
        process_file(tmp_path / "data", tmp_path / "new.toml", flush=True)


@pytest.mark.parametrize("scale", [np.geomspace(0.1, 1, 30), np.geomspace(100, 10_000, 20)])
def test_a_measured_pass_that_only_rises_needs_no_choice(tmp_path, init, process, scale):
    w.write_csv(tmp_path / "data", frame := passing(scale, noise=True))
    init()
    assert totals(process())["X/detections"] == frame.filter(like="nX").sum().tolist()


def test_a_whole_pass_is_no_running_total_but_its_running_totals_are(tmp_path, init, process):
    frame = passing(np.exp(-(np.linspace(-2, 2, 61) ** 2)), noise=True)
    for saved in (frame, frame.cumsum()):
        w.write_csv(tmp_path / "data", saved)
        init()
        assert totals(process())["X/detections"] == frame.filter(like="nX").sum().tolist()
