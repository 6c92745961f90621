"""Counts for each sent state and detector, in tables, arrays, messages and events."""

import json
import re
import tomllib

import h5py
import msgpack
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zmq

from qkdpost import Config, InputError, Processor, process_file
from qkdpost.inspection.survey import survey
from tests.readers import passive as p

FRAMES = {states: p.patterns(states=states) for states in (3, 4)}
FOUR = FRAMES[4]
NAMES = {"alice_state": "state", "bob_state": "detector", "count": "counts"}
EVERY_CODE = {"cross": p.CROSS, "double": p.DOUBLE, "no_click": "none"}
LONG = {"names": NAMES, "state_codes": p.CODES, "detector_codes": {"cross": "cross"}}
EVENTS = {
    "names": {"alice_state": "state", "bob_state": "detector"},
    "state_codes": p.CODES,
    "detector_codes": EVERY_CODE,
}


def csv(folder, frame, **options):
    frame.to_csv(folder / "run.csv", index=False, **options)
    return folder / "run.csv"


def by_detector(frame):
    rows = p.with_one_cross(frame).pivot(index=["record", "intensity", "state"], columns="detector", values="counts")
    return rows.reset_index()


def wide(frame, name):
    table = p.with_one_cross(frame).pivot(index="record", columns=["intensity", "state", "detector"], values="counts")
    return table.set_axis([name(*key) for key in table.columns], axis=1).reset_index(names="seq")


def respelt(frame, *codes):
    spelling = dict(zip(p.STATES, codes, strict=True))
    return p.with_one_cross(frame).replace({"state": spelling, "detector": spelling})


def with_bits(frame):
    basis, bit = dict(zip("HVDA", "ZZXX", strict=True)), dict(zip("HVDA", "0101", strict=True))
    sides = {"alice": frame.state, "bob": frame.detector}
    columns = {f"{side}_basis": own.replace(basis) for side, own in sides.items()}
    columns |= {f"{side}_bit": own.map(bit) for side, own in sides.items()}
    return frame.drop(columns=["state", "detector"]).assign(**columns)


def hdf5(folder, frame):
    with h5py.File(folder / "run.h5", "w") as file:
        for place, level in enumerate(p.LEVELS):
            file[f"counts/{level}"] = p.matrices(frame)[:, place, :, :4]
    return folder / "run.h5"


def npz(folder, frame):
    np.savez(folder / "run.npz", counts=p.matrices(frame).sum(axis=0)[..., :4])
    return folder / "run.npz"


def matlab(folder, frame):
    scipy.io.savemat(folder / "run.mat", {"C": p.matrices(frame)[..., :4].transpose(2, 3, 1, 0).astype(float)})
    return folder / "run.mat"


def netcdf(folder, frame):
    values = p.matrices(frame)
    coordinates = {"mu": [0.5, 0.15, 0.001], "prepared": p.STATES[: values.shape[2]], "detector": [*p.STATES, "cross"]}
    array = xr.DataArray(values, coordinates, ("interval", *coordinates)).transpose("detector", ...)
    array.to_dataset(name="clicks").to_netcdf(folder / "run.nc", engine="h5netcdf")
    return folder / "run.nc"


