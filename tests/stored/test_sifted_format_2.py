"""A folder as `sift` first wrote it, with both of its remarks, and the result that it gave. Never regenerate them."""

from pathlib import Path

import numpy as np

from qkdpost import process_file, read_results
from qkdpost.amplify import check_result

STORED = Path(__file__).with_name("sifted-format-2")
(WRITTEN,) = read_results(STORED / "results.jsonl")


def test_the_records_give_the_same_result_from_the_config_that_they_carry():
    (result,) = process_file(STORED / "records.h5")
    assert (result.id, result.demonstration, result.sifted_offset_exact) == (WRITTEN.id, True, True)
    assert len(result.warnings) == len(WRITTEN.warnings)


def test_the_result_still_verifies():
    assert check_result(WRITTEN, accept_estimate=True).output_length == WRITTEN.secure_length > 0


def test_the_bits_differ_by_the_records_errors():
    ours, theirs = (np.unpackbits(np.fromfile(STORED / f"{side}.bits", np.uint8)) for side in ("sender", "receiver"))
    assert 0 <= len(ours) - WRITTEN.sifted_length < 8
    assert (ours != theirs).sum() == sum(WRITTEN.observed["Z"].errors)
