"""What a proposal says of record numbers, and of files that it cannot read."""

import json

import pandas as pd
import pytest

from qkdpost import InputError, process_file
from qkdpost.inspection.survey import survey
from tests.readers import shapes as s
from tests.readers import writers as w
from tests.support import PROTOCOL_TOML, make_config

PROTOCOL = make_config().protocol


def proposed(path):
    return survey(path, PROTOCOL).proposal.values()


@pytest.mark.parametrize(
    ("columns", "seq"),
    [
        ({"frame": range(7, 12)}, "frame"),
        ({"seq_no": [0, 1, 3, 4, 5]}, "seq_no"),
        ({"Nummer": range(5), "t": range(5)}, "Nummer"),
        ({"t": range(5)}, None),
        ({"index": range(5)}, None),
        ({"frame": [254, 255, 0, 1, 2]}, None),
        ({"frame": range(0, 50, 10)}, None),
        ({"frame": [1, 2, None, 4, 5]}, None),
    ],
)
def test_a_column_that_counts_up_by_one_is_offered_as_seq(tmp_path, columns, seq):
    assert proposed(w.write_csv(tmp_path / "r", s.wide().assign(**columns)))["names"].get("seq") == seq


@pytest.mark.parametrize("frame", [s.wide().assign(frame=range(5)), s.by_record_and_level()])
def test_with_that_seq_a_repeat_counts_once_and_a_gap_shows(tmp_path, frame):
    config = make_config(input=proposed(w.write_csv(tmp_path / "r", frame)))
    rest = w.write_csv(tmp_path / "rest", frame[frame.frame >= 3])
    (result,) = process_file([tmp_path / "r", rest], config, flush=True)
    assert list(result.observed["X"].detections) == s.SUMS["nX"]
    assert result.sifted_offset_exact
    (result,) = process_file(w.write_csv(tmp_path / "r", frame[frame.frame != 2]), config, flush=True)
    assert not result.sifted_offset_exact


def test_numbers_that_start_again_in_each_file_are_no_seq(tmp_path):
    for name, rows in (("r1.csv", s.wide()[:3]), ("r2.csv", s.wide()[3:])):
        w.write_csv(tmp_path / name, rows.assign(frame=range(len(rows))))
    assert "seq" not in proposed(tmp_path)["names"]


def test_a_value_without_a_name_is_no_counter(tmp_path):
    (tmp_path / "r").write_text("".join(f"= {b}\nsignal = 500\nerrors = 5\n" for b in "XZ"))
    assert survey(tmp_path / "r", PROTOCOL).proposal is None


def test_a_mistyped_count_is_named(tmp_path):
    (tmp_path / "r").write_text(s.by_level().to_csv().replace(f"{s.SUMS['mX'][1]}\n", "4b7\n"))
    assert "decoy/mX: '4b7' is not a number" in survey(tmp_path / "r", PROTOCOL).notes[-1]


def test_a_first_line_of_settings_is_checked_and_one_of_counts_is_not_dropped(tmp_path):
    rows = s.wide().to_json(orient="records", lines=True)
    (tmp_path / "r").write_text(rows)
    config = make_config(input=proposed(tmp_path / "r"))
    (tmp_path / "r").write_text('{"mu": [0.5, 0.2, 0.001]}\n' + rows)
    with pytest.raises(InputError, match="mu gives the intensities"):
        process_file(tmp_path / "r", config)
    (tmp_path / "r").write_text(json.dumps(s.SUMS) + "\n" + rows)
    with pytest.raises(InputError, match=r"line 1: .* empty"):
        process_file(tmp_path / "r", config)


@pytest.mark.parametrize("cell", ["5", "[5, 1]", ""])
def test_a_cell_among_lists_must_be_one_too(tmp_path, cell):
    frame = pd.DataFrame({name: values.tolist() for name, values in s.PAPER.items()})
    config = make_config(input=proposed(w.write_csv(tmp_path / "r", frame)))
    frame.loc[2, "mZ"] = cell
    with pytest.raises(InputError, match="line 4: mZ"):
        process_file(w.write_csv(tmp_path / "r", frame), config)


def test_the_config_offers_renyi_and_its_tolerances(tmp_path, cli):
    s.SHAPES["notebook"](tmp_path / "r")
    for text in (cli("init", "-").out, cli("init", "-", "--from", tmp_path / "r").out):
        assert '"renyi" gives the most key' in text
        assert "# intensity_tolerance" in text.partition("[security]")[0]


def test_with_key_from_both_bases_sound_counts_raise_no_warning(tmp_path, cli):
    (tmp_path / "c").write_text(PROTOCOL_TOML + 'key_basis = "both"\n')
    path = w.write_csv(tmp_path / "r", s.wide().assign(ts=[1700000033.5 + row for row in range(5)]))
    said = cli("inspect", path, "-c", tmp_path / "c").out
    assert "Warning" not in said
    assert all(text in said for text in ("Z (key)", "1700000033.5", 'time = "ts"'))
