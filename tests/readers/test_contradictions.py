"""What a file says about itself, or shows by repeating itself, is not passed over."""

import h5py
import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, result_of, totals_of


def test_rows_saved_twice_with_their_times_count_once(tmp_path):
    frame = w.wide_frame().assign(time=np.arange(12.0))
    path = w.write_csv(tmp_path / "twice.csv", pd.concat([frame, frame]))
    assert totals_of(path, names=w.WIDE_NAMES) == TOTALS


def test_a_clock_that_is_set_back_repeats_nothing(tmp_path):
    assert totals_of(w.write_h5(tmp_path / "r", RUN | {"time": np.arange(12.0) % 5})) == TOTALS


def test_one_run_in_two_formats_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"r\.csv, line 2: it has exactly the counts of an earlier record"):
        totals_of([w.write_h5(tmp_path / "r.h5", RUN), w.write_csv(tmp_path / "r.csv", w.long_frame())])


def test_leakage_in_another_group_is_not_dropped(tmp_path):
    path = w.write_h5(
        tmp_path / "r", {f"counts/{name}": v for name, v in RUN.items()} | {"ec/leaked_bits": [9000] * 12}
    )
    with pytest.raises(InputError, match="may be meant as leaked_bits"):
        result_of(path)
    assert result_of(path, names={"leaked_bits": "/ec/leaked_bits"}).leakage.bits == 108_000


@pytest.mark.parametrize("as_attribute", [False, True])
def test_a_file_s_own_intensities_must_agree_with_the_config(tmp_path, as_attribute):
    def noting(intensities):
        path = w.write_h5(tmp_path / "r", RUN)
        with h5py.File(path, "a") as file:
            (file.attrs if as_attribute else file)["intensities"] = intensities
        return path

    assert totals_of(noting([0.5, 0.15, 0.001])) == TOTALS
    with pytest.raises(InputError, match=r"gives the intensities 0.5, 0.2, 0.001, but \[protocol\] has 0.5, 0.15"):
        totals_of(noting([0.5, 0.2, 0.001]))
    assert totals_of(noting([0.5, 0.2, 0.001]), ignore=["intensities"]) == TOTALS


@pytest.mark.parametrize("turned", [False, True])
def test_inspect_guesses_a_square_array_s_orientation_from_its_values(cli, tmp_path, turned):
    path = w.write_h5(tmp_path / "r", {name: v[:3].T if turned else v[:3] for name, v in RUN.items()})
    assert f"transpose = {str(turned).lower()}  # guess" in cli("inspect", path).out


def test_inspect_guesses_the_width_of_counters_that_wrap(cli, tmp_path):
    run = {name: v.cumsum(axis=0) % 2**24 for name, v in w.arrays(400).items() if "sent" not in name}
    assert "counter_bits = 24  # guess" in cli("inspect", w.write_h5(tmp_path / "r", run)).out
