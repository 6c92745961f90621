"""Running totals at the service: what its journal keeps, and what `send` adds."""

import shutil

import pytest
import zmq

from qkdpost import process_file
from qkdpost.stream.journal import snapshot
from tests.stream.running import wait_for
from tests.stream.spellings import running
from tests.support import ROOT, make_config, make_records, write_jsonl

pytestmark = pytest.mark.slow

RUN = make_records(30)


def sifted(live):
    return sum(result.sifted_length for result in live.results) + snapshot(live.journal)[0].filled


def bits(records):
    return sum(sum(record["X"]["detections"]) for record in records)


@pytest.mark.parametrize("kind", ["router", "pull"])
@pytest.mark.parametrize("numbered", [True, False])
def test_send_and_serve_on_one_config_count_each_detection_once(service, cli, tmp_path, kind, numbered):
    live = service(socket=kind, input={"cumulative": True, "counter_bits": 24})
    totals = [r if numbered else {"X": r["X"], "Z": r["Z"]} for r in running(RUN, 2**24)]
    sent = 0
    for name, part in (("a", totals[:12]), ("b", totals[12:]), ("a", totals[:12]), ("whole", totals)):
        assert cli("send", write_jsonl(tmp_path / f"{name}.jsonl", part), "-c", live.config_path).status == 0
        sent += len(part)
        wait_for(lambda sent=sent: live.totals.records + live.totals.repeats == sent)
    assert sifted(live) == bits(RUN)
    assert live.results == process_file(tmp_path / "whole.jsonl", live.config) != []


def test_send_fills_in_what_the_live_stream_has_not_given(service, asker, cli, tmp_path):
    live, totals = service(input={"cumulative": True}), running(RUN)
    asker(live)(totals[10:20])
    assert cli("send", write_jsonl(tmp_path / "run.jsonl", totals), "-c", live.config_path).status == 0
    assert sifted(live) == bits(RUN[11:])


def test_a_run_that_qkdpost_wrote_holds_intervals_whatever_the_config(service, cli, tmp_path):
    live, path = service(input={"cumulative": True}), ROOT / "tests/stored/format-1/run.h5"
    assert cli("send", path, "-c", live.config_path).status == 0
    assert sifted(live) == sum(result.sifted_length for result in process_file(path, flush=True))


def test_totals_go_on_after_a_kill_that_loses_messages(service, sockets):
    live, totals = service(socket="pull", input={"cumulative": True}), running(RUN)
    for part in (totals[:10], totals[25:]):
        push, count = sockets(zmq.PUSH, connect=live.endpoint), live.totals.records + len(part)
        for message in part:
            push.send_json(message)
        wait_for(lambda count=count: live.totals.records == count)
        live.kill()
        live.start()
    assert sifted(live) == bits(RUN[1:])
    assert not any(result.gaps for result in live.results)


def test_undeclared_totals_give_no_key_and_name_the_setting(service, asker, cli, tmp_path):
    live = service()
    asker(live)(running(RUN))
    assert len(live.results) > 20
    assert all(r.status == "inconsistent" and "cumulative = true" in r.reason for r in live.results)
    (tmp_path / "raw").write_bytes(b"")
    refusal = cli(*f"amplify --result {live.journal} --block 3 --key {tmp_path}/raw --accept-estimate".split(),
                  *("--new-seed", tmp_path / "seed", "-o", tmp_path / "key"))  # fmt: skip
    assert (refusal.status, "running totals" in refusal.err) == (2, True)


@pytest.mark.parametrize("cumulative", [False, True])
def test_held_blocks_outlive_a_kill_and_wait_for_the_setting(service, asker, cli, tmp_path, cumulative):
    live, totals = service(), [make_records(1, pulses=n * 2 * 10**7, seed=n, first_seq=n - 1)[0] for n in range(1, 10)]
    asker(live)(totals[:8])
    wait_for(lambda: "held back" in live.log)
    assert "Held back: 3 closed blocks" in cli("journal", "-c", live.config_path).out
    live.kill()
    assert asker(live.start())({"results_after": -1}) == {"results": []}
    live.kill()
    asker(live.configure(cumulative=cumulative).start())(totals[8])
    if cumulative:
        assert [(r.status, r.reason_code) for r in live.results] == [("inconsistent", "running_totals")] * 3
    else:
        config = make_config(block={"sifted_bits": 500_000}, input={"cumulative": False})
        assert live.results == process_file(write_jsonl(tmp_path / "run.jsonl", totals), config)


def test_a_journal_of_format_1_takes_totals_without_trusting_its_open_block(service, asker, tmp_path):
    shutil.copy(ROOT / "tests/stored/format-1/journal.db", tmp_path / "link.sqlite")
    live = service(input={"cumulative": True})
    asker(live)(running(make_records(12, source="new")))
    assert [result.status for result in live.results] == ["key", "inconsistent", "key"]


def test_send_takes_a_folder_but_not_one_of_undeclared_snapshots(service, cli, tmp_path):
    live = service()
    for name, records, status in (("totals", running(RUN[:5]), 2), ("intervals", RUN[:5], 0)):
        (tmp_path / name).mkdir()
        for record in records:
            write_jsonl(tmp_path / name / f"{record['seq']}.jsonl", [{"X": record["X"], "Z": record["Z"]}])
        assert cli("send", tmp_path / name, "-c", live.config_path).status == status
    assert sifted(live) == bits(RUN[:5])
