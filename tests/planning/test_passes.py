"""Planning and simulating a pass, detectors as data sheets state them, two keys, and blocks by the clock."""

import json
import math
from itertools import product

import numpy as np
import pytest

import qkdpost
from qkdpost import Config, ConfigError, InputError, Processor
from qkdpost.config import PartialConfig
from qkdpost.config.channel import Channel
from qkdpost.planning import plan, planned_config, simulate
from qkdpost.planning.link import Link
from tests.support import PROTOCOL, PROTOCOL_TOML

DETECTORS = {"detector_efficiency": 0.5, "dark_count_hz": 3000, "gate_ns": 1, "dead_time_ns": 50, "p_ap": 0.001}


def write_profile(folder, rows):
    (folder / "pass.csv").write_text("time,loss_db\n" + "".join(f"{time},{loss}\n" for time, loss in rows))
    return DETECTORS | {"loss_profile": folder / "pass.csv"}


def overhead(time):
    distance = math.hypot(1, time / 68)
    return 30 + 20 * math.log10(distance) + 1.5 * (distance - 1)


@pytest.fixture
def channel(tmp_path):
    return write_profile(tmp_path, [(time, overhead(time)) for time in range(-220, 221, 5)])


@pytest.fixture
def config_file(channel, tmp_path):
    keys = channel | {"loss_profile": "pass.csv"}
    (tmp_path / "pass.toml").write_text("[channel]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items()))
    return tmp_path / "pass.toml"


def processed(config, **options):
    processor = Processor(config)
    return [r for batch in simulate(config, **options) for r in processor.push_batch(batch)] + processor.flush()


def test_a_constant_profile_gives_the_steady_links_plan(tmp_path):
    over_time = plan({"channel": write_profile(tmp_path, [(0, 25), (40, 25), (100, 25)])})
    assert over_time.window == (0, 100)
    for block in ({"seconds": 100}, {"pulses": 1e10}):
        steady = plan({"channel": DETECTORS | {"loss_db": 25}, "block": block})
        same = {"intensities", "probabilities", "key_probability", "record", "secure_length", "pulses", "seconds"}
        assert over_time.model_dump(include=same) == steady.model_dump(include=same)


def test_the_planned_counts_are_the_integral_over_the_window(channel):
    found = plan({"channel": channel})
    (start, end), knots = found.window, np.arange(-220, 221, 5)
    times = np.arange(start + 0.005, end, 0.01)
    eta = 0.5 * 10 ** (-np.interp(times, knots, list(map(overhead, knots))) / 10)
    gains = 1.001 * (1 - (1 - 6e-6) * np.exp(-np.outer(found.intensities, eta)))
    alive = 1 / (1 + 4 * (found.probabilities @ gains) / 2)
    counts = found.key_probability**2 * 1e6 * np.array(found.probabilities) * (gains @ alive)
    assert found.record["X"]["detections"] == pytest.approx(counts, rel=1e-5, abs=1)


@pytest.mark.slow
def test_no_other_window_gives_more_key(channel):
    found = plan({"channel": channel})
    assert found.secure_length > 2 * found.whole_pass_length > 0
    for shifts in product((-15, 0, 15), repeat=2):
        window = [end + shift for end, shift in zip(found.window, shifts, strict=True)]
        other = plan({"channel": channel | {"window": window}})
        assert (list(other.window), other.secure_length <= 1.001 * found.secure_length) == (window, True)


def test_key_is_found_in_a_clear_spell_where_the_whole_pass_has_none(tmp_path):
    rows = [(0, 33), (40, 33), (40, "inf"), (700, "inf"), (700, 29), (800, 29), (800, 50), (1000, 50)]
    found = plan({"channel": write_profile(tmp_path, rows)})
    assert (found.window, found.whole_pass_length) == ((700, 800), 0)


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "key_basis"), [("mcdiarmid", "X"), ("renyi", "Z"), ("kl", "both")])
@pytest.mark.exhaustive
def test_the_simulated_key_is_within_the_scatter_of_the_planned_one(channel, bound, key_basis):
    problem = {"channel": channel, "security": {"bound": bound}, "protocol": PROTOCOL | {"key_basis": key_basis}}
    if key_basis == "both":
        problem["plan"] = {"receiver_key_probability": 0.5}
    found = plan(problem)
    config = planned_config(problem, found)
    runs = [processed(config, seed=seed, records=30) for seed in range(25)]
    assert {len(results) for results in runs} == {len(config.protocol.key_bases)}
    lengths = [sum(result.secure_length for result in results) for results in runs]
    scatter = np.std(lengths, ddof=1)
    assert 0 < scatter < 0.1 * found.secure_length
    assert abs(np.mean(lengths) - found.secure_length) < 4 * scatter / math.sqrt(len(lengths))


