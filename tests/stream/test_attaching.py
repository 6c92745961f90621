"""The service takes an acquisition's messages as they are."""

import csv
import pickle
import random
import subprocess
import tomllib

import msgpack
import numpy as np
import pytest
import zmq

from qkdpost import ConfigError, Sender, process_file
from qkdpost.stream.journal import snapshot
from tests.stream.running import RunningService, loopback, wait_for
from tests.stream.spellings import FIELDS, OWN_NAMES, SPELLINGS, as_json, from_zero, in_own_names, packed, running
from tests.support import COMMAND, make_config, make_records, write_jsonl

pytestmark = pytest.mark.slow

PEERS = {"router": zmq.DEALER, "pull": zmq.PUSH, "sub": zmq.XPUB}


def processed(folder, records, sifted_bits=500_000, **settings):
    config = make_config(block={"sifted_bits": sifted_bits}, input=settings)
    return process_file(write_jsonl(folder / "run.jsonl", records), config)


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.exhaustive
def test_every_spelling_gives_the_results_of_process_through_kills(service, sockets, tmp_path, name):
    spelling, records, rng = SPELLINGS[name], from_zero(make_records(700)), random.Random(name)
    live = service(input=spelling.input, **spelling.stream)
    messages, acknowledged = spelling.messages(records), 0
    for stop in (150, 400, 600, 700):
        dealer = sockets(zmq.DEALER, connect=live.endpoint, linger=0)
        for message in messages[acknowledged:stop]:
            dealer.send(message)
        while acknowledged < stop - (rng.randrange(20, 100) if stop < 700 else 0):
            assert dealer.recv_json() == {"source": "run", "acked": acknowledged}
            acknowledged += 1
        live.kill()
        dealer.close()
        live.start()
    expected = processed(tmp_path, records)
    assert len(expected) > 70
    assert live.results == expected
    assert (live.totals.records, live.totals.rejects) == (700, 0)


def long_rows(record):
    return [
        {"frame": record["seq"], "pol": code, "state": level}
        | {"clicks": record[basis]["detections"][j], "wrong": record[basis]["errors"][j]}
        for basis, code in (("X", 1), ("Z", 0))
        for j, level in enumerate("uvw")
    ]


LONG = {
    "basis_codes": {"X": 1, "Z": 0},
    "intensity_codes": ["u", "v", "w"],
    "names": {"seq": "frame", "basis": "pol", "intensity": "state", "detections": "clicks", "errors": "wrong"},
}


def by_column(rows):
    return {name: rows[0][name] if name == "frame" else [row[name] for row in rows] for name in rows[0]}


def nested(rows):
    return {"frame": rows[0]["frame"], "rows": [{k: v for k, v in row.items() if k != "frame"} for row in rows]}


def deliver(service, sockets, kind, messages, **settings):
    live = service(socket=kind, **settings)
    peer = sockets(PEERS[kind], connect=live.endpoint)
    if kind == "sub":
        peer.recv()
    for message in messages:
        peer.send(message)
    for _ in messages if kind == "router" else ():
        assert "acked" in peer.recv_json()
    return live


@pytest.mark.parametrize(
    ("kind", "group"),
    [
        ("router", lambda rows: [rows]),
        ("router", lambda rows: rows),
        ("pull", lambda rows: [by_column(rows)]),
        ("sub", lambda rows: [nested(rows)]),
        ("sub", lambda rows: rows),
    ],
)
@pytest.mark.exhaustive
def test_long_rows_with_codes_come_whole_or_a_row_at_a_time(service, sockets, tmp_path, kind, group):
    tables = [long_rows(record) for record in make_records(27)]
    messages = [as_json(message) for rows in tables for message in group(rows)]
    live = deliver(service, sockets, kind, messages, input=LONG)
    wait_for(lambda: live.totals.records == 27)
    assert live.results == processed(tmp_path, [row for rows in tables for row in rows], **LONG) != []