SIGNS = str.maketrans("DA", "+-")
TABLES = {
    "every pattern": lambda frame: frame,
    "long, shuffled": lambda frame: p.with_one_cross(frame).sample(frac=1, random_state=1),
    "plus and minus": lambda frame: respelt(frame, "0", "1", "+", "-").rename(columns={"state": "sent"}),
    "Z0 to X1": lambda frame: respelt(frame, "Z0", "Z1", "X0", "X1").rename(columns={"record": "time"}),
    "numbered detectors": lambda frame: p.with_one_cross(frame).replace(
        {"detector": {"H": "D3", "V": "D1", "D": "D4", "A": "D2"}}
    ),
    "a column for each detector": by_detector,
    "det_H": lambda frame: by_detector(frame).rename(columns=lambda n: f"det_{n}" if n in [*p.STATES, "cross"] else n),
    "signal_H_V": lambda frame: wide(frame, lambda *key: "_".join(key)),
    "N_H_+ (decoy)": lambda frame: wide(frame, lambda level, a, b: f"N_{a}_{b} ({level})".translate(SIGNS)),
    "D1 to D4, with a total": lambda frame: (
        by_detector(frame)
        .assign(total=lambda rows: rows[p.STATES].sum(axis=1))
        .rename(columns={"H": "D1", "V": "D2", "D": "D3", "A": "D4", "state": "Sent state"})
    ),
    "a column for each intensity": lambda frame: (
        p.with_one_cross(frame)
        .pivot(index=["record", "state", "detector"], columns="intensity", values="counts")
        .reset_index()
    ),
    "bits and a detector": lambda frame: (
        with_bits(frame).drop(columns=["bob_basis", "bob_bit"]).assign(det=frame.detector)
    ),
    "bases and bits": lambda frame: with_bits(p.with_one_cross(frame)),
}


def proposed(path, states):
    found = survey(path, p.config(states).protocol)
    assert found.proposal, found.notes
    return tomllib.loads(found.section())["input"]


@pytest.mark.parametrize("states", [3, 4])
@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_recognised_and_gives_key(tmp_path, name, states):
    path = csv(tmp_path, TABLES[name](FRAMES[states]))
    (result,) = process_file(path, p.config(states, **proposed(path, states)))
    assert p.observed(result) == p.expected(FRAMES[states])
    assert result.status == "key"


@pytest.mark.parametrize("states", [3, 4])
@pytest.mark.parametrize("write", [hdf5, npz, matlab, netcdf])
def test_matrices_are_recognised(tmp_path, write, states):
    path = write(tmp_path, FRAMES[states])
    (result,) = process_file(path, p.config(states, **proposed(path, states)))
    wanted = p.expected(FRAMES[states])
    for *_, outcomes in wanted.values() if write is not netcdf else ():
        del outcomes["cross_clicks"]  # they are absent, and never 0
    assert p.observed(result) == wanted
    assert result.reason_code == (None if write is netcdf else "no_cross_clicks")


def test_names_may_leave_out_all_pairs_of_two_bases_but_not_some(tmp_path):
    table = wide(FRAMES[3], lambda level, state, click: f"N_{state}{click}_{level}")
    path = csv(tmp_path, table.filter(regex="seq|N_([HV]{2}|[DA]{2})_"))
    settings = proposed(path, 3)
    (result,) = process_file(path, p.config(3, **settings))
    assert p.observed(result) == {basis: (n, m, {}) for basis, (n, m, _) in p.expected(FRAMES[3]).items()}
    with pytest.raises(InputError, match=r"nothing like it for .* the detector 'A'"):
        process_file(csv(tmp_path, table.filter(regex="seq|N_([HV][HVD]|D[HVDA])_")), p.config(3, **settings))


@pytest.mark.slow
def test_outcomes_and_evidence_outlast_a_restart_of_the_service(service):
    frame = p.patterns(8, pulses=2e7, efficiencies=(0.8, 0.6, 0.8, 0.8))
    rows = p.with_one_cross(frame).rename(columns={"record": "seq"}).assign(source="lab")
    rows["followed"] = (rows.index % 60 == 0) * 3
    running = service(sifted_bits=185_000, input=LONG, encoding="msgpack")
    for part in (rows[:270], rows[240:]):  # the first ends within a record, and the second repeats its rows
        with zmq.Context() as context, context.socket(zmq.REQ) as socket:
            socket.setsockopt(zmq.RCVTIMEO, 30_000)
            socket.setsockopt(zmq.LINGER, 0)
            socket.connect(running.endpoint)
            socket.send(msgpack.packb(part.to_dict("records")))
            socket.recv()
        running.kill()
        if part.index[0] == 0:
            running.start()
    (result,) = running.results
    wanted = p.expected(frame)
    wanted["X"][2]["followed"] = [24]
    assert p.observed(result) == wanted
    assert any("times as efficient" in warning for warning in result.warnings)


