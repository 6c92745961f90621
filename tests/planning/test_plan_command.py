import csv
import json
import subprocess
import sys
import tomllib

import pytest

import qkdpost
from qkdpost.model import Config
from qkdpost.planning import simulate
from tests.support import COMMAND, PROTOCOL, PROTOCOL_TOML, make_config, write_jsonl

LINK = "[channel]\nlength_km = 75\nclock_hz = 1e9\n[block]\nsifted_bits = 1e7\n"


@pytest.fixture
def link(tmp_path):
    (path := tmp_path / "link.toml").write_text(LINK)
    return path


def plans(cli, *options):
    done = cli("plan", "--json", "--jobs", 1, *options)
    assert done.status == 0, done.err
    return [json.loads(line) for line in done.out.splitlines()]


def test_the_pasted_protocol_reproduces_the_plan_and_a_simulation_bears_it_out(cli, link, tmp_path):
    (plan,) = plans(cli, "-c", link)
    text = cli("plan", "-c", link).out
    assert f"{plan['secure_length']:,}" in text
    assert f"time per block at 1000 MHz {plan['pulses'] / 1e9:.3g} s" in " ".join(text.split())
    link.write_text(LINK + text[text.index("[protocol]") :])
    assert qkdpost.secure_length(plan["record"], Config.load(link)).secure_length == plan["secure_length"]
    assert (
        cli("simulate", "-c", link, "-o", tmp_path / "run.h5", "--records", 20, "--pulses", plan["pulses"]).status == 0
    )
    results = qkdpost.process_file(tmp_path / "run.h5", make_config(protocol=Config.load(link).protocol))
    assert sum(result.secure_length for result in results) / 20 == pytest.approx(plan["secure_length"], rel=0.02)


@pytest.mark.slow
def test_no_key_is_an_answer_and_not_an_error(cli, link):
    done = cli("plan", "-c", link, "--block", 500)
    assert done.status == 0
    assert "No settings give key with blocks of 500 sifted bits. The smallest block" in done.out
    assert "[protocol]" not in done.out


def test_options_stand_in_for_the_config(cli, link):
    (plan,) = plans(cli, "-c", link, "--loss", 15, "--clock", "1e6", "--intensities", 2, "--bound", "kl")
    assert (len(plan["intensities"]), plan["bound"], plan["seconds"]) == (2, "kl", plan["pulses"] / 1e6)
    assert plan["rate"] == plans(cli, "-c", link, "--intensities", 2, "--bound", "kl")[0]["rate"]


def test_the_papers_model_sweeps_over_loss(cli, link):
    link.write_text('[channel]\nmodel = "chau2018"\n')
    near, usual = plans(cli, "-c", link, "--loss", "10,20")
    assert (near["channel"]["eta_ch"], near["channel"]["eta_sys"]) == pytest.approx((0.1, 0.01))
    assert usual["rate"] == pytest.approx(plans(cli, "-c", link)[0]["rate"])
    assert "has no length" in cli("plan", "-c", link, "--distance", 10).err


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_parallel_sweep_equals_a_serial_one_and_is_saved(cli, link, tmp_path):
    options = ["-c", link, "--distance", "0..300", "--points", "3", "--bound", "mcdiarmid,rusca2018"]
    saving = ["--jobs", "2", "--json", "-o", tmp_path / "sweep.csv", "--plot", tmp_path / "sweep.svg"]
    done = subprocess.run([*COMMAND, "plan", *options, *saving], capture_output=True, text=True, check=True)
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert found == plans(cli, *options)
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["rate"]) for row in rows] == [plan["rate"] for plan in found]
    assert [(row["length_km"], row["loss_db"]) for row in rows[:3]] == [
        ("0.0", "0.0"),
        ("150.0", "30.0"),
        ("300.0", "60.0"),
    ]
    assert [bool(row["intensity_3"]) for row in rows] == [True, True] + [False] * 4
    assert found[0]["rate"] > found[1]["rate"] > found[2]["rate"] == 0
    picture = (tmp_path / "sweep.svg").read_text("utf-8")
    assert all(text in picture for text in ("Distance (km)", "rusca2018, 2 intensities", "1e7 sifted bits"))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "magic", "loss"), [("a.png", b"\x89PNG", 10), ("a.PDF", b"%PDF", 90)])
def test_a_sweep_over_blocks_is_drawn_with_or_without_key(cli, tmp_path, name, magic, loss):
    done = cli("plan", "--block", "1e2..1e6", "--points", 3, "--loss", loss, "--plot", tmp_path / name, "-j", 1)
    assert [line.split()[3] for line in done.out.splitlines()[1:]] == ["100", "10,000", "1,000,000"]
    assert done.out.count("no key") == (1 if loss == 10 else 3)
    assert (tmp_path / name).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--loss", "0:30"], "10,20,30 or 0..30"),
        (["--loss", "nan"], "cannot use 'nan'"),
        (["--loss", 500], "loss_db"),
        (["--block", "0..100"], "from 1 up"),
        (["--block", "1e20"], "sifted_bits"),
        (["--intensities", 1], "from 2 to 10"),
        (["--bound", "chau"], "'chau2018'"),
        (["--bound", "kl,lim2014", "--intensities", "3..4"], "exactly 3"),
        (["--clock", 0], "clock_hz"),
        (["--loss", 1, "--distance", 1], "not both"),
        (["--plot", "a.png"], "needs several values"),
        (["--loss", "0..9", "--plot", "a.jpg"], ".png, .svg or .pdf"),
        (["--loss", "0..9", "--plot", "missing/a.png", "-o", "a.csv"], "cannot write there"),
        (["-o", "a.txt"], "must end in .csv"),
        (["--loss", "0..30", "--block", "1e5..1e9", "--points", 500], "limit is 10,000"),
    ],
)
def test_mistakes_are_refused_and_write_nothing(cli, tmp_path, monkeypatch, options, complaint):
    monkeypatch.chdir(tmp_path)
    done = cli("plan", *options)
    assert (done.status, done.out) == (2, "")
    assert complaint in done.err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_planning_loads_nothing_slow():
    slow = "{'h5py', 'zmq', 'matplotlib', 'scipy'}"
    code = f"import sys; from qkdpost.cli import main; assert main(['plan']) == 0; assert not {slow} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


