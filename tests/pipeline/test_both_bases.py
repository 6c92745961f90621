"""key_basis = "both", leakage for each basis, and basis probabilities that change."""

import math

import numpy as np
import pandas as pd
import pytest

from qkdpost import ConfigError, InputError, Processor, process_file, read_results, secure_length
from qkdpost.amplify import check_result
from qkdpost.model.batch import Batch
from qkdpost.output.run_file import write_run
from tests.amplify.blocks import edited
from tests.stream.spellings import running
from tests.support import PROTOCOL, PROTOCOL_TOML, make_config, make_records, write_jsonl

RUN = make_records(24, pulses=10**8)


def config_of(key_basis="both", **sections):
    return make_config(protocol=PROTOCOL | {"key_basis": key_basis}, **{"block": {"whole_run": True}} | sections)


def run(records, config):
    processor = Processor(config)
    return [result for record in records for result in processor.push_message(record)] + processor.flush()


def leaking(records, shared=None, **own):
    extra = {} if shared is None else {"leaked_bits": shared}
    return [r | extra | {b: r[b] | {"leaked_bits": bits} for b, bits in own.items()} for r in records]


@pytest.mark.slow
@pytest.mark.parametrize("security", [{}, {"bound": "kl"}, {"bound": "renyi"}, {"accounting": "variable-length"}])
def test_each_key_is_that_basis_alone_less_its_announcement(security):
    results = run(RUN, config_of(security=security))
    assert [(r.block, r.partner, r.settings.protocol.key_basis) for r in results] == [(0, 1, "X"), (1, 0, "Z")]
    for result, basis in zip(results, "XZ", strict=True):
        (alone,) = run(RUN, config_of(basis, security=security))
        cost = sum(math.log2(n + 1) for n in result.observed[basis].detections)
        paid_already = security.get("bound") == "renyi"
        assert alone.secure_length - result.secure_length == pytest.approx(0 if paid_already else cost, abs=1)
        assert check_result(result, accept_estimate=True).output_length == result.secure_length > 0
        assert not any("key_basis" in warning for warning in result.warnings)


def test_a_result_cannot_be_edited_out_of_its_announcement():
    result = run(RUN, config_of())[0]
    with pytest.raises(InputError, match="edited"):
        check_result(edited(result, {"settings.protocol.paired": False}, new_id=False), accept_estimate=True)


def test_blocks_fill_with_both_bases_and_each_has_its_own_offsets():
    results = run(RUN, config_of(block={"sifted_bits": 2_000_000}))
    assert [result.block for result in results] == list(range(8))
    assert results[0].sifted_length < 2_000_000 <= results[0].sifted_length + results[1].sifted_length
    for own in (results[0::2], results[1::2]):
        assert [r.sifted_offset for r in own] == np.cumsum([0] + [r.sifted_length for r in own[:-1]]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figures", "charged"),
    [
        ({"shared": 45_000}, [45_000, 45_000]),
        ({"X": 33_000, "Z": 10_000}, [33_000, 10_000]),
        ({"X": 33_000, "Z": 10_000, "shared": 43_000}, [33_000, 10_000]),
        ({"X": 33_000, "Z": 10_000, "shared": 500}, [33_500, 10_500]),
        ({"X": 33_000}, [33_000, 0]),
    ],
)
def test_leakage_is_charged_to_its_own_basis_or_in_full_to_both(figures, charged, tmp_path):
    records, config = leaking(RUN, **figures), config_of()
    results = run(records, config)
    assert [(r.leakage.reported_bits, r.leakage.measured) for r in results] == [(24 * n, n > 0) for n in charged]
    assert secure_length(records[0], config, "Z").leakage.reported_bits == charged[1]
    write_run(tmp_path / "run.h5", config, [Batch.of(records)])
    assert (
        process_file(tmp_path / "run.h5") == process_file(write_jsonl(tmp_path / "r.jsonl", records), config) == results
    )


