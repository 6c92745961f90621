"""Errors from rounded rates, and a simulator's fractional counts."""

from fractions import Fraction
from itertools import product

import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, process_file, secure_length
from tests.readers import writers as w
from tests.readers.writers import RUN, TOTALS, result_of, totals_of
from tests.support import PROTOCOL, make_config

TWO = {"intensities": [0.5, 0.15], "probabilities": [0.7, 0.3]}
LINKS = {
    "usual": (
        PROTOCOL,
        [(605893, "1.253"), (84371, "1.259"), (303, "9")],
        [(175416, "1.202"), (24897, "1.29"), (297, "6")],
    ),
    # So few errors that v ≤ M binds, and those at the weakest intensity count the other way.
    "capped": (
        PROTOCOL,
        [(605893, "0.020"), (84371, "0.020"), (303, "2")],
        [(175416, "0.020"), (24897, "0.02"), (297, "2")],
    ),
    "one decoy": (TWO, [(705893, "1.2530"), (94371, "1.259")], [(175416, "1.202"), (24897, "1.29")]),
}
BOUNDS = ["mcdiarmid", "kl", "renyi", "chau2018", "chau2018-hoeffding", "lim2014", "lim2014-chernoff"]


def allowed(detections, percent):
    half = Fraction(1, 2 * 10 ** len(percent.partition(".")[2]))
    near = round(detections * float(percent) / 100)
    return [
        m for m in range(max(0, near - 20), near + 21) if abs(Fraction(100 * m, detections) - Fraction(percent)) <= half
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "bound"),
    [
        *product(["usual"], BOUNDS),
        *product(["capped"], BOUNDS[:2]),
        *product(["one decoy"], [*BOUNDS[:3], "rusca2018"]),
    ],
)
def test_no_counts_that_the_digits_allow_give_less_key(tmp_path, link, bound):
    protocol, key, test = LINKS[link]
    rows = [f"{b},{j},{n},{rate}%" for b, own in (("X", key), ("Z", test)) for j, (n, rate) in enumerate(own)]
    (tmp_path / "r").write_text("\n".join(["basis,intensity,detections,error_rate", *rows]))
    config = make_config(protocol=protocol, security={"bound": bound, "on_inconsistent": "warn"})
    (result,) = process_file(tmp_path / "r", config, flush=True)

    ends = [sorted({counts[0], counts[-1]}) for counts in (allowed(*cell) for cell in key)]
    lengths = [
        secure_length(
            {
                "X": {"detections": [n for n, _ in key], "errors": list(key_errors)},
                "Z": {"detections": [n for n, _ in test], "errors": list(test_errors)},
            },
            config,
        ).secure_length
        for key_errors in (product(*ends) if link == "one decoy" else zip(*((e[0], e[-1]) for e in ends), strict=True))
        for test_errors in product(*(allowed(*cell) for cell in test))
    ]
    assert result.secure_length == min(lengths) < max(lengths)
    assert any("error rates" in warning for warning in result.warnings)


def rate_table(path, rates, detections=(100_000, 10_000, 200), name="error_rate"):
    rows = [f"{b};{j};{n};{rate}" for b in "XZ" for j, (n, rate) in enumerate(zip(detections, rates, strict=True))]
    path.write_text("\n".join([f"basis;intensity;detections;{name}", *rows]))
    return path


@pytest.mark.parametrize(
    ("rates", "name", "settings", "ranges"),
    [
        (["0.0125", "0.01250", "0.1"], "error_rate", {}, [(1245, 1255), (125, 125), (10, 30)]),
        (["1,250 %", "1,25%", "10%"], "error_rate", {}, [(1250, 1250), (125, 125), (19, 21)]),
        (["1.25", "1.3", "0"], "QBER (%)", {}, [(1245, 1255), (125, 135), (0, 1)]),
        (["1.25", "1.3", "0"], "QBER", {"error_rate_unit": "percent"}, [(1245, 1255), (125, 135), (0, 1)]),
        (["1.25e-2", "0.013899999999999999", "0"], "error_rate", {}, [(1245, 1255), (139, 139), (0, 0)]),
    ],
)
def test_the_digits_give_the_range(tmp_path, rates, name, settings, ranges):
    result = result_of(rate_table(tmp_path / "r", rates, name=name), names={"error_rate": name}, **settings)
    assert list(map(tuple, result.error_ranges["Z"])) == ranges


@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_unrounded_rates_give_the_counts_themselves(tmp_path, kind):
    run = {f"{b}/detections": RUN[f"{b}/detections"] for b in "XZ"}
    run |= {f"{b}/error_rate": (RUN[f"{b}/errors"] / RUN[f"{b}/detections"]).astype(kind) for b in "XZ"}
    totals = totals_of(w.write_h5(tmp_path / "r", run))
    assert totals == TOTALS if kind == "f8" else totals["X/errors"][:2] == TOTALS["X/errors"][:2]


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        (["1.25", "1.3", "9"], 'error_rate_unit = "percent"'),
        (["0.01", "0.01", "0.1013"], "no whole number"),
        (["0.01", "", "0.1"], "empty"),
    ],
)
def test_rates_that_fit_no_counts(tmp_path, rates, cause):
    with pytest.raises(InputError, match=cause):
        result_of(rate_table(tmp_path / "r", rates))


@pytest.mark.slow
def test_expected_counts_are_summed_before_rounding_and_marked(tmp_path):
    frame = pd.DataFrame(np.tile(w.wide_frame().sum().to_numpy() / 1000, (500, 1)), columns=w.wide_frame().columns)
    assert frame["errors Z vacuum"][0] < 0.5
    paths = [
        w.write_csv(tmp_path / "a", frame.assign(seq=range(500))),
        w.write_csv(tmp_path / "b", frame.assign(seq=range(500, 1000))),
    ]
    with pytest.raises(InputError, match="expected_counts = true"):
        result_of(paths, names=w.WIDE_NAMES)
    assert totals_of(paths, names=w.WIDE_NAMES, expected_counts=True) == TOTALS
    assert any(
        "not a measurement" in text for text in result_of(paths, names=w.WIDE_NAMES, expected_counts=True).warnings
    )
