"""What the builder makes of a block's times, and of errors that are known only within a range."""

from itertools import product

import pytest

from qkdpost import Record, secure_length
from qkdpost.explain.comparison import every_bound
from qkdpost.pipeline.block import OpenBlock
from qkdpost.pipeline.builder import ResultBuilder
from qkdpost.pipeline.judging import under_another_judge
from qkdpost.pipeline.tally import Tally
from tests.bounds.links import record
from tests.support import make_config

BLOCK = record(1e7, dark=1e-4)
SLACK = [200, 30, 20]


def built(bound):
    config = make_config(security={"bound": bound})
    tally = Tally.of_record(Record.parse(BLOCK, config.protocol), "X")
    tally.error_slack = {"Z": SLACK, "X": [500, 0, 0]}
    return ResultBuilder.of(config).build(OpenBlock(tally), config)


@pytest.mark.parametrize("bound", ["mcdiarmid", "renyi"])
def test_rounded_errors_count_at_their_worst(bound):
    result, most = built(bound), BLOCK["Z"]["errors"]
    assert result.error_ranges["Z"] == [(n - fewer, n) for n, fewer in zip(most, SLACK, strict=True)]
    lengths = [
        secure_length(
            BLOCK | {"Z": BLOCK["Z"] | {"errors": errors}}, make_config(security={"bound": bound})
        ).secure_length
        for errors in product(*result.error_ranges["Z"])
    ]
    assert 0.999 * min(lengths) < result.secure_length <= min(lengths) < max(lengths)


def test_a_comparison_finds_each_bounds_own_worst():
    config, result = make_config(), built("mcdiarmid")
    for bound, judge in every_bound(config.protocol, config.security)[0].items():
        assert under_another_judge(result, judge).length == built(bound).secure_length
