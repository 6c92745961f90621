"""One run in the shapes in which labs keep it. Each function writes it to a path."""

import bz2
import gzip
import json
import lzma
import zipfile
from datetime import datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import scipy.io

from tests.readers import writers as w

RUN = w.arrays(5)
PAPER = {f"{letter}{b}": RUN[f"{b}/{c}"] for b in "ZX" for letter, c in (("n", "detections"), ("m", "errors"))}
"""The run under the papers' names, with X as the key basis."""
SUMS = {name: values.sum(axis=0).tolist() for name, values in PAPER.items()}
MEANS, SHARES = [0.5, 0.15, 0.001], [0.6, 0.28, 0.12]
LEVELS = ["signal", "decoy", "vacuum"]
SHAPES = {}


def shape(write):
    SHAPES[write.__name__] = write
    return write


def text(name, content, encoding="utf-8"):
    SHAPES[name] = lambda path: path.write_text(content, encoding)


def cells(levels=LEVELS, letters="nm", bases="XZ"):
    """Each total with the given words for its counter, its basis and its intensity."""
    for name, totals in SUMS.items():
        for level, total in zip(levels, totals, strict=True):
            yield letters["nm".index(name[0])], bases["XZ".index(name[1])], level, total


def typed(form, separator="\n", **words):
    return separator.join(form.format(c=c, b=b, k=k, v=v) for c, b, k, v in cells(**words)) + "\n"


def wide(form="{c}{b}_{k}", **words):
    names = [form.format(c=c, b=b, k=k) for c, b, k, _ in cells(**words)]
    return pd.DataFrame(np.hstack(list(PAPER.values())), columns=names)


def tidy(**words):
    return pd.DataFrame(cells(**words), columns=["quantity", "basis", "state", "value"])


def by_level(levels=LEVELS):
    return pd.DataFrame(SUMS, index=levels)


def by_record_and_level():
    rows = [
        {"frame": r, "state": k} | {n: v[r, i] for n, v in PAPER.items()}
        for r in range(5)
        for i, k in enumerate(LEVELS)
    ]
    return pd.DataFrame(rows)


def long(**columns):
    frame = w.long_frame(RUN).drop(columns="sent")
    return frame.assign(**{name: make(frame) for name, make in columns.items()})


def as_json(name, data, **options):
    text(name, json.dumps(data, **options))


# Typed lines
text("notebook", typed("{c}_{b}_{k} = {v}", levels=["mu", "nu", "vac"]))
text("colons", "Run of 21 December, 25 km\n\n" + typed("{c} {b} {k}: {v:,}", letters=["Sifted", "Errors"]))
text("matlab", "% counts\n" + typed("{c}{b}{k} = {v}; % measured", levels="123"), "utf-16")
text("greek", typed("{c}_{b},{k}={v}", levels="μνω", letters="NM", bases="xz"))
text("u v w", typed("{c}{b}{k}={v}", levels="uvw"))
text("s d v", typed("{c}{b}{k}={v}", "; ", levels="sdv", bases="xz"))
text("numbered from the vacuum", typed("{c}_{b}_mu{k} = {v}", levels="210"))
text("new words", typed("{c}_{b}_{k} = {v}", levels=["alpha", "beta", "gamma"]))
text("means in names", typed("{c}{b}({k}) = {v}", levels=MEANS))
text("lists", "".join(f"{name} = np.array({totals})  # counts\n" for name, totals in SUMS.items()))
text("bare lists", "".join(f"{name}: {', '.join(map(str, totals))}\n" for name, totals in SUMS.items()))
text("matrices", "".join(f"{name} = {values.tolist()}\n".replace("], ", "],\n  ") for name, values in PAPER.items()))
text("with settings", "mu = 0.5\nnu = 0.15\nomega = 0.001\np_mu = 0.6\nlength = 25 km\n" + typed("{c}_{b}_{k} = {v}"))
text("ini", "".join(f"[{k}]\n" + "".join(f"{n} = {v[i]}\n" for n, v in SUMS.items()) for i, k in enumerate(LEVELS)))
for mark in ("", "# "):
    text(
        f"{mark}headings",
        "".join(
            f"{mark}{b} basis\n" + "".join(f"{c}_{k} = {v}\n" for c, own, k, v in cells() if own == b) for b in "XZ"
        ),
    )
