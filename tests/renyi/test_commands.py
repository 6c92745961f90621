"""renyi as its users meet it: verify, amplify, compare, plan, report, the service, and the other bounds' advice."""

import json
import subprocess
import sys
import tomllib

import pytest

import qkdpost
from qkdpost import Config, InputError, Result, Sender, secure_length
from qkdpost.amplify import check_result
from qkdpost.amplify.verification import verify
from qkdpost.bounds.renyi import designs
from qkdpost.bounds.renyi.search import Search
from qkdpost.config import PartialConfig
from qkdpost.core.renyi import priors
from qkdpost.explain.comparison import reassess
from qkdpost.model.recheck import decide_again
from tests.bounds.links import judged, record
from tests.stream.running import RunningService, wait_for
from tests.support import PROTOCOL_TOML, ROOT, make_records, write_jsonl

RENYI = '[security]\nbound = "renyi"\n'
TOLERANT_TOML = f"{PROTOCOL_TOML}intensity_tolerance = 0.01\npower_tolerance = 0.05\n{RENYI}"


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """A folder with run.jsonl, link.toml and results.jsonl: two blocks with key, and one without."""
    monkeypatch.chdir(tmp_path)
    records = make_records(2, pulses=10**9) + make_records(1, pulses=10**9, error_rate=0.12, first_seq=2)
    write_jsonl(tmp_path / "run.jsonl", records)
    (tmp_path / "link.toml").write_text(TOLERANT_TOML)
    outcome = cli("process", "run.jsonl", "-c", "link.toml", "--output", "results.jsonl", "--details")
    assert "finite size and tolerances" in outcome.out
    return [json.loads(line) for line in (tmp_path / "results.jsonl").read_text().splitlines()]


@pytest.mark.slow
def test_verify_and_amplify_load_no_solver(run):
    code = """
import sys
from qkdpost import read_results
from qkdpost.amplify import check_result
from qkdpost.cli import main
assert main(["verify", "results.jsonl"]) == 0
print(check_result(read_results("results.jsonl")[0], leaked_bits=300_000).output_length)
print(*sys.modules)
"""
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.splitlines()
    total = sum(result["secure_length"] for result in run)
    assert lines[0] == f"Verified 3 results: their counts and settings give {total:,} secure bits."
    assert abs(int(lines[-2]) - (run[0]["secure_length"] + run[0]["leakage"]["bits"] - 300_000)) <= 1
    assert "qkdpost.core.renyi.checker" in lines[-1]
    assert not {"qkdpost.bounds.renyi.designs", "qkdpost.bounds.renyi.search", "scipy.optimize"} & {*lines[-1].split()}


def test_verify_names_each_result_that_does_not_hold(run, cli, tmp_path):
    def longer(result):
        result["secure_length"] += 2
        result["privacy_amplification"]["output_length"] += 2
        result["privacy_amplification"]["seed_length"] += 2

    for edit, complaint in [
        (longer, "but its counts give"),
        (lambda result: result.pop("certificate"), "certificate is missing"),
        (lambda result: result["certificate"]["main"].update(order=1e-9), "gains on single photons"),
        (lambda result: result["certificate"]["main"].update(prior=1), "prior is not that of its design"),
        (lambda result: result["certificate"].update(power_tolerance=0), "other tolerances"),
        (lambda result: result["settings"]["protocol"].update(power_tolerance=None), "its id does not match"),
        (lambda result: result.update(run[1]), "appears twice"),
    ]:
        edit(edited := json.loads(json.dumps(run[0])))
        write_jsonl(tmp_path / "edited.jsonl", [run[1], edited, run[2]])
        outcome = cli("verify", "edited.jsonl", "--json")
        lines = [json.loads(line) for line in outcome.out.splitlines()]
        assert (outcome.status, [line["verified"] for line in lines]) == (2, [True, False, True])
        assert complaint in lines[1]["problem"]
        assert "1 of 3 results did not hold" in outcome.err
    assert cli("verify", "edited.jsonl", "--block", 2).status == 0
    (tmp_path / "empty.jsonl").touch()
    assert "holds no result" in cli("verify", "empty.jsonl").err


