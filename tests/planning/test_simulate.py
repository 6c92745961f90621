import json
import math

import h5py
import numpy as np
import pytest

import qkdpost
from qkdpost.config.channel import Channel
from qkdpost.model import Config, ConfigError, InputError, PartialConfig
from qkdpost.output.run_file import write_run
from qkdpost.planning import simulate
from qkdpost.planning.link import response
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config


def records(config, count=3, pulses=10**7, seed=0):
    return [record for batch in simulate(config, records=count, pulses=pulses, seed=seed) for record in batch.records()]


def test_the_models_follow_their_formulas():
    assert response(Channel(model="chau2018"), 0.5) == pytest.approx(
        (1.04 * (1.2e-6 + 0.5e-3), 1.04 * 6e-7 + (5e-5 + 2e-5) * 0.5), rel=1e-12
    )
    channel = Channel(length_km=40, db_per_km=0.25, detector_efficiency=0.5, p_dc=1e-4, p_ap=0.02, e_mis=0.03)
    clicks = 1 - (1 - 2e-4) * math.exp(-0.05 * 0.4)
    expected = 1.02 * clicks, 1e-4 + 0.03 * (1 - math.exp(-0.05 * 0.4)) + 0.01 * clicks
    assert response(channel, 0.4) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("channel", "complaint"),
    [
        ({"eta_sys": 0.1}, 'eta_sys belongs to model = "chau2018"'),
        ({"model": "chau2018", "loss_db": 3}, 'loss_db belongs to model = "fibre"'),
        ({"loss_db": 3, "length_km": 10}, "not both"),
        ({"loss_db": 3, "db_per_km": 0.2}, "not both"),
        ({"length_km": 5000}, "1000 dB"),
        ({"loss_db": -3}, "loss_db: should be greater"),
        ({"detector_efficiency": 20}, "detector_efficiency: should be less"),
        ({"model": "chau2018", "eta_sys": 1e-5}, "most photons would be errors"),
        ({"los_db": 3}, "Did you mean 'loss_db'"),
    ],
)
def test_a_bad_channel_is_refused(channel, complaint):
    with pytest.raises(ConfigError, match=complaint):
        PartialConfig.parse({"channel": channel})


@pytest.mark.parametrize(
    ("channel", "complaint"),
    [({"model": "chau2018"}, "up to 1, not 5"), ({"loss_db": 0, "detector_efficiency": 1}, "detections a pulse")],
)
def test_a_model_is_not_used_past_its_range(channel, complaint):
    with pytest.raises(ConfigError, match=complaint):
        records(make_config(protocol=PROTOCOL | {"intensities": [5, 0.1, 0]}, channel=channel))


@pytest.mark.parametrize("model", ["fibre", "chau2018"])
def test_counts_scatter_about_the_model(model):
    protocol = PROTOCOL | {"key_basis": "Z", "receiver_key_probability": 0.5, "X": {"intensities": [0.1, 0.6, 0]}}
    config = make_config(protocol=protocol, channel={"model": model, "key_probability": 0.8, "e_mis_test": 0.02})
    (batch,) = simulate(config, records=400, pulses=10**9, seed=3)
    assert (batch.counters["X"].sent.sum(axis=1) + batch.counters["Z"].sent.sum(axis=1) == 10**9).all()
    for basis, share, e_mis in (("Z", 0.8, 0.005), ("X", 0.2, 0.02)):
        rates = np.array(
            [response(Channel(model=model, e_mis=e_mis), mu) for mu in config.protocol.intensities_of(basis)]
        )
        means = 1e9 * share * 0.5 * np.array(PROTOCOL["probabilities"]) * rates.T
        for counts, mean in zip((batch.counters[basis].detections, batch.counters[basis].errors), means, strict=True):
            assert (np.abs(counts.mean(axis=0) - mean) < 4 * np.sqrt(mean / 400)).all()
            assert counts.var(axis=0) == pytest.approx(mean, rel=0.3)


