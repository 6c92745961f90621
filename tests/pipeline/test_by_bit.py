"""What counts by bit show of the sender's states and the detectors."""

import numpy as np
import pytest

from qkdpost import InputError, process_file, secure_length
from tests.readers import passive as p
from tests.support import PROTOCOL_TOML

SETTINGS = {"names": {"alice_state": "state", "bob_state": "detector", "count": "counts"}, "state_codes": p.CODES}
UNEQUAL = (0.8, 0.6, 0.8, 0.8)


def judged(folder, frame, states=4, receiver=None, clicks=p.STATES, **settings):
    frame[frame.detector.isin(clicks)].to_csv(folder / "run.csv", index=False)
    (result,) = process_file(folder / "run.csv", p.config(states, receiver, **SETTINGS | settings))
    return result


def on_detectors(result):
    return [warning for warning in result.warnings if "times as efficient" in warning]


def test_unequal_detectors_get_a_warning_and_the_same_result(tmp_path):
    result = judged(tmp_path, p.patterns(1, efficiencies=UNEQUAL))
    (warning,) = on_detectors(result)
    assert "of Z" in warning
    assert "seems 0.75" in warning
    assert "Add a [receiver]" in warning
    sums = {basis: {"detections": own.detections, "errors": own.errors} for basis, own in result.observed.items()}
    plain = secure_length(sums, p.config(receiver=None))
    assert (plain.id, plain.secure_length, on_detectors(plain)) == (result.id, result.secure_length, [])
    assert result.secure_length > 0


def test_an_uneven_sender_is_allowed_for_where_its_pulses_are_known(tmp_path):
    frame = p.patterns(1, ones=0.45)
    assert on_detectors(judged(tmp_path, frame))
    frame["sent"] = frame.groupby(["intensity", "state"]).counts.transform("sum")
    assert not on_detectors(judged(tmp_path, frame))


@pytest.mark.parametrize(
    ("states", "efficiencies", "stated", "basis"),
    [
        (4, UNEQUAL, {"Z": [0.8, 0.6], "X": [0.8, 0.8]}, None),
        (4, UNEQUAL, {"Z": [0.6, 0.8], "X": [0.8, 0.8]}, "Z"),
        (4, (0.8, 0.78, 0.8, 0.8), 0.8, None),
        (3, (0.8,) * 4, 0.8, None),
        (3, (0.8, 0.8, 0.8, 0.5), 0.8, "X"),
    ],
)
def test_detectors_are_held_against_the_receiver(tmp_path, states, efficiencies, stated, basis):
    frame = p.patterns(1, states=states, efficiencies=efficiencies)
    warnings = on_detectors(judged(tmp_path, frame, states, p.RECEIVER | {"efficiencies": stated}))
    assert [f"of {basis}" in warning and "efficiencies allows" in warning for warning in warnings] == [True] * bool(
        basis
    )


def test_one_test_state_is_a_warning_without_a_receiver_and_no_key_with_one(tmp_path):
    frame = p.with_one_cross(p.patterns(1, states=3))
    codes = {"state_codes": {"Z": ["H", "V"], "X": ["D"]}, "detector_codes": {"X": ["D", "A"], "cross": "cross"}}
    ideal = judged(tmp_path, frame, clicks=[*p.STATES, "cross"], **codes)
    assert ideal.status == "key"
    assert any("states = 3" in warning and "[receiver]" in warning for warning in ideal.warnings)
    assert not on_detectors(ideal)
    real = judged(tmp_path, frame, 4, p.RECEIVER, [*p.STATES, "cross"], **codes)
    assert (real.secure_length, real.reason_code) == (0, "one_state")
    assert f"All {sum(real.observed['X'].detections):,} detections of the test basis X" in real.reason


def test_the_evidence_survives_convert(cli, tmp_path):
    events = p.events(p.patterns(1, states=3, pulses=1e5, transmission=0.5, efficiencies=UNEQUAL))
    events[events.detector.isin(p.STATES)].to_csv(
        tmp_path / "run.csv", header=["intensity", "alice_state", "bob_state"], index=False
    )
    link = tmp_path / "link.toml"
    link.write_text(PROTOCOL_TOML + 'key_basis = "Z"\n[input]\nstate_codes = { Z = ["H", "V"], X = ["D", "A"] }')
    assert cli("convert", tmp_path / "run.csv", "-c", link, "-o", tmp_path / "run.h5").status == 0
    (direct,), (converted,) = (process_file(tmp_path / name, link, flush=True) for name in ("run.csv", "run.h5"))
    assert on_detectors(converted)
    assert any("three states" in warning for warning in converted.warnings)
    assert converted.warnings == direct.warnings


def test_a_record_s_own_counts_by_bit_are_checked():
    record = {
        b: {"detections": n, "errors": m, **more} for b, (n, m, more) in p.expected(p.patterns(1, states=3)).items()
    }
    assert secure_length(record, p.config(3)).status == "key"
    record["X"]["alice_ones"] = [5, 0, 0]
    assert secure_length(record, p.config(3)).reason_code == "fourth_state"
    record["X"]["alice_ones"] = np.add(record["X"]["detections"], 1)
    with pytest.raises(InputError, match=r"alice_ones .* exceed detections"):
        secure_length(record, p.config(3))
