"""The compiled parser and the tolerant reader give the same records and the same refusals.

QKDPOST_FUZZ=50 runs fifty times as many cases.
"""

import json
import math
import random
from collections import Counter

import numpy as np
import pytest

from qkdpost import InputError
from qkdpost.model.batch import Events, Invalid
from qkdpost.readers import alike_lines, clean_rows, delimited, open_file, read
from tests.readers import writers as w
from tests.readers.test_fuzz import SCALE
from tests.support import make_config, make_records

RUN, ROWS = w.arrays(40), 60
EVENTS = w.event_frame()[:ROWS]
STATES = {"Z": ["H", "V"], "X": ["+", "-"]}
TABLES = {
    "events": (EVENTS, {}),
    "timed events": (EVENTS.assign(time=np.arange(ROWS) / 4000, intensity=0.5)[["time", *EVENTS]], {}),
    "tagged events": (w.unsifted_frame()[:ROWS].assign(tag=10**12).iloc[:, ::-1], {}),
    "states": (EVENTS[["intensity"]].assign(alice_state="H", bob_state=list("HV+-") * 15), {"state_codes": STATES}),
    "long": (w.long_frame(w.arrays(10), [0.5, 0.15, 0.001]).assign(source="a", mu1=0.5), {}),
    "long by time": (w.flag_frame(w.arrays(5)).rename(columns={"record": "time"}).iloc[:, ::-1], {}),
    "noted": (
        w.wide_frame(RUN).assign(leaked_bits=9000, note="ok").iloc[:, [-1, *range(19)]],
        {"names": w.WIDE_NAMES, "skip_summaries": True},
    ),
    "wide": (
        w.wide_frame(RUN).assign(seq=range(40), time=np.arange(40) / 2, leaked_bits=9000),
        {"names": w.WIDE_NAMES},
    ),
}
ODD_CELLS = [
    *"0 1 7 007 +5 -1 -0 2.5 2.0 1e3 1E+2 1.000 1,000 1_0 0x1f".split(),
    *"nan inf NA true x Z µ ٣ total Sum max basis # % // ---".split(),
    *("", " ", " 4", "4 ", "\t", "\0", "\x0c", "\x1c", "\xa0", '"', '"1"', "a note in words", "signals", "signal" * 9),
    *("9" * 15, "9" * 16, "9" * 19, "9" * 25, "[1]", "# mu = 0.4", "1\n", "1\n\n1"),
    *("#3 realigned", "#7", "Max", "ok"),
]
ODD_JSON = [*'0 7 007 -1 -0 2.5 2.0 1. 1e3 1e999 NaN null true "1" [] {} 1,1 ٣'.split(), "", " 4", "9" * 15, "9" * 16]


def outcome(path, config):
    """Everything that a file gives, whatever stretches it comes in."""
    found = []
    try:
        for item in read(path, config):
            if isinstance(item, Invalid):
                found.append((item.message, item.count))
            elif isinstance(item, Events):
                times = [None] * len(item.cells) if item.times is None else item.times.tolist()
                found += zip(range(item.start, item.start + len(times)), item.cells.tolist(), times, strict=True)
            else:
                found += zip(item.numbers.tolist(), item.records(), strict=True)
    except InputError as error:
        found.append(str(error))
    return found


def ended(rng, text):
    """The text whole, without its last line end, or cut short."""
    return rng.choice([text + "\n", text, text[:-1], text[: -rng.randint(2, 30)]])