def test_each_basis_s_leakage_may_be_a_running_total_under_a_lab_s_name(tmp_path):
    totals = [t | {"ec_x": 33_000 * n, "ec_z": 10_000 * n, "seq": n} for n, t in enumerate(running(RUN), 1)]
    zero = {b: dict.fromkeys(("sent", "detections", "errors"), [0] * 3) for b in "XZ"}
    messages = [totals[0] | zero | {"ec_x": 0, "ec_z": 0, "seq": 0}, *totals]
    config = config_of(input={"cumulative": True, "names": {"X.leaked_bits": "ec_x", "Z.leaked_bits": "ec_z"}})
    for results in (run(messages, config), process_file(write_jsonl(tmp_path / "r.jsonl", totals), config)):
        assert [result.leakage.bits for result in results] == [24 * 33_000, 24 * 10_000]


@pytest.mark.parametrize(
    ("x", "z", "charged"),
    [
        ([33_000] * 3, [10_000] * 3, [33_000, 10_000]),
        ([33_000] * 3, [30_000, 4000, 50], [33_000, 34_050]),
        ([45_000, None, None], [None] * 3, [45_000, 45_000]),
    ],
)
def test_a_long_table_gives_each_basis_the_leakage_of_its_rows(x, z, charged):
    rows = [
        {"basis": b, "intensity": mu, "detections": n, "errors": m, "leaked_bits": bits}
        for b, leaks in (("X", x), ("Z", z))
        for mu, n, m, bits in zip(
            PROTOCOL["intensities"], RUN[0][b]["detections"], RUN[0][b]["errors"], leaks, strict=True
        )
    ]
    assert [result.leakage.bits for result in process_file(pd.DataFrame(rows), config_of())] == charged


def test_a_small_single_figure_does_not_stand_in_for_a_missing_own_one():
    records = leaking(RUN[:20], 64, X=33_000, Z=10_000) + leaking(RUN[20:], 64, Z=10_000)
    x, z = (result.leakage for result in run(records, config_of()))
    assert (x.measured, x.reported_bits, z.measured) == (False, 20 * 33_000 + 24 * 64, True)
    assert x.unreported.detections == np.sum([record["X"]["detections"] for record in RUN[20:]], axis=0).tolist()


@pytest.mark.parametrize(
    ("cumulative", "figures", "apart"),
    [
        (False, [(0, 0), (66_000, 0), (33_000, 30_000), (33_000, None)], True),
        (True, [(0, 0), (66_000, 15_000), (33_000, 15_000)], True),
        (True, [(0, 0), (66_000, 0), (33_000, 30_000)], False),
    ],
)
def test_a_long_table_never_charges_a_basis_less_than_its_own_figures(cumulative, figures, apart):
    records = [
        r | {b: r[b] | {"leaked_bits": bits} for b, bits in zip("XZ", own, strict=True)}
        for r, own in zip(RUN, figures, strict=False)
    ]
    rows = pd.DataFrame(
        {"record": n, "basis": b, "intensity": mu, "leaked_bits": r[b]["leaked_bits"]}
        | {name: r[b][name][j] for name in ("detections", "errors")}
        for n, r in enumerate(records)
        for b in "XZ"
        for j, mu in enumerate(PROTOCOL["intensities"])
    )
    if cumulative:
        counters = ["detections", "errors", "leaked_bits"]
        rows[counters] = rows.groupby(["basis", "intensity"])[counters].cumsum()
    charged = [result.leakage.bits for result in process_file(rows, config_of(input={"cumulative": cumulative}))]
    own = [result.leakage.bits for result in run(records, config_of())]
    assert charged == (own if apart else [sum(own)] * 2)


def test_leakage_of_the_test_basis_alone_is_refused():
    with pytest.raises(InputError, match="none for the key basis, X"):
        run(leaking(RUN, Z=10_000), config_of("X"))
    assert run(leaking(RUN, X=33_000, Z=10_000), config_of("X"))[0].leakage.bits == 24 * 33_000


def test_rounded_error_rates_are_refused(tmp_path):
    rows = [
        f"{b},{mu},{n},1.3%" for b in "XZ" for mu, n in zip((0.5, 0.15, 0.001), (900_000, 130_000, 3000), strict=True)
    ]
    (tmp_path / "r.csv").write_text("\n".join(["basis,intensity,detections,error_rate", *rows, ""]))
    with pytest.raises(InputError, match="needs exact error counts"):
        process_file(tmp_path / "r.csv", config_of())


def test_one_result_must_name_its_basis():
    with pytest.raises(ConfigError, match='basis="X" or basis="Z"'):
        secure_length(RUN[0], config_of())