TRUTH = {"loss_db": 17.0, "detector_efficiency": 1.0, "p_ap": 0.0, "p_dc": 2e-5, "e_mis": 0.012, "e_mis_test": 0.025}


def recorded(tmp_path, *, keep_sent=True, receiver=None, count=200, extra=""):
    """A run of the true link, and a config that tells nothing of it."""
    protocol = PROTOCOL | {"receiver_key_probability": receiver}
    config = make_config(protocol=protocol, channel=TRUTH | {"key_probability": 0.6})
    records = list(next(simulate(config, records=count, pulses=10**8, seed=2)).records())
    for record in () if keep_sent else records:
        del record["X"]["sent"], record["Z"]["sent"]
    (tmp_path / "run.toml").write_text(PROTOCOL_TOML + "[block]\nsifted_bits = 1e7\n" + extra)
    return "--from-run", write_jsonl(tmp_path / "run.jsonl", records), "-c", tmp_path / "run.toml"


def test_a_run_gives_back_its_channel_and_the_gain_from_better_settings(cli, tmp_path):
    options = recorded(tmp_path)
    (plan,) = plans(cli, *options)
    assert {name: plan["channel"][name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.02)
    assert plan["channel"]["loss_db"] == pytest.approx(17, abs=0.01)
    fit = plan["fit"]
    assert (fit["key_probability"], fit["receiver_key_probability"]) == pytest.approx((0.6, 0.6), abs=1e-3)
    assert fit["pulses"] == 2 * 10**10
    assert fit["rate"] == pytest.approx(fit["secure_length"] / fit["pulses"], rel=0.03)
    assert plan["improvement"] == plan["rate"] / fit["rate"] > 1.3
    assert plan["warnings"] == []

    text = cli("plan", *options).out
    assert f"These give {plan['improvement'] - 1:.0%} more key" in text
    pasted = Config.parse(tomllib.loads(text[text.index("[channel]") :]) | {"block": {"sifted_bits": 10**7}})
    assert qkdpost.plan(pasted).rate == plan["rate"]


def test_a_run_without_sent_still_gives_the_gain(cli, tmp_path):
    (known,) = plans(cli, *recorded(tmp_path))
    (plan,) = plans(cli, *recorded(tmp_path, keep_sent=False))
    assert plan["improvement"] == pytest.approx(known["improvement"], rel=0.01)
    assert "no `sent` counts" in plan["warnings"][0]


def test_a_passive_receiver_is_noticed_and_can_be_pinned(cli, tmp_path):
    (plan,) = plans(cli, *recorded(tmp_path, receiver=0.5))
    assert plan["fit"]["receiver_key_probability"] == pytest.approx(0.5, abs=1e-3)
    assert "pin receiver_key_probability" in plan["warnings"][0]
    (pinned,) = plans(cli, *recorded(tmp_path, receiver=0.5, extra="[plan]\nreceiver_key_probability = 0.5"))
    assert pinned["warnings"] == []
    assert 1 < pinned["improvement"] < plan["improvement"]


def test_a_short_run_is_compared_at_its_own_length(cli, tmp_path):
    (plan,) = plans(cli, *recorded(tmp_path, count=5))
    assert plan["block_size"] == plan["fit"]["sifted_length"] < 10**7
    assert "not for [block]'s 10,000,000" in plan["warnings"][0]


def test_a_run_that_cannot_be_fitted_is_said_to_be_so(cli, tmp_path):
    options = recorded(tmp_path)
    config = tmp_path / "run.toml"
    config.write_text(PROTOCOL_TOML.replace("0.5, 0.15", "0.15, 0.5"))
    assert "contradict its [protocol]" in cli("plan", *options).out
    write_jsonl(tmp_path / "run.jsonl", [{basis: {"detections": [9, 1, 0], "errors": [0, 0, 0]} for basis in "XZ"}])
    done = cli("plan", *options)
    assert done.status == 2
    assert "at least 100 of each" in done.err


def test_a_measured_run_is_modelled_near_its_real_rate(cli, shared):
    run = shared / "real-runs/car-to-car"
    (plan,) = plans(cli, "--from-run", run.with_suffix(".h5"), "-c", run.with_suffix(".toml"))
    assert plan["fit"]["rate"] == pytest.approx(plan["fit"]["secure_length"] / plan["fit"]["pulses"], rel=0.3)
    assert "rough guide" in plan["warnings"][0]


def test_a_protocol_may_hold_only_the_key_basis(cli, tmp_path):
    (tmp_path / "link.toml").write_text('[protocol]\nkey_basis = "Z"\n[channel]\nloss_db = 5\n')
    outcome = cli("plan", "--config", tmp_path / "link.toml")
    assert 'key_basis = "Z"' in outcome.out
    assert "afterpulses add about 2%" in outcome.err
