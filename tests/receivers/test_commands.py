"""A stated receiver as its users meet it: process, verify, compare, report, keys and the service."""

import json
import re
import tomllib

import numpy as np
import pytest

from qkdpost import Config, ConfigError, InputError, Processor, Result, Sender, read_results, secure_length
from qkdpost.amplify import check_result
from qkdpost.bounds import Judge
from qkdpost.config import Security
from qkdpost.stream.journal import Journal
from tests.amplify.link import Link, said
from tests.receivers.cases import link
from tests.receivers.optics import ACTIVE, PASSIVE, PROTOCOL, honest
from tests.stream.running import RunningService, wait_for
from tests.support import write_jsonl

TOML = """
[protocol]
intensities = [0.5, 0.15, 0.001]
probabilities = [0.6, 0.3, 0.1]
sender_key_probability = 0.8

[receiver]
choice = "passive"
key_share = 0.9
key_share_tolerance = 0.005
efficiencies = { Z = [0.78, 0.74], X = [0.80, 0.76] }
efficiency_tolerance = 0.01
dark_counts = 1e-6
dark_count_tolerance = 0.3
"""
CONFIG = Config.parse(tomllib.loads(TOML))


def records(count=9, config=CONFIG):
    """Three to a block, with measured leakage and a hold-off."""
    rng = np.random.default_rng(1)
    drawn = [honest(config, 350_000, rng=rng) for _ in range(count)]
    extra = {"leaked_bits": 34_000, "followed": 300}
    keys = config.protocol.key_bases
    return [{"seq": seq} | own | {basis: own[basis] | extra for basis in keys} for seq, own in enumerate(drawn)]


def results_of(given, config=CONFIG):
    processor = Processor(config)
    return [result for record in given for result in processor.push(record)]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_jsonl(tmp_path / "run.jsonl", records())
    (tmp_path / "link.toml").write_text(TOML)
    return cli("process", "run.jsonl", "-c", "link.toml", "--output", "results.h5", "--details")


def test_a_result_states_its_receiver_and_verifies(run, cli):
    for shown in ("cross clicks", "finite size and receiver", "hold-off in software", "holds for a passive receiver"):
        assert shown in run.out
    results = read_results("results.h5")
    assert results == results_of(records())
    first = json.loads(results[0].model_dump_json())
    certificate, stated = first["certificate"], first["settings"]["receiver"]
    assert (first["assumed_receiver"], first["settings"]["security"]["bound"]) == ("passive", "renyi")
    assert (stated["key_share"], stated["dark_counts"]["Z"]) == (0.9, [1e-6, 1e-6])
    assert [certificate[name] for name in ("receiver", "high", "low", "odds_range")] == [stated, None, None, None]
    assert "odds" not in certificate["main"]
    assert min(certificate["main"]["weights"]["key_cross"]) < 0
    total = sum(result.secure_length for result in results)
    assert total > 500_000
    assert f"give {total:,} secure bits" in cli("verify", "results.h5", "--solve").out


def test_an_active_receivers_cross_weights_are_0_and_an_ideal_one_has_none():
    (result,) = results_of(records(3, link(ACTIVE)), link(ACTIVE))
    assert result.certificate.main.weights.test_cross == (0, 0, 0)
    assert check_result(Result.parse(result.model_dump_json())).output_length == result.secure_length > 0
    (ideal,) = results_of(records(3, link(ACTIVE)), {"protocol": PROTOCOL, "security": {"bound": "renyi"}})
    assert ideal.assumed_receiver == "ideal"
    assert "key_cross" not in ideal.model_dump_json()


def worse_detectors(result):
    for section in (result["settings"], result["certificate"]):
        section["receiver"]["efficiency_tolerance"] = 0.5


def no_receiver(result):
    del result["settings"]["receiver"], result["certificate"]["receiver"]
    result["assumed_receiver"] = "ideal"


EDITS = {
    "for another receiver": lambda result: result["certificate"]["receiver"].update(key_share=0.8),
    "assumed_receiver": lambda result: result.update(assumed_receiver="active"),
    "its bet gains": worse_detectors,
    "another kind of receiver": no_receiver,
    "mcdiarmid does not give": lambda result: result["settings"]["security"].update(bound="mcdiarmid"),
    "does not cover": lambda result: (
        result["settings"]["receiver"].update(key_share=None)
        or result.update(certificate=result["certificate"] | {"receiver": result["settings"]["receiver"]})
    ),
    "but its counts give 0": lambda result: result["observed"]["Z"]["outcomes"].clear(),
    "contradict one another": lambda result: result["observed"]["X"]["outcomes"]["cross_clicks"].pop(),
    "but its counts give": lambda result: result["observed"]["X"]["outcomes"].update(followed=[9000]),
}