text(
    "yaml",
    "counts:\n"
    + "".join(
        f"  {b}:\n"
        + "".join(
            f"    {k}:\n      det: {SUMS['n' + b][i]}\n      err: {SUMS['m' + b][i]}\n" for i, k in enumerate(LEVELS)
        )
        for b in "XZ"
    ),
)
text(
    "a line each",
    "".join(f"{k}: " + ", ".join(f"{n}={v[i]}" for n, v in SUMS.items()) + "\n" for i, k in enumerate(LEVELS)),
)
text(
    "log",
    "".join(
        f"2026-12-21 10:00:0{r} INFO " + " ".join(f"{n}={v}" for n, v in row.items()) + "\n"
        for r, row in enumerate(wide().to_dict("records"))
    ),
)

# Text tables
text("row per intensity", by_level().rename_axis("Intensity").to_csv(sep=";"))
text("row per mean", by_level(MEANS).rename_axis("mu").assign(p=SHARES)[::-1].to_csv(sep=";", decimal=","))
text("row per number", by_level([1, 2, 3]).rename_axis("level").to_csv())
text("printed frame", by_level().to_string())
text("with a total row", pd.concat([by_level(), by_level().sum().to_frame("Total").T]).rename_axis("state").to_csv())
text("row per counter", by_level(["sig", "weak", "vac"]).T.rename_axis("counter").to_csv())
text("counters under means", by_level(MEANS).T.to_csv(sep="\t"))
text("counters without a header", by_level().T.to_csv(header=False, sep=" "))
text(
    "markdown",
    "| | signal | decoy | vacuum |\n|---|--:|--:|--:|\n"
    + "".join(f"| {name} | {' | '.join(map(str, totals))} |\n" for name, totals in SUMS.items()),
)
text("name and value", typed("{c}_{b}_{k},{v}").join(["name,value\n", ""]))
text("name and value, bare", typed("{c}_{b}_{k}\t{v}"))
text("tidy", tidy(letters=["detections", "errors"]).to_csv(index=False))
text(
    "row per basis",
    tidy()
    .pivot(index="basis", columns=["quantity", "state"], values="value")
    .pipe(lambda f: f.set_axis(map("_".join, f.columns), axis=1))
    .to_csv(),
)
text(
    "row per basis and counter",
    tidy(letters=["sifted", "wrong"]).pivot(index=["basis", "quantity"], columns="state", values="value").to_csv(),
)
text("records of rows", by_record_and_level().to_csv(index=False))
text("records of rows, unnumbered", by_record_and_level().drop(columns="frame").to_csv(index=False))
text("records of rows, scattered", by_record_and_level().sort_values("state", kind="stable").to_csv(index=False))
text(
    "three header rows",
    wide("{b}/{c}/{k}")
    .pipe(lambda f: f.set_axis(pd.MultiIndex.from_tuples([tuple(n.split("/")) for n in f]), axis=1))
    .to_csv(index=False),
)
text("key and test", wide("{b}_{c}_{k}", bases=["key", "test"], letters=["bits", "errors"]).to_csv(index=False))
text("camel case", wide("{c}{b}{k}", letters=["Sifted", "Errors"], levels=["Signal", "Decoy", "Vacuum"]).to_csv())
text(
    "prose",
    wide("{c} in {b} ({k})", letters=["Detections", "Bit errors"], levels=["high", "mid", "low"]).to_csv(index=False),
)
text("polarisations", wide("{b}.{k}.{c}", bases=["DA", "HV"], letters=["cnt", "err"]).to_csv(index=False))
text(
    "sifted beside clicks",
    pd.concat(
        [
            2 * wide("clicks_{c}{b}_{k}").filter(like="_n").rename(columns=lambda n: n.replace("_n", "_")),
            wide("{c}_{b}_{k}", letters=["sifted", "err"]),
        ],
        axis=1,
    ).to_csv(index=False),
)
text(
    "totals and rates beside",
    wide()
    .assign(nX_total=PAPER["nX"].sum(axis=1), mX=PAPER["mX"].sum(axis=1), QBER_X=0.012, sec=1, gain_X_sig=0.01)
    .to_csv(index=False),
)
text("a sum at the foot", pd.concat([wide(), wide().sum().to_frame().T]).to_csv(index=False))
text(
    "long, in words",
    long(basis=lambda f: f.basis.map({"X": "key", "Z": "check"}))
    .rename(columns={"record": "acq"})[::-1]
    .to_csv(index=False),
)
text(
    "long, with clicks",
    long(clicks=lambda f: 2 * f.detections)
    .rename(columns={"detections": "sifted", "intensity": "pulse type"})
    .to_csv(index=False),
)
text("long, with exact rates", long(qber=lambda f: f.errors / f.detections).drop(columns="errors").to_csv(index=False))
text("running totals", wide().cumsum().to_csv(index=False))

