import json
import re
import urllib.request

import pytest
import zmq

from qkdpost import Processor, ResultReader, process_file
from qkdpost.saved import journal as archive
from tests.stream.running import loopback, wait_for
from tests.support import ROOT, free_port, make_records, write_jsonl

pytestmark = pytest.mark.slow


def test_a_plain_req_client_gets_the_results_of_process(service, asker, tmp_path):
    running, records = service(), make_records(20)
    ask = asker(running)
    for record in records:
        assert ask(record) == {"source": "run", "acked": record["seq"]}
    expected = process_file(write_jsonl(tmp_path / "run.jsonl", records), running.config)
    assert [result.status for result in expected] == ["key", "key"]
    assert running.results == expected
    as_data = [result.model_dump() for result in expected]
    assert ask({"results_after": -1}) == {"results": as_data}
    assert ask({"results_after": 0}) == {"results": as_data[1:]}
    assert ask({"results_after": 10**30}) == {"results": []}
    assert wait_for(lambda: running.printed == as_data)
    assert wait_for(lambda: "X: Q 0.0" in running.log)


def test_a_repeat_is_acknowledged_and_a_restart_needs_a_new_source(service, asker):
    running, records = service(), make_records(3)
    ask = asker(running)
    assert ask(records)["acked"] == 2
    assert ask(records[1])["acked"] == 1
    assert "give it a new source" in ask(make_records(1, seed=2)[0])["error"]
    assert "leaked_bits" in ask(records[1] | {"leaked_bits": 5})["error"]
    assert ask(make_records(1, seed=2, source="again")[0]) == {"source": "again", "acked": 0}
    totals = running.totals
    assert (totals.records, totals.repeats, totals.rejects) == (4, 1, 2)


def test_two_sources_share_blocks_and_keep_their_own_numbers(service, asker):
    running = service()
    first, second = asker(running), asker(running)
    for a, b in zip(make_records(5, source="a"), make_records(5, source="b", seed=2), strict=True):
        assert (first(a)["acked"], second(b)["acked"]) == (a["seq"], b["seq"])
    (result,) = running.results
    assert [(span.source, span.first, span.last) for span in result.records] == [("a", 0, 4), ("b", 0, 3)]
    assert not result.gaps
    assert not result.sifted_offset_exact


def test_topics_and_matlab_numbers_are_understood(service, asker):
    ask, records = asker(service()), make_records(4)
    assert ask(b"counts", records[0])["acked"] == 0
    assert ask(b"lab counts " + json.dumps(records[1]).encode())["acked"] == 1
    assert ask(json.dumps(json.loads(json.dumps(records[2]), parse_int=float)).encode())["acked"] == 2
    assert ask(json.dumps(records[3] | {"fridge": [1, 2]}, indent=1).encode() + b"\0")["acked"] == 3


def test_bad_messages_are_answered_kept_and_change_no_block(service, asker, cli):
    running, records = service(max_message_bytes=8192), make_records(9)
    ask, text = asker(running), json.dumps(records[5]).encode()
    too_many_errors = records[6] | {"Z": {"detections": [5, 5, 5], "errors": [5, 6, 5]}}
    bad = [
        ([b""], "not valid JSON"),
        ([b"\xff\xfe"], "not UTF-8"),
        ([text[:-1]], "not valid JSON"),
        ([text.replace(b'"seq": 5', b'"seq": 5, "seq": 6')], "duplicate key 'seq'"),
        ([text.replace(b'"time": 1700000005.0', b'"time": NaN')], "NaN"),
        ([b"[" * 5000], "nested more than 16"),
        ([text + b" " * 8192], "over the limit of 8,192"),
        ([b" " * 5000, b" " * 5000, text], "over the limit of 8,192"),
        ([b"x"] * 500 + [text], "frames, over the limit of 8"),
        ([[]], "no record"),
        ([42], "a record is a JSON object"),
        ([{k: v for k, v in records[5].items() if k != "seq"}], "seq is missing"),
        ([records[5] | {"leaked_bit": 3}], "Did you mean 'leaked_bits'"),
        ([records[5] | {"source": "\ud800"}], "source"),
        ([too_many_errors], "Z errors (6) exceed detections (5) at intensity 0.15"),
        ([[records[5], too_many_errors]], "record 1 of the array"),
        ([[records[5], records[0] | {"X": records[1]["X"]}]], "already counted"),
        ([{"results_after": "all"}], "results_after"),
    ]
    ask(records[:2])
    for frames, cause in bad:
        assert cause in ask(*frames)["error"]
    assert (running.totals.records, running.totals.rejects) == (2, len(bad))
    ask(records[2:])
    processor = Processor(running.config)
    assert running.results == [result for record in records for result in processor.push(record)] != []
    listing = cli("journal", "--config", running.config_path, "--rejects").out
    assert all(cause in listing for _, cause in bad)
    assert "\\xff\\xfe" in listing