@pytest.mark.parametrize("complaint", EDITS)
def test_an_edited_result_is_refused_even_with_a_new_id(complaint):
    result = json.loads(results_of(records(3))[0].model_dump_json())
    EDITS[complaint](result)
    edited = Result.parse(json.dumps(result))
    with pytest.raises(InputError, match=complaint):
        check_result(edited.model_copy(update={"id": edited.computed_id()}))


@pytest.mark.parametrize(
    ("label", "code"), [("followed", "incomplete_followed"), ("cross_clicks", "no_cross_clicks")], ids=str
)
def test_one_record_without_a_count_that_costs_key_costs_its_block_the_key(label, code, tmp_path, cli):
    given = records(6)
    del given[1]["X"][label]
    (tmp_path / "link.toml").write_text(TOML)
    lines = cli("process", write_jsonl(tmp_path / "r.jsonl", given), "-c", tmp_path / "link.toml", "--json").out
    for results in (results_of(given), map(Result.parse, lines.splitlines())):
        assert [result.reason_code for result in results] == [code, None]


def test_a_later_block_without_followed_gets_no_key():
    given = records()
    for record in given[3:6]:
        del record["X"]["followed"]
    assert [result.reason_code for result in results_of(given)] == [None, "incomplete_followed", None]


def test_a_total_of_cross_clicks_that_one_basis_gives_only_sometimes_costs_the_key():
    given = records(3)
    for record in given:
        for basis in "XZ":
            record[basis]["cross_total"] = sum(record[basis].pop("cross_clicks"))
    assert results_of(given)[0].status == "key"
    del given[2]["Z"]["cross_total"]
    assert results_of(given)[0].reason_code == "incomplete_cross_clicks"


def test_compare_shows_what_the_receiver_costs_and_that_other_bounds_do_not_hold(run, cli):
    out = cli("compare", "run.jsonl", "-c", "link.toml").out
    assert 60 < float(re.search(r"This receiver gets ([\d.]+)% of what renyi would give an ideal one", out)[1]) < 99
    assert "The other lengths assume an ideal one, and are not secure" in out
    lines = [json.loads(line) for line in cli("compare", "run.jsonl", "-c", "link.toml", "--json").out.splitlines()]
    own = [line["secure_length"] for line in lines if line["assumed_receiver"] == "passive"]
    assert own == [result.secure_length for result in read_results("results.h5")]
    assert all("not secure" in " ".join(line["warnings"]) for line in lines if line["bound"] != "renyi")


def test_compare_has_only_renyi_for_three_states(cli, tmp_path):
    text = TOML.replace("[receiver]", "states = 3\n[receiver]")
    (tmp_path / "link.toml").write_text(text)
    path = write_jsonl(tmp_path / "run.jsonl", records(3, Config.parse(tomllib.loads(text))))
    out = cli("compare", path, "-c", tmp_path / "link.toml").out
    assert out.splitlines()[0].split() == ["block", "sifted", "bits", "renyi"]
    assert "they all assume four states" in out


def test_a_report_shows_the_calibration_and_what_it_assumes(run, cli, tmp_path):
    assert cli("report", "results.h5", "--run", "run.jsonl", "--output", "report.html", "-c", "link.toml").status == 0
    page = " ".join((tmp_path / "report.html").read_text("utf-8").split())
    for shown in ("0.9 ± 0.005", "0.78, 0.74 ± 1%", "same for every polarisation", "hold-off in software"):
        assert shown in page
    assert "the receiver is ideal" not in page


def test_both_parties_get_one_key_and_only_under_the_same_receiver(tmp_path):
    parties = Link(tmp_path / "same", results_of(records(3)))
    parties.make()
    parties.match(config=CONFIG, results=parties.results)
    parties.make()
    assert parties.agreed() == [0]
    for name, other, difference in (
        ("ideal", {"protocol": PROTOCOL, "security": {"bound": "renyi"}}, "[receiver] = "),
        ("wider", tomllib.loads(TOML.replace("0.005", "0.01")), "[receiver] key_share_tolerance = 0.005"),
    ):
        parties = Link(tmp_path / name, results_of(records(3)))
        parties.make()
        assert difference in said(parties.match(config=other))
        assert parties.keys("bob") == {}


def test_a_ticket_that_leaves_out_the_hold_off_is_refused_by_a_party_that_counted_it(tmp_path):
    unpaid = records(3)
    for record in unpaid:
        del record["X"]["followed"]
    parties = Link(tmp_path, results_of(unpaid))
    parties.make()
    assert "X followed None" in said(parties.match(results=results_of(records(3))))