def test_verify_solve_finds_weights_that_claim_a_likelier_prior(cli, tmp_path, monkeypatch):
    block = record(1e4, 5e3)
    honest = judged(block, bound="renyi")
    design = (3, 0, 0, 0, 0)
    main = honest.certificate.main.model_copy(update={"design": design, "prior": priors.prior(design)})
    with monkeypatch.context() as patch:
        patch.setattr(
            Search, "certificate", lambda *_, **__: honest.certificate.model_copy(update={"main": main}).plain()
        )
        forged = judged(block, bound="renyi")
    assert forged.secure_length > honest.secure_length > 0
    (path := tmp_path / "result.jsonl").write_text(forged.model_dump_json())
    trusting, solving = (json.loads(cli("verify", path, "--json", *flag).out) for flag in ([], ["--solve"]))
    assert (trusting["secure_length"], solving["secure_length"]) == (forged.secure_length, honest.secure_length)
    monkeypatch.setattr(Search, "certificate", lambda *_, **__: None)
    outcome = cli("verify", path, "--solve")
    assert (outcome.status, "this machine's weights prove 0" in outcome.out) == (2, True)


@pytest.mark.parametrize("name", ["results.h5", "results.csv", "journal.db"])
def test_verify_takes_the_results_of_other_bounds_and_of_the_first_release(cli, name, tmp_path):
    (tmp_path / name).write_bytes((ROOT / "tests/stored/format-1" / name).read_bytes())
    outcome = cli("verify", tmp_path / name)
    assert (outcome.status, outcome.out.split()[0]) == (0, "Verified")


def test_a_block_without_key_keeps_its_certificate_for_a_lower_real_leakage():
    result = Result.parse(judged(record(1e6), bound="renyi", ec_efficiency=8).model_dump_json())
    assert (result.status, verify(result).length) == ("no_key", 0)
    real = judged(record(1e6) | {"leaked_bits": 95_000}, bound="renyi").secure_length
    assert decide_again(result, 95_000).length == check_result(result, leaked_bits=95_000).output_length == real > 0
    assert decide_again(result.model_copy(update={"certificate": None}), 95_000).length == 0
    withheld = result.model_copy(update={"withheld": "The records may be running totals.", "reason_code": None})
    assert reassess(withheld)[:3] == ("inconsistent", 0, withheld.withheld)
    with pytest.raises(InputError, match="far below"):
        check_result(result, leaked_bits=12_000)


@pytest.mark.slow
def test_compare_shows_what_the_tolerances_cost(run, cli, tmp_path):
    (tmp_path / "exact.toml").write_text(PROTOCOL_TOML + RENYI)
    exact = [result.secure_length for result in qkdpost.process_file("run.jsonl", "exact.toml")]
    cost = sum(exact) - sum(result["secure_length"] for result in run)
    assert f"The tolerances cost {cost:,} bits" in cli("compare", "run.jsonl", "-c", "link.toml").out
    lines = [json.loads(line) for line in cli("compare", "run.jsonl", "-c", "link.toml", "--json").out.splitlines()]
    own = [
        (line["secure_length"], line["secure_length_without_tolerances"]) for line in lines if line["bound"] == "renyi"
    ]
    assert own == [(result["secure_length"], length) for result, length in zip(run, exact, strict=True)]
    assert all("as exact" in line["warnings"][-1] for line in lines if line["bound"] != "renyi")


@pytest.mark.slow
def test_the_report_states_the_ranges_and_the_standing(run, cli, tmp_path):
    assert cli("report", "results.jsonl").status == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    for expected in (
        "0.495–0.505, 0.1485–0.1515, 0–0.00101",
        "finite size and tolerances",
        "proof is not peer reviewed",
    ):
        assert expected in page
    assert "outside the sampling proof" not in page