def test_simulated_records_follow_the_profile_and_hold_every_pulse(channel):
    config = {"protocol": PROTOCOL, "channel": channel | {"window": [-100, 50.5]}}
    records = [record for batch in simulate(config, pulses=10**9) for record in batch.records()]
    assert [record["time"] for record in records] == list(range(-100, 51, 10))
    assert [sum(r["X"]["sent"] + r["Z"]["sent"]) for r in records] == [10**9] * 15 + [5 * 10**7]
    for record in records[:-1]:
        gain = 0.7 * (0.25 * 10 ** (-overhead(record["time"] + 5) / 10) + 6e-6)
        assert record["X"]["detections"][0] == pytest.approx(gain * record["X"]["sent"][0], rel=0.03)
    with pytest.raises(InputError, match="not both"):
        simulate(config, records=10, pulses=10**9)


@pytest.mark.slow
def test_a_pass_goes_from_plan_to_process_in_another_folder(cli, config_file, tmp_path):
    (folder := tmp_path / "out").mkdir()
    out = cli("plan", "-c", config_file, "-o", folder / "planned.toml", "--plot", folder / "pass.svg").out
    found = plan(config_file)
    assert "after seeing the counts is outside the proofs" in " ".join(out.split())
    picture = (folder / "pass.svg").read_text("utf-8")
    assert all(text in picture for text in ("Loss (dB)", "Error rate (%)", f"Window: {found.window[0]:g} to"))
    assert qkdpost.secure_length(found.record, folder / "planned.toml").secure_length == found.secure_length
    for config, run in ((folder / "planned.toml", folder / "a.jsonl"), (config_file, folder / "b.jsonl")):
        assert cli("simulate", "-c", config, "-o", run).status == 0
        assert str(tmp_path) not in run.read_text()
        assert len(qkdpost.process_file(run)) == 1


@pytest.mark.slow
def test_a_sweep_adds_loss_to_the_pass_and_marks_where_its_key_ends(cli, config_file, tmp_path):
    done = cli("plan", "-c", config_file, "--loss", "0,1,30", "-j", 1, "--json", "--plot", tmp_path / "a.svg")
    clear, hazy, lost = map(json.loads, done.out.splitlines())
    assert clear["secure_length"] > hazy["secure_length"] > lost["secure_length"] == 0
    assert all(text in (tmp_path / "a.svg").read_text("utf-8") for text in ("no key", "Secure bits per pass"))
    cli("plan", "--loss", "0,10", "-j", 1, "--per", "second", "--plot", tmp_path / "b.svg")
    assert "Secure bits per second at 100 MHz" in (picture := (tmp_path / "b.svg").read_text("utf-8"))
    assert "no key" not in picture


def test_a_pass_without_key_says_how_many_would_do(channel):
    pins = {"intensities": [0.5, 0.25, 1e-6], "probabilities": [0.3, 0.5, 0.2]}
    found = plan({"channel": channel | {"clock_hz": 2e6}, "plan": pins})
    assert f"{found.smallest_block} such passes in one block would" in found.reason
    assert plan({"channel": channel | {"clock_hz": 2e6 * found.smallest_block}, "plan": pins}).secure_length
    with pytest.raises(InputError, match="no settings"):
        planned_config({"channel": channel}, found)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--block", 1e6], "takes no block size"),
        (["--distance", 10], "has no length"),
        (["--bound", "kl,mcdiarmid", "--plot", "a.png"], "one plan of a pass"),
        (["--loss", "0,1", "-o", "a.toml"], "holds one plan"),
        (["-o", "pass.csv"], "that is the input"),
        (["--clock", 2e9], "between two pulses"),
    ],
)
def test_options_that_do_not_suit_a_pass_are_refused(cli, config_file, monkeypatch, options, complaint):
    monkeypatch.chdir(config_file.parent)
    done = cli("plan", "-c", config_file, *options)
    assert (done.status, complaint in done.err) == (2, True)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"loss_db": 3}, "use extra_loss_db"),
        ({"p_dc": 1e-6}, "not both"),
        ({"window": [10, 5]}, "does not end after"),
        ({"window": [0, 300]}, "runs from -220 to 220 s"),
        ({"loss_profile": None, "window": [0, 1]}, "goes with loss_profile"),
        ({"dark_count_hz": None}, "goes with dark_count_hz"),
        ({"dark_count_hz": 1e9}, "limit is 25%"),
    ],
)
def test_a_contradictory_channel_is_refused(channel, keys, complaint):
    with pytest.raises(ConfigError, match=complaint):
        plan({"channel": channel | keys})