def test_one_bad_message_in_a_burst_leaves_the_others_counted(service, sockets):
    running, records = service(), make_records(300)
    records[150]["X"]["errors"][0] = 10**9
    dealer = sockets(zmq.DEALER, connect=running.endpoint)
    for record in records:
        dealer.send_json(record)
    assert [dealer.recv_json().get("acked") for _ in records] == [*range(150), None, *range(151, 300)]
    assert [gap.first for result in running.results for gap in result.gaps] == [150]


def test_rejects_are_kept_and_logged_within_bounds(service, sockets):
    running = service()
    dealer = sockets(zmq.DEALER, connect=running.endpoint)
    for _ in range(1100):
        dealer.send(b"x" * 5000)
    assert all("error" in dealer.recv_json() for _ in range(1100))
    kept = archive.stored_rejects(running.journal)
    assert (len(kept), kept[-1].number, len(kept[-1].sample)) == (1000, 1100, 4096)
    assert running.log.count("Rejected") == 20


def test_results_come_in_bounded_pages(service, asker):
    ask = asker(service(sifted_bits=1))
    ask(make_records(130))
    assert [result["block"] for result in ask({"results_after": -1})["results"]] == list(range(100))
    assert [result["block"] for result in ask({"results_after": 99})["results"]] == list(range(100, 130))


def test_a_router_may_connect_to_the_acquisition(service, sockets):
    endpoint = loopback()
    acquisition = sockets(zmq.REQ, bind=endpoint)
    running = service(connect=endpoint)
    acquisition.send_json(make_records(9))
    assert acquisition.recv_json() == {"source": "run", "acked": 8}
    with ResultReader(running.config) as reader:
        assert reader.read(timeout=60).block == 0


def test_results_and_status_are_published_once_stored(service, sockets, asker):
    running = service(publish=loopback())
    subscriber = sockets(zmq.SUB, connect=running.config.stream.publish)
    subscriber.subscribe(b"")
    topic, status = subscriber.recv_multipart()
    assert (topic, json.loads(status)["progress"]["filled"]) == (b"status", 0)
    asker(running)(make_records(10))
    while (frames := subscriber.recv_multipart())[0] != b"result":
        pass
    assert [json.loads(frames[1])] == [result.model_dump() for result in running.results]
    assert json.loads(subscriber.recv_multipart()[1])["totals"]["records"] == 10


def test_metrics(service, asker):
    from prometheus_client.parser import text_string_to_metric_families

    port, records = free_port(), make_records(13)
    running = service(metrics_port=port)
    ask = asker(running)
    ask(records[:4] + records[6:])
    ask(b"junk")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
    value = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert [value[f"qkdpost_{name}_total",] for name in ("records", "rejects", "gaps")] == [11, 1, 2]
    assert value["qkdpost_secure_bits_total",] == running.results[0].secure_length > 0
    assert value["qkdpost_blocks_total", "key"] == 1
    assert value["qkdpost_block_fill_ratio",] == sum(sum(r["X"]["detections"]) for r in records[11:]) / 500_000
    assert value["qkdpost_error_rate", "Z", "0.5"] == pytest.approx(0.012, abs=0.003)
    assert 0 <= value["qkdpost_last_record_age_seconds",] < 600
    alerted_on = set(re.findall(r"qkdpost_\w+", (ROOT / "deploy/alerts.yml").read_text()))
    assert alerted_on <= {name for name, *_ in value}
