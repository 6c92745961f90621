"""The containers' limits and damage, and the ways in which reshaping could count a record twice or in part.

QKDPOST_FUZZ=50 runs fifty times as many cases.
"""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import subprocess
import sys
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest

from qkdpost import InputError, process_file
from qkdpost.amplify.verification import verify
from qkdpost.inspection.survey import survey
from qkdpost.readers.folders import data_files
from tests.readers import more_shapes  # noqa: F401 (it adds to s.SHAPES)
from tests.readers import shapes as s
from tests.readers import writers as w
from tests.readers.test_fuzz import SCALE, is_refusal, mutated, outcome
from tests.readers.writers import result_of, totals_of
from tests.support import make_config

NAMES = {f"{b}.{c}": letter + b for b in "XZ" for letter, c in (("n", "detections"), ("m", "errors"))}
LABELLED = {
    "row_labels": ["state"],
    "names": {ours: [f"{level}/{name}" for level in s.LEVELS] for ours, name in NAMES.items()},
}


def rezipped(data, change):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return packed.getvalue()


FUZZED = [
    *("notebook", "matrices", "yaml", "log", "records of rows", "three header rows", "long, with exact rates"),
    *("by basis, then mean", "a list of intensities in each record", "records under a key", "pandas' split"),
    *("gzip", "lzma", "zipped", "workbook_with_notes_and_a_total", "npz", "npz_of_cubes", "structured_npy", "parquet"),
    *("python dicts", "a sentence each", "a printed dict", "latex table", "lists in cells", "a table for each basis"),
    *("lines after a header", "an array of arrays", "npz of one table", "with crossed bases", "words and a number"),
    *("bz2", "capitals", "errors in brackets"),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", FUZZED)
@pytest.mark.exhaustive
def test_damage_ends_in_records_or_a_clear_error(tmp_path, name):
    rng, path, protocol = random.Random(name), tmp_path / "f", make_config().protocol
    s.SHAPES[name](path)
    sound, config = path.read_bytes(), make_config(input=survey(path, protocol).proposal.values())
    for _ in range(8 * SCALE):
        if sound.startswith(b"PK") and rng.random() < 0.7:  # past the checksums, to the parser inside
            case = rezipped(sound, lambda _, data: mutated(rng, data) if rng.random() < 0.25 else data)
        else:
            case = mutated(rng, sound)
        path.write_bytes(case)
        results = outcome(case, process_file, path, config, flush=True, skip_invalid=rng.random() < 0.5)
        if not is_refusal(results, path):
            assert [verify(result).length for result in results] == [result.secure_length for result in results]
        if not is_refusal(found := outcome(case, survey, path, rng.choice([protocol, None])), path):
            assert tomllib.loads(found.section()).keys() == {"input"}


def write_bombs(folder):
    """Small files that declare or unpack to a great deal, each with the words of its refusal."""
    (folder / "gzip").write_bytes(gzip.compress(b"1,2\n" * 2**20, 6) * 100)
    (folder / "bzip2").write_bytes(bz2.compress(b"1" * 2**22) * 1000)
    (folder / "xz").write_bytes(lzma.compress(b"1,2\n" * 2**20, preset=0) * 1000)
    (folder / "deep json").write_text('{\n"a":' * 10**5 + "1" + "}" * 10**5)
    with zipfile.ZipFile(folder / "npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z, z.open("a.npy", "w") as file:
        for _ in range(257):
            file.write(bytes(2**20))
    with (folder / "npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<i8", "fortran_order": False, "shape": (10**10, 3)})
    s.workbook(folder / "book", Data=[[1]])
    book = (folder / "book").read_bytes()
    far = b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (n, n) for n in range(1, 3000))
    entities = b'<!DOCTYPE x [<!ENTITY a0 "aaaaaaaaaa">' + b"".join(
        b'<!ENTITY a%d "%s">' % (n + 1, b"&a%d;" % n * 10) for n in range(10)
    )
    sheet = b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>%s</sheetData></worksheet>'
    sheets = {"book": b" " * 2**26, "wide book": sheet % far, "entities": entities + b"]>" + sheet % b"&a10;"}
    for name, xml in sheets.items():
        (folder / name).write_bytes(rezipped(book, lambda n, data, xml=xml: xml if n.endswith("sheet2.xml") else data))
    pd.DataFrame({"a": np.zeros(2**24 + 1, "i1")}).to_parquet(folder / "parquet")
    basis = pd.Categorical.from_codes(np.zeros(10**5, int), ["X" * 10**5])
    pd.DataFrame({"basis": basis, "intensity": np.arange(10**5) % 3, "error": 0}).to_parquet(folder / "parquet text")
    (folder / "json").write_text("[\n" + "[],\n" * 2**21 + "[]]")
    (folder / "typed").write_text("a = 1\nb = 2\n" * 2**18)
    return {"npy": "truncated", "entities": "damaged", "deep json": "nested"} | dict.fromkeys(
        ["gzip", "bzip2", "xz", "npz", "book", "wide book", "parquet", "parquet text", "json", "typed"], "limit"
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits a process's memory as Linux does")
@pytest.mark.exhaustive
def test_limits_hold_under_a_memory_cap(tmp_path):
    program = """
import pathlib, resource, sys
import pyarrow.parquet
from qkdpost import InputError
from qkdpost.amplify.verification import verify
from qkdpost.inspection.survey import survey
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29, -1))
for path in sys.argv[1:]:
    try:
        print("accepted", survey(pathlib.Path(path)).notes)
    except InputError as error:
        print(error)
"""
    causes = write_bombs(tmp_path)
    command = [sys.executable, "-c", program, *causes]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ, capture_output=True, text=True, check=True)
    for line, cause in zip(done.stdout.splitlines(), causes.values(), strict=True):
        assert cause in line


