"""Plans for a stated receiver, and for a sender with three states."""

import json
import tomllib

import numpy as np
import pytest

import qkdpost
from qkdpost.model import Config, ConfigError, PartialConfig
from qkdpost.output.run_file import write_run
from qkdpost.planning import FittedRun, planned_config, simulate, sweep, variants
from qkdpost.planning.expected import Setup, expected_block
from qkdpost.planning.link import Link
from tests.support import PROTOCOL, make_config

PASSIVE = {
    "choice": "passive",
    "key_share": 0.6,
    "key_share_tolerance": 0.01,
    "efficiencies": {"X": [78, 74], "Z": [80, 70]},
    "efficiency_tolerance": 0.01,
    "dark_counts": {"X": [1e-6, 2e-6], "Z": [1e-6, 1e-6]},
    "dark_count_tolerance": 0.3,
}
ACTIVE = PASSIVE | {"choice": "active", "key_share_tolerance": 0}
CHANNEL = {"loss_db": 10, "detector_efficiency": 0.2, "p_ap": 0.005, "e_mis": 0.01, "dead_time_ns": 100}
SOURCE_PINS = {"intensities": [0.5, 0.08, 0.0005], "probabilities": [0.85, 0.13, 0.02]}
TOML = """
[protocol]
key_basis = "Z"
states = 3
[receiver]
choice = "passive"
efficiencies = { X = [78, 74], Z = [80, 70] }
dark_counts = 1e-6
[channel]
loss_db = 8
p_ap = 0.005
[block]
pulses = 1e10
[plan]
intensities = [0.5, 0.08, "free"]
probabilities = [0.8, 0.18, 0.02]
"""


def link(receiver, **limits):
    return {"receiver": receiver, "channel": CHANNEL, "block": {"pulses": 10**10}, "plan": limits}


def bare_plan(config):
    """Without the costs, which take most of the time."""
    return next(sweep(variants(config)))


def simulated_length(config, path, **amount):
    """The mean over a run's blocks, from the file alone."""
    write_run(path, config, simulate(config, seed=1, **amount))
    results = qkdpost.process_file(path)
    assert {result.status for result in results} == {"key"}
    return np.mean([result.secure_length for result in results]) * len(config.protocol.key_bases)


def test_the_saved_plan_is_borne_out_by_a_simulation(cli, tmp_path):
    (given := tmp_path / "link.toml").write_text(TOML)
    done = cli("plan", "-c", given, "-o", tmp_path / "planned.toml", "--json")
    found, config = qkdpost.planning.Plan(**json.loads(done.out)), Config.load(tmp_path / "planned.toml")
    assert (config.protocol.states, config.protocol.key_basis) == (3, "Z")
    assert config.protocol.sender_key_probability == found.key_probability
    assert config.receiver.key_share == found.receiver_key_probability != found.key_probability
    assert qkdpost.secure_length(found.record, config).secure_length == found.secure_length
    assert {cost.imperfection for cost in found.costs} == {"efficiency_mismatch", "passive_choice", "three_states"}
    run = tmp_path / "run.h5"
    assert cli("simulate", "-c", tmp_path / "planned.toml", "-o", run, "--records", 60, "--pulses", "1e10").status == 0
    lengths = [result.secure_length for result in qkdpost.process_file(run)]
    assert np.mean(lengths) == pytest.approx(found.secure_length, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("receiver", "limits"),
    [(ACTIVE, {}), (PASSIVE, {"states": 3, "key_basis": "Z"}), (PASSIVE, {"key_basis": "both"})],
    ids=["active", "three states", "both bases"],
)
@pytest.mark.exhaustive
def test_every_kind_of_link_gives_its_planned_length(tmp_path, receiver, limits):
    config = link(receiver, **SOURCE_PINS, **limits, key_probability=0.6)
    found = bare_plan(config)
    planned = planned_config(config, found)
    length = simulated_length(planned, tmp_path / "run.jsonl", records=40, pulses=10**10)
    assert length == pytest.approx(found.secure_length, rel=0.02)
    assert all((found.secure_lengths or {}).values())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_pass_gives_its_planned_length(tmp_path):
    (profile := tmp_path / "pass.csv").write_text("time,loss_db\n-200,45\n0,18\n200,45\n")
    channel = CHANNEL | {"loss_db": None, "loss_profile": profile, "dark_count_hz": 2000, "gate_ns": 1}
    config = {"receiver": PASSIVE, "channel": channel, "plan": {"intensities": SOURCE_PINS["intensities"]}}
    found = qkdpost.plan(config)
    assert -200 < found.window[0] < 0 < found.window[1] < 200
    assert found.secure_length > found.whole_pass_length
    assert found.costs[0].rate > found.rate
    length = simulated_length(planned_config(config, found), tmp_path / "run.h5")
    assert length == pytest.approx(found.secure_length, rel=0.05)