def test_seed_and_settings_fix_the_run_and_its_source():
    first = records(make_config())
    assert records(make_config(security={"bound": "kl"}), count=5)[:3] == first
    others = [records(make_config(), seed=1), records(make_config(), pulses=10**8)]
    others.append(records(make_config(channel={"loss_db": 11})))
    assert len({run[0]["source"] for run in [first, *others]}) == 4
    assert all(run[0]["X"] != first[0]["X"] for run in others)


def test_a_link_with_no_noise_has_no_errors_even_at_vacuum():
    config = make_config(protocol=PROTOCOL | {"intensities": [0.5, 0.1, 0]}, channel={"p_dc": 0, "p_ap": 0, "e_mis": 0})
    counts = records(config)[0]["X"]
    assert counts["errors"] == [0, 0, 0]
    assert counts["detections"][0] > counts["detections"][2] == 0


def test_both_forms_carry_their_config_and_give_the_same_results(cli, tmp_path):
    config = tmp_path / "link.toml"
    config.write_text(PROTOCOL_TOML + "[channel]\nlength_km = 25\nclock_hz = 1e9\n")
    for name in ("run.h5", "run.jsonl"):
        done = cli("simulate", "-c", config, "-o", tmp_path / name, "--records", 7, "--pulses", "1e8", "--seed", 5)
        assert (done.status, done.out) == (0, "")
    lines = [json.loads(line) for line in (tmp_path / "run.jsonl").read_text().splitlines()]
    assert ["qkdpost" in line for line in lines] == [True] + [False] * 6
    assert lines[0]["qkdpost"] == {"format": 1, "config": Config.load(config).portable()}
    assert [line["time"] for line in lines] == pytest.approx([0.1 * seq for seq in range(7)])
    results = qkdpost.process_file(tmp_path / "run.h5", flush=True)
    assert results == qkdpost.process_file(tmp_path / "run.jsonl", flush=True)
    assert results[0].status == "key"
    assert results[0].records[0].source == lines[0]["source"]


def test_a_run_of_several_slabs_is_written_whole(tmp_path):
    config = make_config()
    batches = list(simulate(config, records=40_000, pulses=10**5, seed=0))
    assert len(batches) > 2
    write_run(tmp_path / "run.h5", config, batches)
    with h5py.File(tmp_path / "run.h5") as file:
        assert (file["seq"][:] == np.arange(40_000)).all()
        assert (file["Z/errors"][:] == np.vstack([batch.counters["Z"].errors for batch in batches])).all()


def test_without_a_config_the_defaults_are_stated(cli, tmp_path):
    done = cli("simulate", "-o", tmp_path / "run.h5")
    assert done.status == 0
    assert "[0.5, 0.15, 0.001]" in done.err
    assert "10 dB" in done.err
    assert {result.status for result in qkdpost.process_file(tmp_path / "run.h5")} == {"key"}


@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("run.txt", [], "must end in .h5 or .jsonl"),
        ("missing/run.h5", [], "cannot write there"),
        ("link.jsonl", [], "that is the input"),
        ("run.h5", ["--records", 0], "records must be from 1"),
        ("run.h5", ["--pulses", "1e16"], "pulses must be from 1"),
        ("run.h5", ["--pulses", "1.5"], "not a whole number"),
        ("run.h5", ["--seed", -1], "seed must be from 0"),
    ],
)
def test_mistakes_are_refused_and_write_nothing(cli, tmp_path, name, options, complaint):
    config = tmp_path / "link.jsonl"
    config.write_text(PROTOCOL_TOML)
    done = cli("simulate", "-c", config, "-o", tmp_path / name, *options)
    assert done.status == 2
    assert complaint in done.err
    assert list(tmp_path.iterdir()) == [config]
    assert config.read_text() == PROTOCOL_TOML


def test_an_interrupted_run_leaves_the_old_file(tmp_path):
    def interrupted():
        yield from simulate(make_config(), records=2, pulses=100, seed=0)
        raise InputError("stop")

    (path := tmp_path / "run.h5").write_text("old")
    with pytest.raises(InputError, match="stop"):
        write_run(path, make_config(), interrupted())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