def test_events_are_cut_at_the_exact_bit_of_both_bases():
    rng = np.random.default_rng(1)
    table = {
        "basis": rng.choice(["X", "Z"], 2500),
        "intensity": rng.choice([0.5, 0.15], 2500),
        "error": np.zeros(2500, int),
    }
    results = process_file(table, config_of(block={"sifted_bits": 1000}))
    assert [results[n].sifted_length + results[n + 1].sifted_length for n in (0, 2)] == [1000, 1000]


@pytest.mark.slow
def test_the_service_goes_on_with_both_keys_after_a_kill(service, cli, tmp_path):
    records, running_service = leaking(RUN, X=33_000, Z=10_000), service(sifted_bits=2_000_000)
    running_service.kill()
    for file in tmp_path.glob("link.sqlite*"):
        file.unlink()
    path = running_service.config_path
    path.write_text(path.read_text().replace(PROTOCOL_TOML, f'{PROTOCOL_TOML}key_basis = "both"\n'))
    for part in (records[:9], records):
        running_service.start()
        assert cli("send", write_jsonl(tmp_path / "r.jsonl", part), "-c", path).status == 0
        running_service.kill()
    assert len(stored := read_results(running_service.journal)) == 8
    assert stored == process_file(tmp_path / "r.jsonl", path)
    assert "  1 Z  " in cli("results", "-c", path).out


def stretch(key_share, error_rate, count, pulses=10**8, seed=0):
    rng = np.random.default_rng(seed)
    gains = np.array(PROTOCOL["probabilities"]) * (-np.expm1(-0.02 * np.array(PROTOCOL["intensities"])))
    records = [{} for _ in range(count)]
    for basis, share in (("X", key_share), ("Z", 1 - key_share)):
        detections = rng.poisson(pulses * share**2 * gains, (count, 3))
        for record, n, m in zip(records, detections, rng.binomial(detections, error_rate), strict=True):
            record[basis] = {"detections": n.tolist(), "errors": m.tolist()}
    return records


@pytest.mark.slow
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("count", [10, 1000])
def test_basis_probabilities_that_change_and_hide_errors_give_no_key(count, mixed, tmp_path):
    quiet, noisy = stretch(0.5, 0.01, count, 10**9 // count), stretch(0.9, 0.1, count, 10**9 // count)
    records = [record for pair in zip(quiet, noisy, strict=True) for record in pair] if mixed else quiet + noisy
    path, intervals = write_jsonl(tmp_path / "r.jsonl", records), {"cumulative": False}
    (result,) = process_file(path, config_of("X", input=intervals))
    assert (result.status, "steady basis probabilities" in result.reason) == ("inconsistent", True)
    assert run(records, config_of("X", input=intervals)) == [result]
    (warned,) = process_file(path, config_of("X", input=intervals, security={"on_inconsistent": "warn"}))
    assert warned.secure_length
    assert result.reason in warned.warnings


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 37, 2000])
def test_a_change_shows_among_faint_records_however_they_are_batched(size):
    records = stretch(0.5, 0.01, 1000, 10**5) + stretch(0.9, 0.04, 1000, 10**5)
    processor = Processor(config_of("X"))
    for start in range(0, 2000, size):
        processor.push_batch(Batch.of(records[start : start + size]))
    assert "hides errors" in processor.flush()[0].withheld


def test_key_from_a_time_without_any_test_is_withheld():
    (result,) = run(stretch(0.5, 0.01, 20) + stretch(1, 0.1, 30), config_of("X"))
    assert "no test detections at all" in result.withheld


def test_a_few_records_whose_shares_differ_get_no_key_either():
    (result,) = run(stretch(0.5, 0.01, 1, 10**9) + stretch(0.9, 0.1, 1, 10**9), config_of("X"))
    assert (result.secure_length, result.reason_code) == (0, "hidden_errors")


@pytest.mark.parametrize("pulses", [300, 10**4, 10**8])
def test_a_burst_of_noise_under_steady_probabilities_is_no_objection(pulses):
    for seed in range(10):
        records = stretch(0.8, 0.01, 200, pulses, seed) + stretch(0.8, 0.3, 20, 50 * pulses, seed)
        processor = Processor(config_of("X"))
        processor.push_batch(Batch.of(records))
        assert processor.flush()[0].withheld is None