@pytest.mark.parametrize(
    ("receiver", "pin", "share"),
    [
        (PASSIVE, None, 0.6),
        (ACTIVE, 0.55, 0.55),
        (PASSIVE | {"key_share": None}, 0.7, 0.7),
        (ACTIVE, None, None),
        (PASSIVE | {"key_share": None}, None, None),
    ],
)
@pytest.mark.exhaustive
def test_key_share_is_chosen_where_it_is_free(receiver, pin, share):
    found = bare_plan(link(receiver, **SOURCE_PINS, key_probability=0.9, receiver_key_probability=pin))
    assert found.receiver.key_share == found.receiver_key_probability
    if share:
        assert found.receiver_key_probability == share
        return
    config = planned_config(link(receiver), found)
    for other in (0.6, 0.8, 0.985):
        setup = Setup(config.protocol, 0.9, config.security, config.receiver.model_copy(update={"key_share": other}))
        assert expected_block(setup, Link(config.channel), config.block).rate < found.rate


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_cost_is_what_a_plan_for_the_mended_link_gains():
    tolerant = {"probabilities": [0.8, 0.18, 0.02], "states": 3, "intensity_tolerance": 0.02, "power_tolerance": 0.05}
    mends = {
        "efficiency_mismatch": ({"efficiencies": 1}, {}),
        "efficiency_tolerance": ({"efficiency_tolerance": 0}, {}),
        "key_share": ({"key_share": None}, {}),
        "key_share_tolerance": ({"key_share_tolerance": 0}, {}),
        "dark_count_mismatch": ({"dark_counts": 1e-6}, {}),
        "dark_count_tolerance": ({"dark_count_tolerance": 0}, {}),
        "passive_choice": (ACTIVE, {}),
        "three_states": ({}, {"states": 4}),
        "intensity_tolerance": ({}, {"intensity_tolerance": 0}),
        "power_tolerance": ({}, {"power_tolerance": 0}),
    }
    found = qkdpost.plan(link(PASSIVE, **tolerant))
    assert {cost.imperfection for cost in found.costs} == mends.keys()
    gains = [cost.gain for cost in found.costs]
    assert gains == sorted(gains, reverse=True)
    assert gains[0] > 0.2
    for cost in found.costs[::4]:  # each takes a whole plan
        receiver, limits = mends[cost.imperfection]
        mended = bare_plan(link(PASSIVE | receiver, **tolerant | limits))
        assert cost.rate == pytest.approx(mended.rate, rel=0.01), cost.imperfection
        assert cost.gain == cost.rate / found.rate - 1


@pytest.mark.slow
def test_without_key_the_costs_say_which_mend_would_give_some():
    unequal = {"choice": "active", "efficiencies": [1, 0.1], "dark_counts": 1e-6, "dark_count_tolerance": 0.1}
    found = qkdpost.plan(link(unequal, **SOURCE_PINS) | {"block": {"sifted_bits": 10**13}})
    assert (found.secure_length, found.smallest_block) == (0, None)
    assert "[receiver]" in found.reason
    assert [(cost.imperfection, cost.rate > 0, cost.gain) for cost in found.costs] == [
        ("efficiency_mismatch", True, None),
        ("dark_count_tolerance", False, None),
    ]


def test_the_printed_sections_are_the_plan_and_the_costs_are_listed(cli, tmp_path):
    given = '[receiver]\nchoice = "active"\nefficiencies = [1, 0.9]\ndark_counts = 1e-6\n'
    (path := tmp_path / "link.toml").write_text(given + TOML[TOML.index("[plan]") :])
    text = cli("plan", "-c", path).out
    pasted = Config.parse(tomllib.loads(text[text.index("[security]") :]))
    setup = Setup(pasted.protocol, pasted.protocol.sender_key_probability, pasted.security, pasted.receiver)
    channel = PartialConfig.parse({"receiver": pasted.receiver, "channel": {}}).channel
    assert f"{expected_block(setup, Link(channel), pasted.block).length:,}" in text
    assert "all detectors as efficient as the best +" in " ".join(text.split())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_is_fitted_behind_its_receiver():
    truth = CHANNEL | {"p_ap": 0, "dead_time_ns": 0, "p_dc": 5e-6, "e_mis_test": 0.02}
    protocol = PROTOCOL | {"sender_key_probability": 0.7, "states": 3}
    config = make_config(protocol=protocol, receiver=PASSIVE, channel=truth, block={"pulses": 10**10})
    results = qkdpost.Processor(config).push_batch(next(simulate(config, records=20, pulses=10**10)))
    run = FittedRun(config, results)
    names = "loss_db", "p_dc", "e_mis", "e_mis_test"
    assert [getattr(run.config.channel, name) for name in names] == pytest.approx([truth[n] for n in names], rel=0.03)
    found = run.compared(bare_plan(run.config))
    assert found.fit.rate == pytest.approx(found.fit.secure_length / found.fit.pulses, rel=0.02)
    assert (found.states, found.receiver_key_probability, len(found.warnings)) == (3, 0.6, 1)
    assert found.improvement > 1


@pytest.mark.parametrize(
    ("config", "complaint"),
    [
        ({"protocol": {"states": 3}}, "needs a .receiver. section"),
        ({"protocol": {"states": 5}}, "neither 3 nor 4"),
        ({"protocol": {"states": 3, "key_basis": "both"}, "receiver": ACTIVE}, 'cannot be "both"'),
        (link(PASSIVE, receiver_key_probability=0.9), "contradicts the splitter's"),
        (link(PASSIVE | {"key_share": None}, receiver_key_probability=0.995), "one arm without light"),
        (link(ACTIVE) | {"channel": {"model": "chau2018"}}, "has no single detectors"),
    ],
)
def test_what_cannot_be_planned_is_refused(config, complaint):
    with pytest.raises(ConfigError, match=complaint):
        qkdpost.plan(config)


def test_a_sweep_over_other_bounds_is_refused(cli, tmp_path):
    (path := tmp_path / "link.toml").write_text(TOML)
    done = cli("plan", "-c", path, "--bound", "renyi,kl")
    assert (done.status, done.out) == (2, "")
    assert '"kl" is proved only for an ideal receiver' in done.err


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_block_of_a_few_thousand_bits_is_planned_about_as_well_as_by_a_good_guess():
    config = link(PASSIVE) | {"block": {"sifted_bits": 2500}}
    pins = {"intensities": [0.5, 0.12, 0.0005], "probabilities": [0.1, 0.87, 0.03], "key_probability": 0.5}
    assert bare_plan(config).rate > 0.95 * bare_plan(config | {"plan": pins}).rate > 0