def test_cross_clicks_and_pulses_beside_a_matrix():
    counts = p.matrices(FOUR)
    pulses = FOUR.counts.to_numpy().reshape(4, 3, 4, -1).sum(axis=3)
    axes, places = ["record", "intensity", "alice_state", "bob_state"], {"Z": [0, 1], "X": [2, 3]}
    data = {"count": counts[..., :4], "cross_clicks": counts[..., 4], "sent": pulses}
    (result,) = process_file(data, p.config(axes=axes, state_codes=places))
    assert p.observed(result) == p.expected(FOUR)
    assert result.observed["X"].sent == pulses[:, :, 2:].sum(axis=(0, 2)).tolist()


def test_pulses_count_once_however_they_are_given(tmp_path):
    pulses = FOUR.groupby(["record", "intensity", "state"]).counts.transform("sum")
    wanted = [int(FOUR.counts[FOUR.state.isin(["H", "V"]) & (FOUR.intensity == level)].sum()) for level in p.LEVELS]
    as_rows = FOUR.assign(counts=FOUR.counts.mask(FOUR.detector == "none", pulses)).replace("none", "pulses")
    for frame in (FOUR, FOUR.assign(pulses=pulses)[FOUR.detector != "none"], as_rows):
        path = csv(tmp_path, frame)
        assert process_file(path, p.config(**proposed(path, 4)))[0].observed["Z"].sent == wanted


def test_leakage_counts_once_where_rows_repeat_it(tmp_path):
    rows = p.with_one_cross(FOUR).assign(leaked_bits=lambda rows: 200_000 + rows.record, followed=0)
    rows.loc[rows.groupby("record").head(1).index, "followed"] = 50
    (result,) = process_file(csv(tmp_path, rows[rows.counts > 0]), p.config(**LONG, missing_rows="zero"))
    assert result.leakage.reported_bits == 800_006
    assert result.observed["Z"].outcomes["followed"] == [200]
    assert result.observed["Z"].detections == p.expected(FOUR)["Z"][0]


def test_running_totals(tmp_path):
    rows = p.with_one_cross(FRAMES[3])
    rows["counts"] = rows.groupby(["intensity", "state", "detector"]).counts.cumsum()
    (result,) = process_file(csv(tmp_path, rows), p.config(3, **LONG, cumulative=True))
    assert p.observed(result) == p.expected(FRAMES[3])


@pytest.mark.parametrize("form", ["a row each", "nested", "wide"])
def test_messages(form):
    rows, settings = p.with_one_cross(FRAMES[3]).rename(columns={"record": "seq"}), LONG
    messages = rows.to_dict("records")
    if form == "nested":
        messages = [{"seq": n, "rows": own.drop(columns="seq").to_dict("records")} for n, own in rows.groupby("seq")]
    elif form == "wide":
        messages = wide(FRAMES[3], lambda *key: "_".join(key)).to_dict("records")
        settings = LONG | {"names": {"count": "{intensity}_{alice_state}_{bob_state}"}}
    processor = Processor(p.config(3, **settings))
    for message in messages * 2:  # the second time, each is a repeat
        processor.push_message(message)
    assert p.observed(*processor.flush()) == p.expected(FRAMES[3])


def changed(row, **cells):
    rows = p.with_one_cross(FOUR).astype(object)
    rows.loc[row, list(cells)] = list(cells.values())
    return rows