@pytest.fixture
def compare(tmp_path, monkeypatch, caplog):
    """Reads a text both ways, in stretches of a few lines, and counts what the compiled parser took and declined."""
    taken = Counter()
    for kind in (clean_rows.CleanRows, alike_lines.AlikeLines):

        def counting(*arguments, read=kind.read):
            taken[(columns := read(*arguments)) is not None] += 1
            return columns

        monkeypatch.setattr(kind, "read", counting)
    monkeypatch.setattr(delimited, "HEAD_LINES", 8)

    def run(text, config):
        (path := tmp_path / "r").write_text(text, "utf-8")
        monkeypatch.setattr(open_file, "_CHUNK", len(text) // 7)
        outcomes = []
        for least in (2, math.inf):
            monkeypatch.setattr(delimited, "LEAST_CLEAN_LINES", least)
            monkeypatch.setattr(alike_lines, "LEAST_LINES", least)
            caplog.clear()
            outcomes.append((outcome(path, config), [line for line in caplog.messages if str(path) in line]))
        assert outcomes[0] == outcomes[1], text
        return outcomes[0][0]

    yield run
    assert taken[True] > taken[False] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_tables(compare, name):
    rng, (frame, settings) = random.Random(name), TABLES[name]
    config = make_config(input=settings, block={"seconds": 1} if name == "timed events" else {"sifted_bits": 10**6})
    assert len(compare(frame.to_csv(index=False, lineterminator="\n"), config)) > 4
    for _ in range(6 * SCALE):
        rows = [list(frame), *frame.astype(str).to_numpy().tolist()]
        if (separator := rng.choice([",", ",", ";", "\t", " ", ", "])) == " " and name in ("wide", "noted"):
            separator = "|"
        for _ in range(rng.choice([1, 2, 3])):
            row = rows[place := rng.randrange(9, len(rows))]
            column = rng.choice([0, rng.randrange(len(row)), rng.randrange(len(row))])
            odd = [rng.choice(ODD_CELLS)]
            changed = [*row[:column], *rng.choice([odd] * 6 + [[], odd * 2]), *row[column + 1 :]]
            rows[place] = rng.choice([changed] * 8 + [rows[0], [""]]) or [""]
        compare(ended(rng, "\n".join(map(separator.join, rows))), config)


@pytest.mark.parametrize("name", TABLES)
def test_a_row_that_starts_with_a_digit_needs_no_closer_look(tmp_path, name):
    """Quotes send every row the long way, and a no-break space sends every count through the full parser."""
    rng, (frame, settings) = random.Random(name), TABLES[name]
    config, path = make_config(input=settings), tmp_path / "r"
    for _ in range(2 * SCALE):
        header, rows = ",".join(frame), frame.astype(str).to_numpy().tolist()[:24]
        rng.choice(rows[9:])[rng.randrange(frame.shape[1])] = rng.choice(ODD_CELLS[:15]).replace(",", ".")
        outcomes = []
        for form in ("{}", '"{}"', "{}\xa0"):
            path.write_text("\n".join([header, *(",".join(map(form.format, row)) for row in rows), ""]), "utf-8")
            outcomes.append(outcome(path, config))
        assert outcomes[0] == outcomes[1] == outcomes[2], rows


RECORDS = make_records(ROWS)
LINES = {
    "records": (RECORDS, {}),
    "records with more": ([r | {"time": r["seq"], "leaked_bits": 9000, "t1": -20.5, "on": True} for r in RECORDS], {}),
    "records that state a setting": ([r | {"nu": 0.15} for r in RECORDS[:20]] + RECORDS[20:], {}),
    "rows": (TABLES["wide"][0].assign(source="run: 1,2", mu1=0.5).to_dict("records"), {"names": w.WIDE_NAMES}),
    "events": (
        EVENTS.assign(basis=[0, 1] * 30, intensity=1, error=0).to_dict("records"),
        {"basis_codes": {"X": 0, "Z": 1}},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_json_lines(compare, name):
    rng, (objects, settings) = random.Random(name), LINES[name]
    config = make_config(input=settings)
    assert len(compare("".join(f"{json.dumps(item)}\n" for item in objects), config)) == len(objects)
    for _ in range(6 * SCALE):
        separators = rng.choice([(", ", ": "), (",", ":")])
        lines = [json.dumps(item, separators=separators) for item in objects]
        for _ in range(rng.choice([1, 2, 3])):
            line = lines[place := rng.randrange(1, len(lines))]
            found = rng.choice([*alike_lines._STRING_OR_NUMBER.finditer(line)] or [None])
            odd = rng.choice([*ODD_JSON, "99999999", '"seq"', '"errors"', '"run2"'])
            lines[place] = f"{line[: found.start()]}{odd}{line[found.end() :]}" if found else line
            if rng.random() < 0.1:  # the same change in every line from here on
                lines[place:] = [lines[place]] * (len(lines) - place)
        compare(ended(rng, "\n".join(lines)), config)