def test_dark_counts_in_hertz_fill_the_gate_or_else_the_period():
    assert Channel(dark_count_hz=200, gate_ns=0.5).dark_probability == pytest.approx(1e-7)
    assert Channel(dark_count_hz=200, clock_hz=1e7).dark_probability == pytest.approx(2e-5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dead_time_ns", [5, 10, 50, 333])
def test_dead_time_agrees_with_a_detector_followed_pulse_by_pulse(dead_time_ns):
    channel = Channel(loss_db=0, detector_efficiency=0.5, p_ap=0, p_dc=0, dead_time_ns=dead_time_ns)
    rng, pulses, (intensities, probabilities) = np.random.default_rng(1), 10**6, PROTOCOL.values()
    setting = rng.choice(3, pulses, p=probabilities)
    lit = np.flatnonzero(rng.random(pulses) < -np.expm1(-0.5 * np.array(intensities))[setting])
    ready, clicks = [0, 0], [0, 0, 0]
    for pulse, detector in zip(lit.tolist(), rng.integers(2, size=len(lit)).tolist(), strict=True):
        if 10 * pulse >= ready[detector]:
            ready[detector] = 10 * pulse + dead_time_ns
            clicks[setting[pulse]] += 1
    modelled = pulses * np.array(Link(channel).per_pulse(intensities, probabilities, test_basis=False)[0])
    assert (abs(clicks - modelled) < 4 * np.sqrt(modelled)).all()


@pytest.mark.slow
@pytest.mark.parametrize("block", [{"sifted_bits": 10**7}, {"pulses": 10**10}])
@pytest.mark.exhaustive
def test_two_keys_double_an_unbiased_link_and_never_lose_to_one(block):
    both = {"protocol": PROTOCOL | {"key_basis": "both"}, "block": block}
    even = {"plan": {"key_probability": 0.5}}
    found = plan(both | even)
    config = planned_config(both, found)
    lengths = {basis: qkdpost.secure_length(found.record, config, basis).secure_length for basis in "XZ"}
    assert (found.secure_lengths, found.secure_length) == (lengths, sum(lengths.values()))
    assert block in ({"sifted_bits": found.sifted_length}, {"pulses": found.pulses})
    assert found.rate > 1.8 * plan({"block": block} | even).rate
    assert plan(both).rate >= max(found.rate, 0.99 * plan({"block": block}).rate)


@pytest.mark.slow
def test_two_keys_lean_to_the_basis_with_more_to_give():
    both = {"protocol": PROTOCOL | {"key_basis": "both"}, "plan": {"receiver_key_probability": 0.2}}
    found = plan(both)
    assert found.key_probability < 0.5
    assert found.secure_lengths["Z"] > 5 * found.secure_lengths["X"]


@pytest.mark.slow
def test_a_run_of_two_keys_is_compared_and_fitted_with_its_pulses_counted_once(cli, tmp_path):
    (config := tmp_path / "link.toml").write_text(PROTOCOL_TOML + 'key_basis = "both"\n[block]\nwhole_run = true\n')
    cli("simulate", "-c", config, "-o", tmp_path / "run.h5", "--records", 30)
    results = qkdpost.process_file(tmp_path / "run.h5")
    lines = list(map(json.loads, cli("compare", tmp_path / "run.h5", "--json").out.splitlines()))
    own = [(line["key_basis"], line["secure_length"]) for line in lines if line["bound"] == "mcdiarmid"]
    assert own == [(basis, result.secure_length) for basis, result in zip("XZ", results, strict=True)]
    assert all(line["secure_length"] for line in lines)
    fit = json.loads(cli("plan", "--from-run", tmp_path / "run.h5", "--json").out)["fit"]
    assert (fit["pulses"], fit["secure_length"]) == (3 * 10**9, sum(length for _, length in own))
    assert fit["rate"] == pytest.approx(fit["secure_length"] / fit["pulses"], rel=0.05)


@pytest.mark.slow
def test_blocks_by_the_clock_are_planned_swept_and_simulated(cli, tmp_path):
    (path := tmp_path / "link.toml").write_text("[channel]\nclock_hz = 1e9\n[block]\nseconds = 0.7\n")
    found = plan(path)
    assert (found.pulses, found.block_text) == (7 * 10**8, "0.7 seconds")
    results = processed(planned_config(path, found))
    assert len(results) == 10
    assert np.mean([result.secure_length for result in results]) == pytest.approx(found.secure_length, rel=0.05)
    rows = cli("plan", "-c", path, "--block", "0.0001,2.5", "-j", 1).out.splitlines()
    assert [row.split()[3] for row in rows] == ["seconds", "0.0001", "2.5"]
    short = plan(dict(PartialConfig.load(path)) | {"block": {"seconds": 1e-4}})
    assert 1e-4 < short.smallest_block < 0.7
    assert f"is {short.smallest_block} seconds" in short.reason


def test_a_whole_run_of_unknown_length_cannot_be_planned():
    with pytest.raises(ConfigError, match="does not say how long"):
        plan(Config.parse({"protocol": PROTOCOL, "block": {"whole_run": True}}))