# JSON
NESTED = {k: {b: {"sifted": SUMS["n" + b][i], "errors": SUMS["m" + b][i]} for b in "XZ"} for i, k in enumerate(LEVELS)}
as_json("by intensity, then basis", {"date": "2026-12-21", "counts": NESTED}, indent=4)
as_json("by intensity, on one line", NESTED)
as_json(
    "by basis, then mean",
    {b: {str(mu): NESTED[k][b] for k, mu in zip(LEVELS, MEANS, strict=True)} for b in "XZ"},
    indent="\t",
)
as_json(
    "by counter", {c: {b: {k: NESTED[k][b][c] for k in LEVELS} for b in "XZ"} for c in ("sifted", "errors")}, indent=1
)
as_json("lists in rising order", {"mu": MEANS[::-1]} | {name: totals[::-1] for name, totals in SUMS.items()})
as_json("columns", {name: values.tolist() for name, values in PAPER.items()})
as_json("array of intensities", by_level().rename_axis("name").reset_index().to_dict("records"), indent=2)
as_json(
    "a list under each basis",
    {b: [{"mu": mu} | NESTED[k][b] for k, mu in zip(LEVELS, MEANS, strict=True)] for b in "XZ"},
    indent=2,
)
as_json("records under a key", {"setup": {"intensities": MEANS}, "data": wide().to_dict("records")}, indent=2)
RECORDS = [{b: {c: RUN[f"{b}/{c}"][r].tolist() for c in w.COUNTERS} for b in "XZ"} for r in range(5)]
as_json("our records under a key", {"records": RECORDS}, indent=2)
as_json("a key for each record", {f"run {r + 8}": record for r, record in enumerate(RECORDS)}, indent=2)
text("as jq prints", "".join(json.dumps(record, indent=2) + "\n" for record in RECORDS))
LISTED = [
    {"t": r, "states": rows.drop(columns="frame").to_dict("records")}
    for r, rows in by_record_and_level().groupby("frame")
]
as_json("a list of intensities in each record", LISTED, indent=2)
text("the same as lines", "".join(json.dumps(record) + "\n" for record in LISTED))
for orient in ("columns", "index", "split", "table"):
    text(f"pandas' {orient}", wide().to_json(orient=orient))

# Containers
for module in (gzip, bz2, lzma):
    SHAPES[module.__name__] = lambda path, module=module: path.write_bytes(module.compress(wide().to_csv().encode()))


@shape
def compressed_records(path):
    path.write_bytes(gzip.compress("\n".join(map(json.dumps, RECORDS)).encode()))


