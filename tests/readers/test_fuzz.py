"""Damaged input ends in records or a clear error, quickly and in little memory.

QKDPOST_FUZZ=50 runs fifty times as many cases.
"""

import json
import os
import pickle
import random
import time
import tomllib
import tracemalloc

import h5py
import numpy as np
import pytest

from qkdpost import Config, InputError, process_file
from qkdpost.amplify.verification import verify
from qkdpost.config.input import NAMES
from qkdpost.inspection.survey import survey
from qkdpost.pipeline import FileRun
from qkdpost.readers.pickles import _Named, load_plain
from qkdpost.runs.converting import convert
from tests.readers import writers as w
from tests.support import PROTOCOL_TOML, make_config, make_records

SCALE = int(os.environ.get("QKDPOST_FUZZ", "1"))
RUN = w.arrays(4)
TOKENS = [
    *(bytes([byte]) for byte in b"\0\xff\n\r\t\"',;.-#[]{}:=\\ 019eXZ("),
    *b"nan inf null true 1e999 -1 1.000 1,000 99999999999999999999 \xef\xbb\xbf \xc2\xb2 \\ud800 [] {} [[1]]".split(),
    *(name.encode() for name in NAMES),
    b"9" * 5000,
    b"[" * 2000,
]
SETTINGS = [
    {},
    {},
    {"cumulative": True},
    {"cumulative": True, "counter_bits": 16},
    {"missing_rows": "zero", "basis_codes": {"X": 0, "Z": 1}, "transpose": False},
    {"intensity_codes": [1, "b", 0.5], "decimal": ",", "ignore": ["time"], "transpose": True},
]


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 6])):
        start = rng.randrange(len(data) + 1) if rng.random() < 0.8 else rng.randrange(min(60, len(data)) + 1)
        stop, other = start + rng.choice([0, 1, 1, 4, 40]), rng.randrange(len(data) + 1)
        data[start:stop] = rng.choice(
            [b"", rng.choice(TOKENS), rng.choice(TOKENS), rng.randbytes(1), data[other:][:40]]
        )
    return bytes(data)


def outcome(case, work, *arguments, **options):
    """What some work gives, or the InputError that it raises. CPU time is capped far above any honest case."""
    start = time.process_time()
    try:
        found = work(*arguments, **options)
    except InputError as error:
        found = error
    except Exception as error:
        error.add_note(f"case: {case!r:.2000}")
        raise
    assert time.process_time() - start < 10, case
    return found


def is_refusal(found, path):
    """Whether it is one. A refusal must name the file, and be short enough to read."""
    if isinstance(found, InputError):
        assert str(path) in str(found)
        assert len(str(found)) < 2000
    return isinstance(found, InputError)


@pytest.fixture(autouse=True)
def little_memory():
    tracemalloc.start()
    yield
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200e6


def exercise(path, rng, case, **more):
    """Whether the file is read. Its results must then verify, and be those of its records as they were understood."""
    settings, skip = rng.choice(SETTINGS) | more, rng.random() < 0.7
    config, case = make_config(input=settings), (settings, case)
    if rng.random() < 0.3 and not is_refusal(found := outcome(case, survey, path), path):
        assert tomllib.loads(found.section()).keys() == {"input"}, case
    if is_refusal(results := outcome(case, process_file, path, config, flush=True, skip_invalid=skip), path):
        return False
    assert [verify(result).length for result in results] == [result.secure_length for result in results], case
    convert(FileRun([path], config, skip_invalid=skip), path.with_suffix(".h5"))
    assert process_file(path.with_suffix(".h5"), flush=True) == results, case
    return True


pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]
EXTRAS = {"time": "2026-01-01T10:00:00", "leaked_bits": 70, "source": "a"}
TEXTS = {
    "long": w.long_frame(RUN, [0.5, 0.15, 0.001]).assign(**EXTRAS).to_csv(index=False),
    "flags": w.flag_frame(w.arrays(1)).drop(columns="record").to_csv(sep="\t"),
    "wide": "title\n" + w.wide_frame(RUN).assign(seq=range(4), **EXTRAS).to_csv(sep=";", quoting=2),
    "events": w.unsifted_frame()[:12].to_csv(index=False, sep=" "),
    "records": "\n".join(map(json.dumps, make_records(4))),
    "json rows": w.long_frame(w.arrays(2)).assign(**EXTRAS).to_json(orient="records", lines=True),
}


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.exhaustive
def test_text(tmp_path, kind):
    rng, read = random.Random(kind), set()
    for _ in range(8 * SCALE):
        (tmp_path / "f").write_bytes(case := mutated(rng, TEXTS[kind].encode()))
        read.add(exercise(tmp_path / "f", rng, case, names=w.WIDE_NAMES if kind == "wide" else {}))
    assert read == {True, False}


def is_plain(value, depth=0):
    """Whether it is data alone, with no object that a pickle could have built by calling something."""
    if depth > 20:  # a pickle may put a list inside itself
        return True
    if isinstance(value, _Named):  # the name of something that was never called
        return is_plain(value.value, depth + 1)
    if isinstance(value, np.ndarray):
        return value.dtype != object or is_plain(value.ravel().tolist(), depth + 1)
    if isinstance(value, dict | list | tuple | set | frozenset):
        return all(is_plain(item, depth + 1) for item in (value.items() if isinstance(value, dict) else value))
    return isinstance(value, str | bytes | bytearray | int | float | np.generic | np.dtype | None)