def test_each_of_two_keys_has_the_receiver_from_its_own_side(tmp_path):
    shares = {"sender_key_probability": 0.6}
    config = link(PASSIVE | {"key_share": 0.7}, shares | {"key_basis": "both"}, block={"sifted_bits": 1_000_000})
    given = records(3, config)
    for record in given:
        record["Z"] |= {"leaked_bits": 10_000, "followed": 90}
    results = results_of(given, config)
    assert [result.settings.receiver.key_share for result in results] == pytest.approx([0.7, 0.3])
    alone = link(
        PASSIVE | {"key_share": 0.3}, {"sender_key_probability": 0.4, "key_basis": "Z"}, block={"whole_run": True}
    )
    processor = Processor(alone)
    assert not [result for record in given for result in processor.push(record)]
    assert results[1].secure_length == pytest.approx(processor.flush()[0].secure_length, abs=2)
    assert all(check_result(result).output_length == result.secure_length > 0 for result in results)


@pytest.mark.slow
def test_the_service_goes_on_after_a_kill_and_only_with_the_same_receiver(tmp_path):
    service, given = RunningService(tmp_path), records(6)
    text = f'{TOML}[stream]\nbind = "{service.endpoint}"\n'
    service.config_path.write_text(text)
    del given[3]["X"]["followed"]
    try:
        for part in (given[:4], given):
            service.start()
            with Sender(service.endpoint, source="run") as sender:
                for record in part:
                    sender.send(record)
            wait_for(lambda part=part: len(service.results) == len(part) // 3)
            service.kill()
    finally:
        service.kill()
    assert [result.reason_code for result in service.results] == [None, "incomplete_followed"]
    assert service.results[0].secure_length == results_of(given)[0].secure_length
    with pytest.raises(ConfigError, match=r"\[receiver\] key_share was 0.9 and is now 0.91"):
        Journal(service.journal, Config.parse(tomllib.loads(text.replace("= 0.9\n", "= 0.91\n"))))


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"security": {"bound": "mcdiarmid"}}, "proved only for an ideal receiver"),
        ({"security": Security(bound="kl")}, "proved only for an ideal receiver"),
        ({"security": {"vacuum_key": True}}, "no key from empty pulses"),
        ({"protocol": PROTOCOL | {"sender_key_probability": None}}, "needs .protocol. sender_key_probability"),
        ({"protocol": PROTOCOL | {"receiver_key_probability": 0.5}}, "contradicts .receiver. key_share"),
        ({"protocol": PROTOCOL | {"states": 3}, "receiver": None}, "states = 3 needs a .receiver."),
        ({"protocol": PROTOCOL | {"states": 3, "key_basis": "both"}}, "cannot be .both"),
        ({"protocol": PROTOCOL | {"states": 6}}, "nor imperfect ones"),
        ({"receiver": PASSIVE | {"key_share": None}}, "key_share is missing"),
        ({"receiver": PASSIVE | {"key_share": 90}}, "key_share"),
        ({"receiver": PASSIVE | {"key_share_tolerance": 0.2}}, "could leave one arm without light"),
        ({"receiver": ACTIVE | {"key_share_tolerance": 0.01}}, "is for a passive receiver"),
        ({"receiver": PASSIVE | {"choice": "time-bin"}}, "time-bin receiver with one test detector"),
        ({"receiver": PASSIVE | {"efficiencies": {"X": [0.8, 0.8], "Z": [0.8]}}}, "one test detector"),
        ({"receiver": PASSIVE | {"efficiencies": {"X": [0.8, 0.8], "Z": [0.8, 0]}}}, "one test detector"),
        ({"receiver": PASSIVE | {"efficiencies": [0.8, 0.7]}}, "has four detectors"),
        ({"receiver": ACTIVE | {"efficiencies": [0.8, 0.7, 0.8, 0.7]}}, "which detector is which"),
        ({"receiver": PASSIVE | {"efficiency_tolerance": 5}}, "For 5%, write 0.05"),
        ({"receiver": PASSIVE | {"dark_counts": 100}}, "counts per second times the gate"),
        ({"receiver": PASSIVE | {"dark_counts": -1e-6}}, "negative"),
        ({"receiver": {"choice": "active", "key_share": 0.5}}, "efficiencies is missing"),
    ],
)
def test_settings_outside_the_proof_are_refused(sections, cause):
    with pytest.raises(ConfigError, match=cause):
        Config.parse({"protocol": PROTOCOL, "receiver": PASSIVE} | sections)


def test_a_judge_refuses_them_too():
    config = link(protocol={"states": 3})
    for security, receiver in ((config.security, None), (Security(bound="kl"), config.receiver)):
        with pytest.raises(ConfigError, match=r"\[receiver\]"):
            Judge(config.protocol, security, receiver)


def test_efficiencies_may_be_percentages():
    percent = link(ACTIVE | {"efficiencies": [78, 74]})
    record = honest(link(ACTIVE))
    assert secure_length(record, percent).secure_length == pytest.approx(
        secure_length(record, link(ACTIVE)).secure_length, abs=2
    )
