import itertools
import math
import re
import tomllib

import pytest

import qkdpost
from qkdpost.core.sampling import exact
from qkdpost.model import Config, ConfigError, PartialConfig, Protocol
from qkdpost.planning.ascent import climb
from qkdpost.planning.expected import Setup, expected_block
from qkdpost.planning.link import Link
from qkdpost.planning.objective import smooth_tail
from tests.support import PROTOCOL, ROOT, read_vectors

TABLE = {(row["k"], row["sifted_bits"]): row for row in read_vectors("table1.jsonl")}


def plan(size=None, **sections):
    return qkdpost.plan(PartialConfig.parse(sections), intensities=size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bound", "size", "power"),
    [
        *(("chau2018", 3, power) for power in range(5, 12)),
        ("chau2018", 5, 9),
        ("chau2018-hoeffding", 3, 8),
        ("chau2018-hoeffding", 6, 5),
        ("mcdiarmid", 3, 5),
        ("mcdiarmid", 4, 10),
        ("kl", 3, 7),
        ("kl", 4, 5),
    ],
)
def test_cells_of_table_one_are_reached_and_documented(bound, size, power):
    sections = tomllib.loads((ROOT / "docs/table1.toml").read_text("utf-8"))
    sections["security"]["bound"] = bound
    rate = plan(size, block={"sifted_bits": 10**power}, **sections).rate * 1e5
    row = TABLE[size, 10**power]
    assert rate >= 0.99 * row["best_known"][bound]["rate"]
    if bound == "chau2018":
        printed = row["printed"][bound]
        assert rate == pytest.approx(printed, rel=0.01) if size == 3 else rate > printed
    table = (ROOT / "docs/rates.md").read_text("utf-8").partition(f"| `{bound}` | k = 3")[2]
    documented = re.search(rf"^\| 1e{power} \|(.*)$", table, re.MULTILINE)[1].split("|")[size - 3]
    assert rate == pytest.approx(float(documented.split()[0]), rel=0.005, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "security", "block"),
    [
        (2, {}, {"sifted_bits": 10**6}),
        (2, {"bound": "rusca2018"}, {"sifted_bits": 10**7}),
        (3, {"bound": "lim2014"}, {"pulses": 10**10}),
        (3, {"bound": "lim2014-chernoff", "kappa": 1e-15}, {"sifted_bits": 10**5}),
        (3, {"bound": "kl", "accounting": "variable-length"}, {"pulses": 10**9}),
        (3, {}, {"sifted_bits": 10**15}),
        (10, {}, {"sifted_bits": 10**10}),
    ],
)
@pytest.mark.exhaustive
def test_the_length_is_the_real_bounds_at_the_settings_given(size, security, block):
    found = plan(size, security=security, block=block, protocol=PROTOCOL | {"key_basis": "Z"})
    protocol = {"intensities": found.intensities, "probabilities": found.probabilities, "key_basis": "Z"}
    result = qkdpost.secure_length(found.record, Config.parse({"protocol": protocol, "security": security}))
    assert result.secure_length == found.secure_length > 0
    assert found.rate == found.secure_length / found.pulses
    assert block in ({"sifted_bits": result.sifted_length}, {"pulses": found.pulses})
    assert len(found.intensities) == size
    assert found.intensities[0] <= 1
    assert (
        found.intensities[-1] == pytest.approx(found.intensities[0] / 1000)
        if size > 2
        else found.intensities[-1] > 0.01
    )
    # The counts are those of the default channel, worked out here from its formula.
    for basis, share in (("Z", found.key_probability), ("X", 1 - found.key_probability)):
        for mu, p, count in zip(found.intensities, found.probabilities, found.record[basis]["detections"], strict=True):
            gain = 1.04 * (1 - (1 - 1.2e-6) * math.exp(-0.01 * mu))
            assert count == pytest.approx(found.pulses * share**2 * p * gain, abs=size / 2, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "block"), [(10, {"sifted_bits": 10**6}), (30.2, {"pulses": 10**10})])
def test_no_point_of_a_grid_does_better_even_at_the_edge_of_reach(loss, block):
    config = PartialConfig.parse({"channel": {"loss_db": loss}, "block": block})
    best = 0.0
    for signal, decoy, first, second, key in itertools.product(
        (0.3, 0.4, 0.5), (0.1, 0.2), (0.1, 0.2), (0.5, 0.6, 0.7), (0.4, 0.5, 0.7, 0.8)
    ):
        protocol = Protocol(intensities=[signal, decoy, 1e-6], probabilities=[first, second, 1 - first - second])
        best = max(best, expected_block(Setup(protocol, key, config.security), Link(config.channel), config.block).rate)
    assert 0 < best < qkdpost.plan(config).rate


def test_key_is_found_where_only_unusual_settings_give_any():
    found = plan(channel={"loss_db": 35.6})
    assert found.secure_length > 0
    assert found.key_probability < 0.2