@pytest.mark.parametrize(
    ("frame", "settings", "cause"),
    [
        (p.with_one_cross(FOUR).drop(index=4), {}, "missing row, for intensity 0.5, the state 'H' .* outcome 'cross'"),
        (changed(1, detector="H"), {}, "line 2: record 0 has a repeated row"),
        (changed(7, detector="H+D"), {}, r"line 9: the detector is 'H\+D', which is none of"),
        (changed(7, state="R"), {}, "line 9: the state is 'R'"),
        (changed(7, counts=-5), {}, "line 9: counts: .*negative"),
        (changed(7, counts=0.5), {}, "line 9: counts: .*not a whole number"),
        (changed(7, counts=None), {}, "line 9: counts: the cell is empty"),
        (p.with_one_cross(FOUR), {"state_codes": None}, "never guesses its basis"),
        (p.with_one_cross(FOUR), {"state_codes": {"Z": ["H", "V"], "X": ["D"]}}, "two detectors in each basis"),
        (p.with_one_cross(FOUR), {"cumulative": True, "counter_bits": 32}, "hides their wraps"),
        (by_detector(FOUR).drop(columns="intensity"), "columns", "nothing gives the intensity"),
        (by_detector(FOUR).drop(columns="A"), "columns", "nothing like it for the detector 'A'"),
        (by_detector(FOUR).assign(**{"V+A": 3}), "columns", r"'V\+A' may count clicks of several detectors"),
    ],
)
def test_no_count_is_lost_or_taken_twice(tmp_path, frame, settings, cause):
    if settings == "columns":
        settings = {"names": {"alice_state": "state", "count": "{bob_state}"}}
    with pytest.raises(InputError, match=f"run.csv.*{cause}"):
        process_file(csv(tmp_path, frame), p.config(**LONG | settings))


def test_a_matrix_cannot_hide_a_negative_count_in_a_sum(tmp_path):
    counts = p.matrices(FOUR)[..., :4].copy()
    counts[2, 0, 0, 1] = -3
    np.savez(tmp_path / "run.npz", count=counts)
    settings = {"axes": ["record", "intensity", "alice_state", "bob_state"], "state_codes": {"Z": [0, 1], "X": [2, 3]}}
    with pytest.raises(InputError, match="record 2: count: -3"):
        process_file(tmp_path / "run.npz", p.config(**settings))


SHORT = {states: p.patterns(1, states=states, pulses=3e4, transmission=0.9) for states in (3, 4)}


@pytest.mark.parametrize("as_events", [False, True])
@pytest.mark.parametrize(
    ("receiver", "states", "left_out", "cause"),
    [
        (None, 4, [], "double clicks"),
        (p.RECEIVER | {"choice": "active"}, 4, p.CROSS, "Give each a random bit"),
        (p.RECEIVER | {"choice": "active"}, 4, p.DOUBLE, "cross clicks, which"),
        (p.RECEIVER, 3, [], "the state 'A' .* must be called bit 0"),
    ],
)
def test_clicks_that_the_settings_rule_out_stop_the_file(tmp_path, as_events, receiver, states, left_out, cause):
    frame = SHORT[4].assign(counts=SHORT[4].counts.mask(SHORT[4].detector.isin(left_out), 0))
    path = csv(tmp_path, p.events(frame) if as_events else frame)
    settings = EVENTS if as_events else EVENTS | {"names": NAMES}
    with pytest.raises(InputError, match=rf"line \d+: .*{cause}"):
        process_file(path, p.config(states, receiver, **settings), skip_invalid=True)


def flagged(events):
    """Bases and bits, in which a cross click looks like a detection but for its flag."""
    events = events[~events.detector.isin(p.DOUBLE)]
    cross = events.detector.isin(p.CROSS)
    return with_bits(events.assign(detector=events.detector.str[0])).assign(is_cross=cross)


EVENT_TABLES = {
    "states": lambda events: events,
    "bits and a detector": lambda events: with_bits(events).iloc[:, [0, 1, 3]].assign(detector=events.detector),
    "a code for the basis": lambda events: with_bits(
        events.replace({"detector": dict.fromkeys(p.CROSS, "cross") | dict.fromkeys(p.DOUBLE, "double")})
    ),
    "a flag": flagged,
    "a flag, and one for sifting": lambda events: flagged(events).assign(
        sifted=lambda rows: (rows.alice_basis == rows.bob_basis) & ~rows.is_cross
    ),
}