def test_a_damaged_archive_gives_no_record_at_all(tmp_path):
    data = bytearray(gzip.compress(w.long_frame().to_csv().encode()))
    data[-6] ^= 1  # the checksum, which comes last
    (tmp_path / "r").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        result_of(tmp_path / "r", skip=True)


def test_a_pickle_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "r.npy", np.array([Trap()]))
    np.savez(tmp_path / "r.npz", **s.PAPER | {"nX": np.array([Trap()])})
    for name in ("r.npy", "r.npz"):
        with pytest.raises(InputError, match="unpickling"):
            totals_of(tmp_path / name, names=NAMES)
    assert not (tmp_path / "sprung").exists()


def test_parquet_that_turns_unreadable_in_a_later_group(tmp_path):
    s.wide().assign(source=[*"aaaa", "b" * 999]).to_parquet(tmp_path / "r", row_group_size=2)
    assert "source holds a text over the limit" in survey(tmp_path / "r", make_config().protocol).notes[-1]


def test_parquet_without_pyarrow_names_the_install_command(tmp_path, monkeypatch):
    s.SHAPES["parquet"](tmp_path / "r")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r'pip install ".\[parquet\]"'):
        totals_of(tmp_path / "r")


@pytest.mark.parametrize("numbered", [True, False])
def test_a_record_with_a_row_amiss_is_not_counted_in_part(tmp_path, numbered):
    frame = s.by_record_and_level().rename(columns={"frame": "record"}).iloc[:, 1 - numbered :]
    path = w.write_csv(tmp_path / "r", frame.drop(index=4))
    with pytest.raises(InputError, match="line 5: its record has a missing row, for 'decoy'"):
        totals_of(path, **LABELLED)
    assert totals_of(path, skip=True, **LABELLED) == w.sums({n: np.delete(v, 1, 0) for n, v in s.RUN.items()})
    w.write_csv(path, pd.concat([frame, frame[-3:]]))
    with pytest.raises(InputError, match=r"line 17: .*repeat"):
        totals_of(path, **LABELLED)
    assert totals_of(path, skip=True, **LABELLED) == w.sums(s.RUN)


def test_a_labelled_row_states_its_own_probability(tmp_path):
    s.by_level(s.MEANS).rename_axis("mu").assign(p=[0.6, 0.12, 0.28]).to_csv(tmp_path / "r")
    names = {ours: [f"{mean}/{name}" for mean in s.MEANS] for ours, name in NAMES.items()}
    with pytest.raises(InputError, match=r"0\.15/p gives the probability 0\.12"):
        totals_of(tmp_path / "r", row_labels=["mu"], names=names)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({name: values.sum(axis=0) for name, values in s.PAPER.items()}, "acq_all, record 0: it is the sum"),
        (
            {name: values[2] for name, values in s.PAPER.items()},
            "acq_all, record 0: it has exactly the counts of an earlier",
        ),
        ({"nX": s.PAPER["nX"][0]}, r"acq_all matches \[input\] path, but"),
        ({name: values[0] + 1 for name, values in s.PAPER.items()} | {"lEC": 5}, "may be meant as leaked_bits"),
    ],
)
def test_joined_groups_count_once_and_whole(tmp_path, extra, cause):
    groups = {f"acq_{r}/{name}": values[r] for name, values in s.PAPER.items() for r in range(5)}
    path = w.write_h5(tmp_path / "r", groups | {f"acq_all/{name}": values for name, values in extra.items()})
    with pytest.raises(InputError, match=cause):
        totals_of(path, path="acq_*", names=NAMES)
    assert totals_of(path, path="acq_[0-9]*", names=NAMES) == w.sums(s.RUN)


def test_typed_lines_that_were_pasted_twice(tmp_path):
    (tmp_path / "r").write_text(2 * s.typed("{c}{b}_{k} = {v}"))
    with pytest.raises(InputError, match=r"line 13: .* would count twice"):
        totals_of(tmp_path / "r")


def test_a_folder_s_order_and_its_copies(tmp_path):
    for name in ("r10.csv", "r2.csv", "R1.csv.gz", "link.toml"):
        (tmp_path / name).write_text(json.dumps(name))
    assert [path.name for path in data_files(tmp_path)] == ["R1.csv.gz", "r2.csv", "r10.csv"]
    (tmp_path / "r2.csv.gz").touch()
    with pytest.raises(InputError, match="both packed and unpacked"):
        data_files(tmp_path)
    for name in ("r2.h5", "r10.h5"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="several kinds"):
        data_files(tmp_path)


def test_numpy_text_that_is_no_text(tmp_path):
    np.savez(tmp_path / "r.npz", **s.PAPER, names=np.array([2**31 - 1], "u4").view("U1"))
    with pytest.raises(InputError, match="no character"):
        totals_of(tmp_path / "r.npz", names=NAMES)