@pytest.mark.slow
def test_a_plan_is_the_same_every_time():
    assert plan(4, channel={"loss_db": 20}) == plan(4, channel={"loss_db": 20})


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["sifted_bits", "pulses"])
def test_without_key_the_smallest_block_is_given(unit):
    found = plan(channel={"loss_db": 30}, block={unit: 1000})
    assert (found.rate, found.secure_length, found.intensities) == (0, 0, None)
    assert f"smallest block that would is {found.smallest_block:,}" in found.reason
    assert plan(channel={"loss_db": 30}, block={unit: found.smallest_block}).secure_length > 0
    shorter = plan(channel={"loss_db": 30}, block={unit: int(0.9 * found.smallest_block)})
    assert shorter.smallest_block == found.smallest_block


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"channel": {"e_mis": 0.13, "p_ap": 0}}, "the error rate is 13.0%"),
        ({"channel": {"e_mis": 0, "p_ap": 0, "p_dc": 0}, "security": {"bound": "chau2018"}}, "undefined"),
        ({"plan": {"intensities": [9, 8, 7]}}, "looser limits in [plan]"),
    ],
)
def test_when_no_block_would_do_the_cause_is_named(sections, cause):
    found = plan(block={"sifted_bits": 10**12}, **sections)
    assert (found.rate, found.smallest_block) == (0, None)
    assert cause in found.reason


def test_a_link_with_no_noise_is_an_ordinary_one():
    assert plan(channel={"e_mis": 0, "p_ap": 0, "p_dc": 0}).rate > 2 * plan().rate


def test_pins_hold_exactly_and_cost_key():
    free = plan(4)
    pins = {"intensities": ["free", 0.312345678, "free", 0], "probabilities": ["free", "free", "free", 1 / 9]}
    found = plan(plan=pins | {"receiver_key_probability": 0.5, "max_intensity": 0.666666666})
    assert (found.intensities[1], found.intensities[3], found.probabilities[3]) == (0.312345678, 0, 1 / 9)
    assert 0.666666666 >= found.intensities[0] > found.intensities[1] > found.intensities[2] > 0
    assert math.fsum(found.probabilities) == pytest.approx(1, abs=1e-13)
    assert found.receiver_key_probability == 0.5 < found.key_probability
    assert 0 < found.rate < free.rate


def test_with_everything_pinned_a_plan_is_an_evaluation():
    free = plan()
    pins = {name: getattr(free, name) for name in ("intensities", "probabilities", "key_probability")}
    assert plan(plan=pins) == free


@pytest.mark.slow
def test_the_number_of_intensities_has_an_order_of_sources():
    four = {"intensities": [0.5, 0.3, 0.1, 0], "probabilities": [0.25] * 4}
    assert plan(protocol=four).intensity_count == 4
    assert plan(protocol=four, security={"bound": "rusca2018"}).intensity_count == 2
    assert plan(protocol=four, plan={"intensities": 2}).intensity_count == 2
    assert plan(3, protocol=four, plan={"intensities": 2}).intensity_count == 3


@pytest.mark.parametrize(
    ("size", "sections", "complaint"),
    [
        (11, {}, "2 to 10 intensities, not 11"),
        (4, {"security": {"bound": "lim2014"}}, "exactly 3"),
        (4, {"plan": {"intensities": [0.5, "free", 0]}}, "cannot plan for 4"),
        (None, {"plan": {"intensities": [0.1, 0.5, 0]}}, "brightest first"),
        (None, {"plan": {"intensities": [0.5, "any", 0]}}, 'neither "free" nor a number'),
        (None, {"plan": {"intensities": ["free", 0]}}, "both must be above 0"),
        (None, {"plan": {"intensities": ["free", 1.5, 0]}}, "no room for intensity 1"),
        (None, {"plan": {"intensities": [0.5, 0.01, "free"], "min_intensity": 0.02}}, "no room for intensity 3"),
        (None, {"plan": {"intensities": 4, "probabilities": [0.5, 0.5]}}, "4 intensities but 2 probabilities"),
        (None, {"plan": {"probabilities": [0.7, 0.3, "free"]}}, "leaves none"),
        (None, {"plan": {"probabilities": [0.7, 0.3, 0.2]}}, "must sum to 1"),
        (None, {"plan": {"min_intensity": 2}}, "below max_intensity"),
        (None, {"plan": {"max_intensity": 2}, "channel": {"model": "chau2018"}}, "up to 1"),
        (None, {"plan": {"intensities": [0.3, 0.2, 0.15]}, "security": {"bound": "lim2014"}}, "exceed the sum"),
        (None, {"security": {"kappa": 1e-3}}, "not below 1"),
    ],
)
def test_impossible_requests_are_refused(size, sections, complaint):
    with pytest.raises(ConfigError, match=complaint):
        plan(size, **sections)


def test_the_smooth_tail_follows_the_exact_one():
    for test, key, rate, exponent in itertools.product((3e3, 1e6, 1e12), (3e3, 1e6, 1e12), (1e-3, 0.05), (20, 60)):
        arguments = rate * test + 0.5, test, key, exponent
        assert smooth_tail(*arguments) - rate == pytest.approx(exact(*arguments) - rate, rel=0.01, abs=1 / key)


def test_the_climb_follows_a_ridge_beside_a_cliff():
    def ridge(point):
        x, y = point
        return -math.inf if x > 1.05 else -5 * abs(y - x * x) - (1 - x) ** 2

    # The start is at −9, the ridge beside it at −4, and the top at 0.
    assert max(climb(ridge, [-1.0, 2.0], 1e-9))[0] > -0.01