def test_a_message_may_have_a_row_for_each_intensity(service, sockets, tmp_path):
    records, columns = (
        make_records(9),
        {f"{b}.{name}": f"{name[:3]}{b}" for b in "XZ" for name in ("detections", "errors")},
    )
    messages = [
        as_json(
            [
                {"seq": r["seq"], "level": level} | {n: r[o[0]][o[2:]][j] for o, n in columns.items()}
                for j, level in enumerate("uvw")
            ]
        )
        for r in records
    ]
    names = {ours: [f"{level}/{theirs}" for level in "uvw"] for ours, theirs in columns.items()}
    live = deliver(service, sockets, "router", messages, input={"row_labels": ["level"], "names": names})
    assert [r.secure_length for r in live.results] == [r.secure_length for r in processed(tmp_path, records)] != []


def test_the_rows_of_an_unfinished_record_survive_a_kill_and_a_resend(service, asker, tmp_path):
    rows = [row for record in make_records(9) for row in long_rows(record)]
    live = service(input=LONG)
    ask = asker(live)
    assert [ask(row)["acked"] for row in rows[:15]] == [n // 6 for n in range(15)]
    live.kill()
    ask = asker(live.start())
    assert all("acked" in ask(row) for row in rows[14:])
    assert live.results == processed(tmp_path, rows, **LONG) != []


def events(count):
    rng = np.random.default_rng(1)
    bases, levels, errors = (rng.choice(len(p), count, p=p) for p in ([0.3, 0.7], [0.87, 0.129, 0.001], [0.99, 0.01]))
    return [
        {"basis": "ZX"[b], "intensity": int(j), "error": int(e)} for b, j, e in zip(bases, levels, errors, strict=True)
    ]


@pytest.mark.parametrize("form", ["rows", "columns", "binary"])
def test_events_are_cut_at_the_exact_bit_and_a_resend_counts_once(service, sockets, tmp_path, form):
    rows, stream = events(6000), {}
    with (tmp_path / "events.csv").open("w") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    parts = [rows[:500], [], *(rows[n : n + 500] for n in range(500, 6000, 500))]
    if form == "rows":
        messages = [as_json({"seq": seq, "events": part}) for seq, part in enumerate(parts)]
    elif form == "columns":
        messages = [
            as_json({"seq": seq} | {n: [r[n] for r in part] for n in rows[0]}) for seq, part in enumerate(parts)
        ]
    else:  # each event has a number of its own
        fields = [("seq", ">u4"), ("basis", "S1"), ("intensity", "u1"), ("error", "u1")]
        table = np.array([(seq, *row.values()) for seq, row in enumerate(rows)], fields)
        messages, stream = [part.tobytes() for part in np.split(table, 12)], {"encoding": "binary", "fields": fields}
    live = deliver(service, sockets, "router", messages[:8] + messages[5:], sifted_bits=999, **stream)
    assert live.results == process_file(tmp_path / "events.csv", live.config)
    assert [result.sifted_length for result in live.results] == [999] * 4


@pytest.mark.parametrize("name", ["MessagePack", "binary"])
@pytest.mark.parametrize("frame", [lambda m: [b"counts", m], lambda m: [b"counts " + m], lambda m: [b"counts" + m]])
@pytest.mark.exhaustive
def test_a_topic_may_stand_before_any_encoding(service, sockets, name, frame):
    live = service(socket="sub", topic="counts", **SPELLINGS[name].stream)
    publisher = sockets(zmq.XPUB, connect=live.endpoint)
    publisher.recv()
    for message in SPELLINGS[name].messages(make_records(9)):
        publisher.send_multipart(frame(message))
    assert wait_for(lambda: live.results)[0].status == "key"


@pytest.mark.parametrize("name", ["native JSON", "MessagePack", "binary"])
def test_another_encoding_is_refused_with_the_setting_that_reads_it(service, asker, name):
    ask, (record,) = asker(service(**SPELLINGS[name].stream)), make_records(1)
    for other, setting in (("native JSON", "json"), ("MessagePack", "msgpack"), ("binary", "binary")):
        reply = ask(SPELLINGS[other].encode(record))
        assert reply.get("acked") == 0 if other == name else f'encoding = "{setting}"' in reply["error"]
    assert "pickle, which qkdpost never opens" in ask(pickle.dumps(record))["error"]
    assert ask({"results_after": -1}) == {"results": []}


def test_text_of_just_the_length_of_packed_rows_is_not_read_as_numbers(service, asker):
    ask, (record,) = asker(service(**SPELLINGS["binary"].stream)), make_records(1)
    assert 'encoding = "json"' in ask(as_json(record).ljust(4 * len(packed(record))))["error"]
    padded = next(m for n in range(96) if len(m := msgpack.packb(record | {"pad": "x" * (32 + n)})) % 96 == 0)
    assert 'encoding = "msgpack"' in ask(padded)["error"]
    assert "not whole rows of the 96" in ask(packed(record)[:-4])["error"]


def test_msgpack_has_the_limits_of_json(service, asker):
    ask, (record,) = asker(service(encoding="msgpack")), make_records(1)
    deep = 0
    for _ in range(15):
        deep = [deep]
    assert ask(msgpack.packb(record | {"note": deep}))["acked"] == 0
    twice = msgpack.Packer().pack_map_pairs([*record.items(), ("seq", 7)])
    for message, cause in (
        (msgpack.packb(record | {"note": [deep]}), "nested more than 16"),
        (b"\x91" * 100_000, "nested more than 16"),
        (b"\xdd\x00\x0f\x00\x00" * 200_000, "MessagePack"),
        (twice, "duplicate key 'seq'"),
        (msgpack.packb(record | {"X": msgpack.ExtType(5, b"x")}), "extension type 5"),
        (msgpack.packb(record | {"leaked_bits": -1}), "negative"),
        (msgpack.packb(record) + b"\0", "bytes follow its end"),
        (msgpack.packb(record | {"note": "x" * 2**20}), "over the limit"),
    ):
        assert cause in ask(message)["error"]


@pytest.mark.parametrize(
    "stream",
    [
        {"encoding": "binary"},
        {"fields": FIELDS},
        {"encoding": "binary", "fields": [["seq", "O", 1]]},
        {"encoding": "binary", "fields": [["seq", "<u4", 0]]},
        {"encoding": "binary", "fields": [["seq", "<u4"], ["seq", "<u4"]]},
    ],
)
def test_fields_are_checked_with_the_config(stream):
    with pytest.raises(ConfigError, match="fields"):
        make_config(stream=stream)


def test_the_guards_of_files_hold_for_messages(service, asker):
    live = service(input={"names": OWN_NAMES | {"leaked_bits": "ec_cost"}})
    ask, rows = asker(live), [in_own_names(record) for record in make_records(4)]
    assert "0.16" in ask(rows[0] | {"mu2": 0.16})["error"]
    assert "leaked_bits" in ask(rows[0] | {"lEC": 7000})["error"]
    assert "Did you mean 'ec_costs'" in ask(rows[0] | {"ec_costs": 7000})["error"]
    assert "exceed detections" in ask(rows[0] | {"mZ_vac": 10**6})["error"]
    assert ask(rows[0] | {"ec_cost": 7000})["acked"] == 0
    assert ask(rows[1:3])["acked"] == 2
    assert ask(make_records(4)[3])["acked"] == 3  # our own spelling needs no names
    assert live.log.count("laser_temperature") == 1


@pytest.mark.parametrize("name", ["own names", "MessagePack", "binary"])
def test_our_own_clients_work_on_any_config(service, cli, tmp_path, name):
    live, records = service(input=SPELLINGS[name].input, **SPELLINGS[name].stream), make_records(18)
    with Sender(live.config) as sender:
        sender.send_many(records[:12])
    path = write_jsonl(tmp_path / "own.jsonl", map(in_own_names if name == "own names" else dict, records))
    assert cli("send", path, "-c", live.config_path).status == 0
    assert live.results == processed(tmp_path, records)


@pytest.mark.exhaustive
def test_a_silence_is_reported_with_its_likely_cause(sockets, tmp_path):
    endpoint, services = loopback(), {}
    publisher = sockets(zmq.PUB, bind=endpoint)
    try:
        for cause, stream in {
            "no message starts with the topic 'cuonts'": {"socket": "sub", "connect": endpoint, "topic": "cuonts"},
            "needs a PUSH socket": {"socket": "pull", "connect": endpoint},
            "If it binds, give connect in place of bind": {"socket": "sub"},
        }.items():
            (folder := tmp_path / str(len(services))).mkdir()
            services[cause] = RunningService(folder, **stream).start(wait=False)
        for cause, live in services.items():
            wait_for(lambda log=live: publisher.send(b"counts {}") or "Nothing has arrived" in log.log)
            assert cause in live.log.partition("Nothing has arrived")[2]
    finally:
        for live in services.values():
            live.kill()


def listened(folder, peer, frames, **stream):
    path = RunningService(folder, **stream).config_path
    command = [*COMMAND, "inspect", "--config", path, "--listen", "--seconds", "2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        peer(frames)
        out, err = process.communicate(timeout=60)
    assert not list(folder.glob("link.sqlite*"))
    return process.returncode, out, err


def test_listening_proposes_the_settings_that_then_attach(service, sockets, tmp_path):
    endpoint, records = loopback(), from_zero(make_records(20))
    publisher = sockets(zmq.XPUB, bind=endpoint)
    frames = [[b"qkd.counts", msgpack.packb(in_own_names(record))] for record in running(records)]

    def publish(frames):
        wait_for(lambda: publisher.recv()[0])
        for message in frames:
            publisher.send_multipart(message)

    status, out, _ = listened(tmp_path, publish, frames, socket="sub", connect=endpoint, topic="counts")
    assert status == 0
    assert "No message has the configured topic 'counts'" in out
    stream = tomllib.loads(out.partition("under [stream]:")[2].partition("\n\n")[0])
    assert stream == {"topic": "qkd.counts", "encoding": "msgpack"}
    settings = tomllib.loads(out[out.rindex("\n[input]\n") :])["input"]
    live = service(socket="sub", connect=endpoint, input=settings, **stream)
    publish(frames)
    wait_for(lambda: live.totals.records == 20)
    lengths = [[r.secure_length for r in results] for results in (live.results, processed(tmp_path, records))]
    assert lengths[0] == lengths[1] != []


def test_listening_acknowledges_nothing_and_shows_packed_bytes(sockets, tmp_path):
    endpoint = loopback()
    dealer, frames = sockets(zmq.DEALER, connect=endpoint), list(map(packed, make_records(16)))
    status, out, _ = listened(tmp_path, lambda frames: list(map(dealer.send, frames)), frames, bind=endpoint)
    assert (status, dealer.poll(0)) == (0, 0)
    assert "16 messages of 96 bytes" in out
    assert 'encoding = "binary"' in out
    status, _, err = listened(tmp_path, list, [])
    assert (status, "No peer is connected" in err) == (1, True)


def test_a_replay_without_seq_counts_once_if_it_has_times(service, sockets):
    records = [{name: record[name] for name in ("time", "X", "Z")} for record in make_records(8)]
    live = deliver(service, sockets, "pull", [as_json(r) for r in records[:6] + records])
    wait_for(lambda: live.totals.repeats + live.totals.records == 14)
    assert live.totals.records == 8


@pytest.mark.parametrize("name", ["native", "long"])
def test_totals_that_were_counted_under_other_intensities_give_no_key(service, sockets, name):
    records = from_zero(make_records(12))
    served = service(sifted_bits=10**9, input={"cumulative": True, "first_seq": 0}, socket="pull")
    peer = sockets(zmq.PUSH)
    peer.connect(served.endpoint)
    for place, record in enumerate(running(records)):
        decoy = 0.16 if 4 <= place < 7 else 0.15
        rows = [
            {"seq": place, "basis": b, "intensity": mu} | {key: record[b][key][j] for key in ("detections", "errors")}
            for b in "XZ"
            for j, mu in enumerate([0.5, decoy, 0.001])
        ]
        peer.send_json(rows if name == "long" else record | {"mu_decoy": decoy})
    wait_for(lambda: served.totals.records == 9)
    served.kill()
    counted = sum(sum(record["X"]["detections"]) for record in records[:4] + records[8:])
    assert snapshot(served.journal)[0].progress.sifted_length == counted