@shape
def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run.csv", wide().to_csv())


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def rows_of(frame):
    return [list(frame.columns), *frame.to_numpy(object).tolist()]


@shape
def workbook_with_notes_and_a_total(path):
    frame = wide().assign(Time=[datetime(2026, 12, 21, 10, minute) for minute in range(5)])
    table = [[None, None, *row] for row in rows_of(frame)] + [[None, "Total", *wide().sum().tolist()]]
    settings = [["parameter", "value"], ["mu", 0.5], ["nu", 0.15], ["fibre km", 25]]
    workbook(path, Notes=[["Aligned at 9"]], Setup=settings, Counts=[["Bench run"], ["Operator", "A"], [], *table])


@shape
def workbook_with_a_sheet_a_day(path):
    workbook(path, **{"Day 10": rows_of(wide()[3:]), "Day 9": rows_of(wide()[:3])})


@shape
def workbook_with_a_row_per_intensity(path):
    workbook(path, Data=[["Counts"], [], *rows_of(by_level().rename_axis("state").reset_index().assign(mu=MEANS))])


@shape
def workbook_with_merged_headings(path):
    rows = [["Z basis", *[None] * 5, "X basis"], [f"{c} {k}" for c, _, k, _ in cells()], *rows_of(wide())[1:]]
    workbook(path, Data=[["Run 7"], *rows])


@shape
def npz(path):
    with path.open("wb") as file:
        np.savez_compressed(file, **{name: v.T for name, v in PAPER.items()}, mu=MEANS, notes=np.array({}, object))


@shape
def npz_of_cubes(path):
    cubes = {
        name: np.stack([RUN[f"{b}/{c}"] for b in "ZX"], 1) for name, c in (("counts", "detections"), ("errs", "errors"))
    }
    with path.open("wb") as file:
        np.savez(file, **cubes, bases=["Z", "X"], intensities=MEANS)


@shape
def structured_npy(path):
    with path.open("wb") as file:
        np.save(file, wide().to_records(index=False))


@shape
def parquet(path):
    long().astype({"basis": "category"}).to_parquet(path, row_group_size=7)


@shape
def parquet_of_lists(path):
    pd.DataFrame({name: values.tolist() for name, values in PAPER.items()}).to_parquet(path)


@shape
def parquet_of_labelled_rows(path):
    by_record_and_level().to_parquet(path)


@shape
def group_per_record(path):
    w.write_h5(
        path, {f"data/shot{r + 8}/{n}": v[r] for n, v in PAPER.items() for r in range(5)} | {"data/shots/count": 5}
    )


@shape
def group_per_stretch(path):
    w.write_h5(path, {f"2026-12-2{r}/{n}": v[3 * r : 3 * r + 3].T for n, v in RUN.items() for r in range(2)})
    with h5py.File(path, "a") as file:
        file.attrs["mu"] = MEANS


@shape
def group_per_intensity(path):
    w.write_h5(path, {f"{k}/{name}": v[:, i] for name, v in PAPER.items() for i, k in enumerate(LEVELS)})


@shape
def matlab_structs(path):
    structs = {k: {name: float(totals[i]) for name, totals in SUMS.items()} for i, k in enumerate(LEVELS)}
    scipy.io.savemat(path, structs, appendmat=False)


@shape
def folder(path):
    path.mkdir()
    for r in range(5):
        wide()[r : r + 1].to_csv(path / f"run{r + 8}.csv", index=False)
    wide().sum().to_frame().T.to_csv(path / "summary.csv", index=False)
    for other in ("README.txt", "plot.png", ".DS_Store", "laser.log"):
        (path / other).write_text("none of the counts")


@shape
def folder_of_snapshots(path):
    for r in range(5):
        (path / str(r + 8)).mkdir(parents=True)
        (path / str(r + 8) / "counts.json").write_text(
            json.dumps({n: v[: r + 1].sum(0).tolist() for n, v in PAPER.items()})
        )