def test_other_bounds_say_what_renyi_would_have_given():
    for sifted, field in ((3e4, "reason"), (1e5, "advice")):
        result, instead = judged(record(sifted)), judged(record(sifted), bound="renyi").secure_length
        assert f'bound = "renyi" would have given {instead:,} bits' in getattr(result, field)
        assert (result.warnings, result.certificate) == ([], None)
    assert "would have given no key either" in judged(record(1e3)).reason
    assert '"renyi" would have given' in judged(record(1e4), kappa=1e-15).reason


def test_ordinary_and_hopeless_blocks_of_other_bounds_solve_nothing():
    before = designs.design.cache_info()
    for block in (record(1e6), record(1e9), record(1e7, error_rate=0.15), record(50)):
        result = judged(block, eps_sec=3e-11)
        assert result.advice is None
        assert "renyi" not in (result.reason or "")
    assert designs.design.cache_info() == before


@pytest.mark.slow
def test_the_plan_for_the_papers_link_can_be_pasted_and_reaches_its_target(cli):
    out = cli("plan", "--config", ROOT / "docs/table1.toml", "--bound", "renyi", "--block", "1e5").out
    assert float(out.split("secure bits per pulse")[1].split()[0]) >= 0.39e-5
    pasted = Config.parse(tomllib.loads(out[out.index("[security]") :]))
    length = int(out.split("secure bits per block")[1].split()[0].replace(",", ""))
    assert pasted.security.bound == "renyi"
    assert 0.8e-15 * length < pasted.security.eps_sec <= 1e-15 * length


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_plan_for_a_tolerance_keeps_the_intensities_apart():
    problem = {"security": {"bound": "renyi"}, "block": {"sifted_bits": 1e11}, "channel": {"p_ap": 0}}
    pins = {"intensities": [0.6, "free", 0.001], "key_probability": 0.95}
    exact, tolerant = (
        qkdpost.plan(PartialConfig.parse(problem | {"plan": pins | keys}))
        for keys in ({}, {"intensity_tolerance": 0.03})
    )
    assert tolerant.rate < exact.rate

    def under_tolerance(plan):
        protocol = {"intensities": plan.intensities, "probabilities": plan.probabilities, "intensity_tolerance": 0.03}
        return secure_length(plan.record, Config.parse(problem | {"protocol": protocol})).secure_length / plan.pulses

    assert tolerant.rate == under_tolerance(tolerant) > under_tolerance(exact)


def test_a_plan_takes_its_tolerances_from_the_protocol_and_other_bounds_refuse_them(cli, tmp_path):
    pins = "[plan]\nintensities = [0.5, 0.1, 0.001]\nprobabilities = [0.8, 0.15, 0.05]\n"
    (tmp_path / "link.toml").write_text(TOLERANT_TOML + pins)
    plan = json.loads(cli("plan", "-c", tmp_path / "link.toml", "--json").out)
    assert (plan["intensity_tolerance"], plan["power_tolerance"], plan["rate"] > 0) == (0.01, 0.05, True)
    assert 'Use bound = "renyi"' in cli("plan", "-c", tmp_path / "link.toml", "--bound", "kl").err


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sender_never_times_out_while_every_block_needs_new_designs(tmp_path, caplog):
    """Each record closes a block of another size and error rate, and the short ones also need a reason."""
    records = [
        make_records(1, pulses=int(4e5 * 1.6**seq), error_rate=0.005 + 0.01 * (seq % 5), seed=seq, first_seq=seq)[0]
        for seq in range(30)
    ]
    service = RunningService(tmp_path, sifted_bits=500, input={"cumulative": False})
    service.config_path.write_text(service.config_path.read_text().replace(PROTOCOL_TOML, TOLERANT_TOML))
    try:
        service.start()
        with Sender(service.endpoint) as sender:
            sender.send_many(records)
        results = wait_for(lambda: len(service.results) == len(records) and service.results)
        assert service.totals.repeats == 0  # a sender that had renewed its connection would have sent them again
    finally:
        service.kill()
    assert {result.status for result in results} == {"key", "no_key"}
    assert [verify(result).length for result in results] == [result.secure_length for result in results]