@pytest.mark.parametrize("states", [3, 4])
@pytest.mark.parametrize("name", EVENT_TABLES)
@pytest.mark.exhaustive
def test_events_give_the_same_outcomes(tmp_path, name, states):
    path = csv(tmp_path, EVENT_TABLES[name](p.events(SHORT[states])))
    assert p.observed(*process_file(path, p.config(states, **proposed(path, states)))) == p.expected(SHORT[states])


def test_events_that_cannot_show_cross_clicks_give_none(tmp_path):
    events = p.events(SHORT[3])
    (result,) = process_file(csv(tmp_path, with_bits(events[events.detector.isin(p.STATES)])), p.config(3))
    assert result.observed["Z"].outcomes.keys() == {"plus_clicks", "minus_clicks"}
    assert result.reason_code == "no_cross_clicks"


def test_a_sifted_flag_that_drops_more_than_other_bases_is_refused_with_three_states(tmp_path):
    events = flagged(p.events(SHORT[3])).drop(columns="is_cross").assign(sifted=0)
    with pytest.raises(InputError, match="its bases agree and yet it is not sifted"):
        process_file(csv(tmp_path, events), p.config(3))


def test_events_keep_their_outcomes_across_blocks_and_in_messages(tmp_path):
    events = p.events(SHORT[3])[:2000].assign(followed=lambda rows: rows.index % 7 == 0)
    config = Config.parse(p.config(3, **EVENTS).model_dump(exclude_unset=True) | {"block": {"sifted_bits": 400}})
    results = process_file(csv(tmp_path, events), config, flush=True)
    processor, pushed = Processor(config), []
    for seq, start in enumerate(range(0, len(events), 700)):
        pushed += processor.push_message({"seq": seq, **events[start : start + 700].to_dict("list")})
    assert len(results) > 2
    assert list(map(p.observed, [*pushed, *processor.flush()])) == list(map(p.observed, results))
    key = events[events.state.isin(["H", "V"])]
    wanted = {"minus_clicks": key.detector == "A", "followed": key.followed & key.detector.isin(["H", "V"])}
    for label, rows in wanted.items():
        assert sum(sum(result.observed["Z"].outcomes[label]) for result in results) == rows.sum()


def test_from_a_lab_s_file_to_a_converted_run(cli, tmp_path):
    path, link = csv(tmp_path, by_detector(FRAMES[3])), tmp_path / "link.toml"
    said = " ".join(cli("init", link, "--from", path).out.split())
    assert "so the receiver is passive" in said
    assert "set [protocol] states = 3" in said
    text = re.sub(
        r"(?m)^# (?=\[receiver|sender_key|states|choice|key_share |efficiencies|dark_counts)", "", link.read_text()
    )
    values = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12], "sender_key_probability": 0.7}
    for key, value in (values | p.RECEIVER | {"states": 3}).items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {json.dumps(value)}", text)
    link.write_text(text)
    (result,) = process_file(path, link, whole_run=True)
    assert (result.status, p.observed(result)) == ("key", p.expected(FRAMES[3]))

    assert cli("convert", path, "-c", link, "-o", tmp_path / "run.h5").status == 0
    assert process_file(tmp_path / "run.h5", whole_run=True)[0].id == result.id
    said = cli("inspect", path, "-c", link)
    assert (said.status, "states = 3" in said.out, "[receiver]" in said.out) == (0, False, False)
    for name, options in {"based.toml": [path, "-c", link], "carried.toml": [tmp_path / "run.h5"]}.items():
        assert cli("init", tmp_path / name, "--from", *options).status == 0
        again, first = Config.load(tmp_path / name), Config.load(link)
        assert (again.receiver, again.protocol) == (first.receiver, first.protocol)


def test_rows_that_grouping_left_out_are_a_choice(tmp_path):
    counts = p.events(SHORT[4]).value_counts().reset_index()
    found = survey(csv(tmp_path, pd.DataFrame(counts)), p.config().protocol)
    assert '# missing_rows = "zero"' in found.section()
    (result,) = process_file(tmp_path / "run.csv", p.config(**found.proposal.values(chosen=True)))
    assert p.observed(result) == p.expected(SHORT[4])