def test_pickles():
    rng = random.Random(1)
    values = [np.array([["X", None], [1.5, "Z"]], object), np.arange(3), {"a": [(1, "b")], 2: np.float64(1)}]
    seeds = [pickle.dumps(value, protocol) for value in values for protocol in (0, 2, 5)]
    np.testing.assert_equal([load_plain(seed) for seed in seeds[::3]], values)
    loaded = 0
    for _ in range(500 * SCALE):
        case = mutated(rng, rng.choice(seeds))
        if not isinstance(found := outcome(case, load_plain, case, lenient=rng.random() < 0.3), InputError):
            assert is_plain(found), case
            loaded += 1
    assert 25 * SCALE < loaded < 450 * SCALE


def test_configs(tmp_path):
    rng = random.Random(1)
    seed = (
        f"{PROTOCOL_TOML}[protocol.Z]\nintensities = [0.4, 0.1, 0]\n[security]\neps_sec = 1e-9\n"
        "[block]\nsifted_bits = 1e6\n"
        '[input]\npath = "a"\ncumulative = true\ncounter_bits = 32\nbasis_codes = { X = 1, Z = "z" }\n'
        'intensity_codes = [1, 2.5, "c"]\n[input.names]\nX.errors = ["a", "b", "c"]\ntime = "t"\n'
        '[stream]\nbind = "tcp://127.0.0.1:5555"\njournal = "j"\n'
    )
    (tmp_path / "c").write_text(seed)
    assert Config.load(tmp_path / "c").input.counter_bits == 32
    loaded = 0
    for _ in range(400 * SCALE):
        (tmp_path / "c").write_bytes(case := mutated(rng, seed.encode()))
        if not is_refusal(config := outcome(case, Config.load, tmp_path / "c"), tmp_path / "c"):
            assert Config.parse(config.model_dump(exclude_unset=True)).portable() == config.portable(), case
            loaded += 1
    assert 5 * SCALE < loaded < 380 * SCALE


def odd_array(rng, like):
    shape = rng.choice(
        [like.shape, like.shape, like.shape[::-1], (), (0,), (1,), (3,), (0, 3), (3, 3), (4, 2, 3), (1, 1)]
    )
    kind = rng.choice(["u1", ">i4", "u8", "f2", "f8", "g", "?", "c8", "S3", "V2", "i2,f4", "(2,)i4,"])
    if "," in kind or kind == "V2":
        return np.zeros(shape, kind)
    values = np.array(
        [rng.choice([0, 1, 2, 2, 7, -1, 0.5, np.nan, np.inf, 2.0**63]) for _ in range(int(np.prod(shape)))]
    )
    with np.errstate(all="ignore"):
        return values.reshape(shape).astype(kind)


@pytest.mark.exhaustive
def test_layout_detection(tmp_path):
    rng = random.Random(1)
    frames = (w.long_frame(RUN), w.flag_frame(RUN), w.event_frame()[:9], w.unsifted_frame()[:9])
    cube = {name: np.stack([RUN[f"X/{name}"], RUN[f"Z/{name}"]], 1) for name in w.COUNTERS}
    seeds = [RUN, RUN, cube | {"basis": np.array([b"X", b"Z"]), "intensity": np.arange(3)}, *map(w.as_columns, frames)]
    read = set()
    for _ in range(20 * SCALE):
        datasets = dict(rng.choice(seeds))
        for _ in range(rng.choice([1, 1, 2, 3])):
            like = datasets[old := rng.choice(list(datasets))]
            name = rng.choice([old, old, rng.choice(NAMES).replace(".", "/")])
            datasets[name] = odd_array(rng, like if name == old else np.zeros(like.shape[:1]))
        with h5py.File(w.write_h5(tmp_path / "f", datasets), "a") as file:
            for name, values in datasets.items():
                for axis, label in enumerate(("record", "basis", "intensity") if values.ndim == 3 else ()):
                    file[name].dims[axis].label = label
                if rng.random() < 0.03:
                    file[name].attrs["MATLAB_class"] = rng.choice(["char", "double"])
        read.add(exercise(tmp_path / "f", rng, {name: (v.shape, v.dtype) for name, v in datasets.items()}))
    assert read == {True, False}


@pytest.mark.exhaustive
def test_pandas_metadata(tmp_path):
    rng = random.Random(1)
    frame = w.long_frame(RUN).set_index(["record", "basis"])
    frame.to_hdf(tmp_path / "fixed", key="t")
    frame.astype({"intensity": "category"}).to_hdf(tmp_path / "table", key="t", format="table", index=False)
    read = set()
    for _ in range(20 * SCALE):
        (path := tmp_path / "f").write_bytes((tmp_path / rng.choice(["fixed", "table"])).read_bytes())
        with h5py.File(path, "a") as file:
            node = rng.choice([file["t"], *file["t"].values()])
            name = rng.choice(list(node.attrs))
            old = node.attrs[name]
            text = np.bytes_(mutated(rng, old if isinstance(old, bytes) else b""))
            node.attrs[name] = new = rng.choice([text, text, 10**9, 0, np.bytes_(b"(lp0\n."), [1, 2]])
            case = node.name, name, new
        read.add(exercise(path, rng, case))
    assert read == {True, False}
