"""The same run in more of the shapes that labs keep: other words, separators and nesting. They join `SHAPES`."""

import gzip
import json

import h5py
import numpy as np
import pandas as pd
import scipy.io

from tests.readers import writers as w
from tests.readers.shapes import (
    LEVELS,
    MEANS,
    NESTED,
    PAPER,
    RUN,
    SHAPES,
    SHARES,
    SUMS,
    as_json,
    by_level,
    by_record_and_level,
    cells,
    long,
    rows_of,
    shape,
    text,
    tidy,
    typed,
    wide,
    workbook,
)


def totals_by_row(basis="basis", level="intensity", n="detections", m="errors", levels=LEVELS, bases="XZ"):
    rows = [
        (b, k, SUMS[f"n{own}"][i], SUMS[f"m{own}"][i])
        for own, b in zip("XZ", bases, strict=True)
        for i, k in enumerate(levels)
    ]
    return pd.DataFrame(rows, columns=[basis, level, n, m])


def lines(form, levels=LEVELS):
    """A line for each basis and intensity."""
    return "".join(form.format(b=b, k=k, n=n, m=m) + "\n" for b, k, n, m in totals_by_row(levels=levels).to_numpy())


def csv(name, frame, **options):
    text(name, frame.to_csv(**{"index": False} | options))


def arrays(name, save, **data):
    def write(path):
        with path.open("wb") as file:
            save(file, **data)

    SHAPES[name] = write


def h5(name, datasets):
    SHAPES[name] = lambda path: w.write_h5(path, datasets)


def book(name, **sheets):
    SHAPES[name] = lambda path: workbook(path, **sheets)


# Typed lines
text("latex", typed("{c}_{{{b},\\{k}}} = {v}", levels=["mu", "nu", "omega"]))
text("latex, numbered", typed("${c}_{{{b},\\mu_{k}}}$ = {v}", levels="123"))
text("superscripts", typed("{c}^{b}_{k} = {v}", levels=["mu1", "mu2", "mu3"]))
text("subscript digits", typed("{c}{b},μ{k} = {v}", levels="₁₂₃"))
text("dotted", typed("{b}.{k}.{c} = {v}", letters=["detections", "errors"]))
text("indexed", typed("{c}{b}[{k}] = {v}", levels="012"))
text("indexed by name", typed("{c}['{b}']['{k}'] = {v}", letters=["counts", "errors"]))
text("matlab, indexed", typed("{c}_{b}({k}) = {v};", levels="123"))
text("shouted", typed("export {c}_{b}_{k}={v}", letters=["DET", "ERR"], levels=["SIG", "DEC", "VAC"]))
text("spaced only", typed("{c}_{b}_{k}   {v}"))
text("words and a number", typed("{b} {k} {c} {v}", letters=["detections", "errors"]))
text("arrows", typed("{c}{b} {k} -> {v}"))
text("bullets", "Results\n" + typed("- {b}-basis {k} {c}: {v}", letters=["counts", "errors"]))
text("spaced thousands", typed("{c}_{b}_{k} = {v:,}").replace(",", " "))
text("floats", typed("{c}_{b}_{k} = {v:.6e}"))
text("with uncertainties", typed("{c}_{b}_{k} = {v} ± 12"))
text("with remarks", typed("{c}_{b}_{k} = {v}  (counts)"))
text("decoy one and two", typed("{c}_{b}_{k} = {v}", levels=["signal", "decoy1", "decoy2"]))
text("mu nu zero", typed("{c}_{b}_{k} = {v}", levels=["mu", "nu", "0"]))
text("nu one and two", typed("{c}_{b}_{k} = {v}", levels=["mu", "nu1", "nu2"]))
text("mean after a sign", typed("{c}_{b}(mu={k}) = {v}", levels=MEANS))
text("on one line", typed("{c}{b}_{k}={v}", ", "))
text("two on a line", lines("n{b}_{k} = {n}    m{b}_{k} = {m}"))
text("a sentence each", lines("{b} basis, {k}: {n} detections, {m} errors"))
text("pairs after a label", lines("{b} {k}: sifted={n} errors={m}"))
text("pairs that say the row", lines("basis={b} intensity={k} detections={n} errors={m}"))
text("pairs that say the mean", lines("basis={b}, mu={k}, n={n}, m={m}", MEANS))
text("tuples", "".join(f"{name} = {tuple(totals)}\n" for name, totals in SUMS.items()))
text("python dicts", "".join(f"{n} = {dict(zip(LEVELS, v, strict=True))}\n" for n, v in SUMS.items()))
text("a printed dict", f"{NESTED}\n")
text("unpacked", "".join(f"{n}_mu, {n}_nu, {n}_vac = {v[0]}, {v[1]}, {v[2]}\n" for n, v in SUMS.items()))
text("matlab rows", "mu = [0.5 0.15 0.001];\n" + "".join(f"{n} = {np.array(v)};\n" for n, v in SUMS.items()))
text("toml", "".join(f"[counts.{b}]\nsifted = {SUMS['n' + b]}\nerrors = {SUMS['m' + b]}\n\n" for b in "XZ"))
text("toml, inline", lines("{b}.{k} = {{ n = {n}, m = {m} }}"))
text("underlined headings", lines("{b} basis, {k}\n--------\ndetections: {n}\nerrors: {m}\n"))
text("yaml list", "counts:\n" + lines("  - basis: {b}\n    intensity: {k}\n    detections: {n}\n    errors: {m}"))
text(
    "a heading for each mean",
    "".join(f"mu = {mu}\n" + "".join(f"{n} = {v[i]}\n" for n, v in SUMS.items()) + "\n" for i, mu in enumerate(MEANS)),
)
text(
    "words after numbers",
    "".join(
        f"{b} basis:\n"
        + "".join(f"  {k} {SUMS['n' + b][i]} sifted {SUMS['m' + b][i]} errors\n" for i, k in enumerate(LEVELS))
        for b in "ZX"
    ),
)
text("long names", typed("Number of {c} in {b} basis ({k}) = {v}", letters=["detections", "errors"]))
text("errors in brackets", lines("{b}-basis {k}: {n} counts ({m} errors)"))
text(
    "ruled headings",
    "".join(
        f"=== {b} basis ===\n"
        + "".join(f"{k}: {SUMS['m' + b][i]} errors / {SUMS['n' + b][i]} detections\n" for i, k in enumerate(LEVELS))
        for b in "ZX"
    ),
)

# Text tables
csv("time and phase", wide("{b}_{c}_{k}").rename(columns=lambda n: n.replace("X", "time").replace("Z", "phase")))
csv("four pieces", wide("{c}{b}{k}", letters=["N", "Nerr"], levels="uvw", bases="xz"))
csv("totals beside intervals", pd.concat([wide().cumsum().add_prefix("total_"), wide().add_prefix("new_")], axis=1))
csv("labels last", by_level().T.assign(**{"": lambda f: f.index}))
csv(
    "counters under merged bases",
    by_level(MEANS).T.add_prefix("mu = ").assign(basis=["Z", "", "X", ""], what=["sifted", "errors"] * 2),
)
csv(
    "a row for each detector",
    pd.concat(
        totals_by_row(level="state").assign(
            detections=lambda f, n=n: (f.detections + n) // 2, errors=lambda f, n=n: f.errors * n, detector=f"D{n}"
        )
        for n in (0, 1)
    ).iloc[:, ::-1],
)
text(
    "a spaced table for each basis",
    "".join(f"{b} basis\n{by_level().T.filter(like=b, axis=0).set_axis(['n', 'm']).to_string()}\n\n" for b in "ZX"),
)
csv("rows numbered k", by_level([0, 1, 2]).rename_axis("k"), index=True)
csv("german", totals_by_row("Basis", "Intensität", "Detektionen", "Fehler", ["Signal", "Decoy", "Vakuum"]), sep=";")
csv("french", totals_by_row("Base", "Intensité", "Détections", "Erreurs", ["signal", "leurre", "vide"]), sep=";")
csv("spanish", totals_by_row("Base", "Intensidad", "Cuentas", "Errores", ["señal", "señuelo", "vacío"]))
csv("greek rows", totals_by_row("Basis", "k", "n_k", "m_k", "μνω"), sep="\t")
csv("mean photon number", totals_by_row("Basis", "Mean photon number", "Sifted bits", "Bit errors", MEANS))
csv("bases in words", totals_by_row("Measurement", "Pulse", "Counts", "Errors", bases=["X basis", "Z basis"]))
csv("time bins", totals_by_row(bases=["time", "phase"]))
csv(
    "one label for both",
    pd.DataFrame([(f"{b}_{k}", n, m) for b, k, n, m in totals_by_row().to_numpy()], columns=["", "n", "m"]),
)
csv("both bases' names", totals_by_row().assign(alice_basis=lambda f: f.basis).rename(columns={"basis": "bob_basis"}))
csv(
    "with crossed bases",
    pd.concat(
        [
            totals_by_row(bases=["XX", "ZZ"]),
            totals_by_row(bases=["XZ", "ZX"]).assign(errors=lambda f: f.detections // 2),
        ]
    ),
)
csv("qber beside errors", totals_by_row().assign(**{"QBER (%)": lambda f: (100 * f.errors / f.detections).round(2)}))
csv("gain beside", totals_by_row().assign(gain=0.001, pulses=10**9))
csv("right and wrong", totals_by_row(n="right", m="wrong").assign(right=lambda f: f.right - f.wrong))
csv(
    "totals among the rows",
    pd.concat(
        [
            totals_by_row()[:3],
            pd.DataFrame([["X", "total", sum(SUMS["nX"]), sum(SUMS["mX"])]], columns=totals_by_row().columns),
            totals_by_row()[3:],
        ]
    ),
)
csv("labels with means", by_level([f"{k} ({mu})" for k, mu in zip(LEVELS, MEANS, strict=True)]), index=True)
csv("labels with signs", by_level([f"mu={mu}" for mu in MEANS]), index=True)
csv("labels mu1", by_level(["mu1", "mu2", "mu3"]).rename_axis("k"), index=True)
csv(
    "long headings",
    by_level().set_axis([f"{b}-basis {c}" for b in "ZX" for c in ("sifted counts", "error counts")], axis=1),
    index=True,
)
csv("counters with a total", by_level().T.assign(total=lambda f: f.sum(axis=1)), index=True, sep="\t")
csv(
    "counters in words",
    by_level().T.set_axis([f"{c} {b}" for b in "ZX" for c in ("Detections", "Errors")]).rename_axis("Quantity"),
    index=True,
    sep=";",
)
csv(
    "counters under their means",
    pd.concat([pd.DataFrame([MEANS, SHARES], ["mu", "p"], LEVELS, object), by_level().T.astype(object)]),
    index=True,
)
csv("counters under greek", by_level(["μ1", "μ2", "μ3"]).T, index=True, sep="\t")
csv(
    "name, value and unit",
    pd.DataFrame([(f"{c}_{b}_{k}", v, "counts") for c, b, k, v in cells()], columns=["Parameter", "Value", "Unit"]),
)
csv("a column for each basis", tidy().pivot(index=["quantity", "state"], columns="basis", values="value"), index=True)
csv("melted", wide().rename_axis("t").reset_index().melt("t"))
csv("one row", wide("{k}-{b}-{c}", letters=["det", "err"]).sum().to_frame().T)
csv("units in names", wide("{b} {k} {c} [counts]", letters=["sifted", "errors"]))
csv("run together", wide("{c}{b}{k}", letters=["det", "err"], levels=["sig", "dec", "vac"], bases="xz"))
csv("lower case, numbered", wide("{c}{b}{k}", levels=["mu1", "mu2", "mu3"], bases="xz"))
csv("sifted key and its errors", wide("{c}_{b}_{k}", letters=["sifted_key", "key_errors"]))
csv("raw key", wide("{c}_{b}_{k}", letters=["raw_key_bits", "n_errors"]))
csv("with dark counts", wide().assign(dark_counts_X=3, dark_counts_Z=4, loss_dB=20.5, temperature=21.3, SKR=1000))
csv("with a date", wide().assign(Date="21/12/2026", Time=[f"10:0{r}:00" for r in range(5)]))
csv("with a frame", wide().assign(frame=range(7, 12)))
csv("lists in cells", pd.DataFrame({name: values.tolist() for name, values in PAPER.items()}))
text(
    "latex table",
    "\\begin{tabular}{lrrrr}\n\\hline\n & $n_Z$ & $m_Z$ & $n_X$ & $m_X$ \\\\\n\\hline\n"
    + "".join(f"{k} & {' & '.join(map(str, row))} \\\\\n" for k, row in by_level().iterrows())
    + "\\hline\n\\end{tabular}\n",
)
text(
    "ruled",
    "state     nZ    mZ    nX    mX\n------------------------------\n"
    + by_level().to_string(header=False)
    + "\n------------------------------\n",
)
text(
    "boxed",
    "+---+---+---+---+\n| basis | state | n | m |\n+---+---+---+---+\n"
    + lines("| {b} | {k} | {n} | {m} |")
    + "+---+---+---+---+\n",
)
text(
    "aligned, with spaces in names",
    by_level()
    .set_axis(["Z counts", "Z errors", "X counts", "X errors"], axis=1)
    .to_string()
    .replace(" Z", "  Z")
    .replace(" X", "  X"),
)
text(
    "a table for each basis",
    "".join(
        f"{b} basis\n" + totals_by_row().query(f"basis == '{b}'").iloc[:, 1:].to_csv(index=False) + "\n" for b in "ZX"
    ),
)
text("settings above", "mu,0.5\nnu,0.15\nduration,60\n\n" + by_level().rename_axis("state").to_csv())
text("a note below", by_level().rename_axis("state").to_csv() + "\nMeasured by AB on Monday\n")
text("excel's hint", "sep=;\n" + by_level().to_csv(sep=";"))
text("savetxt", "# " + wide().astype(float).to_csv(index=False, sep=" ", float_format="%.18e"))

# JSON
as_json(
    "capitals",
    {
        k.title(): {f"{b}_basis": {"Counts": v["sifted"], "Errors": v["errors"]} for b, v in own.items()}
        for k, own in NESTED.items()
    },
    indent=2,
)
as_json(
    "a mean inside each",
    {"intensities": {k: {"mu": mu, "p": p} | NESTED[k] for k, mu, p in zip(LEVELS, MEANS, SHARES, strict=True)}},
    indent=2,
)
as_json("keys with means", {f"mu_{mu}": NESTED[k] for k, mu in zip(LEVELS, MEANS, strict=True)}, indent=2)
as_json("intensities above, rising", {"intensities": MEANS[::-1], "counts": {n: v[::-1] for n, v in SUMS.items()}})
as_json("keys mu1", {f"mu{n}": NESTED[k] for n, k in enumerate(LEVELS, 1)}, indent=2)
as_json("flat", {f"{c}_{b}_{k}": v for c, b, k, v in cells()} | {"comment": "night", "loss_db": 10.5}, indent=2)
as_json("numbers as text", {f"{c}_{b}_{k}": str(v) for c, b, k, v in cells()}, indent=2)
as_json("rows of a long table", totals_by_row().to_dict("records"), indent=2)
as_json("long rows under a key", {"meta": {"n": 6}, "rows": totals_by_row(level="mu", levels=MEANS).to_dict("records")})
as_json("lists under bases", {"bases": {b: {"n": SUMS["n" + b], "m": SUMS["m" + b]} for b in "XZ"}}, indent=2)
as_json(
    "our names, in small letters",
    {b.lower(): {"detections": SUMS["n" + b], "errors": SUMS["m" + b]} for b in "XZ"},
    indent=2,
)
as_json("other counters under X and Z", {b: {"sifted": SUMS["n" + b], "errs": SUMS["m" + b]} for b in "XZ"}, indent=2)
as_json(
    "our counters by intensity",
    {
        b: {
            "detections": dict(zip(LEVELS, SUMS["n" + b], strict=True)),
            "errors": dict(zip(LEVELS, SUMS["m" + b], strict=True)),
        }
        for b in "XZ"
    },
    indent=2,
)
as_json(
    "key and test, nested",
    {side: {k: NESTED[k][b] for k in LEVELS} for b, side in (("X", "key_basis"), ("Z", "test_basis"))},
    indent=2,
)
as_json("a header and rows", {"header": list(wide()), "rows": wide().to_numpy().tolist()}, indent=1)
as_json("an array of arrays", rows_of(wide()))
as_json(
    "nested records",
    [
        {"id": r, "counts": {k: {n: int(v[r, i]) for n, v in PAPER.items()} for i, k in enumerate(LEVELS)}}
        for r in range(5)
    ],
    indent=2,
)
as_json("keyed by time", {f"2026-12-21T10:0{r}:00": row for r, row in enumerate(wide().to_dict("records"))}, indent=2)
as_json("series under intensities", {k: {n: v[:, i].tolist() for n, v in PAPER.items()} for i, k in enumerate(LEVELS)})
as_json("with a NaN beside", {"temperature": float("nan"), "counts": NESTED}, indent=2)
as_json(
    "with totals beside",
    NESTED | {"total": {b: {"sifted": sum(SUMS["n" + b]), "errors": sum(SUMS["m" + b])} for b in "XZ"}},
    indent=2,
)
text("typed by hand", "// night run\n" + json.dumps(NESTED, indent=2).replace("\n  }", ",\n  }"))
text("fenced", f"```json\n{json.dumps(NESTED, indent=2)}\n```\n")
text(
    "lines after a header",
    '{"setup": "bench", "mu": [0.5, 0.15, 0.001]}\n' + wide().to_json(orient="records", lines=True),
)
text("a line for each intensity", by_record_and_level().to_json(orient="records", lines=True))

# Containers
arrays("npz with unnamed bases", np.savez, counts=[SUMS["nZ"], SUMS["nX"]], errors=[SUMS["mZ"], SUMS["mX"]])
arrays("npz of totals", np.savez, **{f"{c}_{b}": SUMS[f"{c}{b}"] for c in "nm" for b in "XZ"})
arrays("npz of scalars", np.savez, **{f"{c}_{b}_{k}": v for c, b, k, v in cells()})
arrays(
    "npz of columns", np.savez, **{name: column.to_numpy(float) for name, column in wide().items()}, t=np.arange(5.0)
)
arrays("npz of one table", np.savez, data=wide().to_numpy(), columns=np.array(list(wide())))
arrays("npz by basis and intensity", np.savez, n=[SUMS["nX"], SUMS["nZ"]], m=[SUMS["mX"], SUMS["mZ"]], basis=["X", "Z"])
arrays(
    "mat of rows", lambda file, **data: scipy.io.savemat(file, data), **{n: np.array(v, float) for n, v in SUMS.items()}
)
h5("groups with padded numbers", {f"run/acq{r:04}/{n}": v[r] for n, v in RUN.items() for r in range(5)})
h5(
    "groups that are numbers",
    {f"{r + 8}/{k}/{n}": v[r, i] for n, v in PAPER.items() for r in range(5) for i, k in enumerate(LEVELS)},
)
h5("groups named by time", {f"2026-12-21T10:0{r}:00/{n}": v[r] for n, v in PAPER.items() for r in range(5)})
h5(
    "groups by basis and intensity",
    {f"{b}/{k}/{c}": RUN[f"{b}/{c}"][:, i] for b in "XZ" for c in w.COUNTERS for i, k in enumerate(LEVELS)},
)
h5(
    "a compound table in each group",
    {f"block_{r + 8}/counts": wide()[r : r + 1].to_records(index=False) for r in range(5)},
)
book("names beside values", Sheet1=[["Run 7"], [], *([None, f"{c}_{b}_{k}", v] for c, b, k, v in cells())])
book(
    "a row for each counter",
    Sheet1=[["Decoy run, 25 km"], ["Date", "21 Dec"], [], *rows_of(by_level().T.reset_index(names=""))],
)
book(
    "two header rows",
    Sheet1=[
        ["Run"],
        [None, "Z", None, "X"],
        ["state", *["counts", "errors"] * 2],
        *rows_of(by_level().reset_index())[1:],
    ],
)
book("a summary sheet", Summary=rows_of(by_level().reset_index(names="state")), Raw=rows_of(wide()))
book(
    "notes beside",
    Sheet1=[
        [*row, None, note]
        for row, note in zip(rows_of(wide()), [None, "realigned", None, None, None, None], strict=True)
    ],
)
csv("basis once", totals_by_row().assign(basis=["X", "", "", "Z", "", ""]))
book(
    "a sheet for each basis",
    **{f"{b} basis": rows_of(totals_by_row().query(f"basis == '{b}'").iloc[:, 1:]) for b in "ZX"},
)
book(
    "a sheet for each intensity",
    **{k: rows_of(pd.DataFrame({n: v[:, i] for n, v in PAPER.items()})) for i, k in enumerate(LEVELS)},
)
book("merged bases", Sheet1=rows_of(totals_by_row().assign(basis=["X", None, None, "Z", None, None])))
csv("a clock first", pd.concat([pd.Series([f"24/12/2026 10:00:0{r}" for r in range(5)], name="time"), wide()], axis=1))
csv(
    "labels in either case",
    by_record_and_level().assign(state=lambda f: f.state.mask(f.frame == 2, f.state.str.upper())),
)
h5("groups, one with a note", {f"acq_{r}/{n}": v[r] for n, v in PAPER.items() for r in range(5)} | {"acq_0/note": 1})


@shape
def counts_in_attributes(path):
    with h5py.File(path, "w") as file:
        for r in range(5):
            file.create_group(f"acq_{r}").attrs.update({name: values[r] for name, values in PAPER.items()})


@shape
def matrix_with_named_columns(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", data=wide().to_numpy()).attrs["columns"] = list(wide())


@shape
def groups_with_their_own_attributes(path):
    with h5py.File(w.write_h5(path, {f"acq_{r}/{n}": v[r] for n, v in PAPER.items() for r in range(5)}), "a") as file:
        for r in range(5):
            file[f"acq_{r}"].attrs.update({"time": 1e9 + r, "duration": 1.0, "mu": MEANS})


@shape
def compressed_notebook(path):
    path.write_bytes(gzip.compress(typed("{c}_{b}_{k} = {v}").encode("utf-16")))


def folder_of(name, write):
    def fill(path):
        path.mkdir()
        for r in range(5):
            write(path, r)

    SHAPES[name] = fill


folder_of(
    "a folder of typed files",
    lambda path, r: (path / f"{r + 8}.txt").write_text("".join(f"{n} = {v}\n" for n, v in wide().loc[r].items())),
)
folder_of("a folder of npz", lambda path, r: np.savez(path / f"block_{r + 8}", **{n: v[r] for n, v in PAPER.items()}))
folder_of(
    "a folder of small tables",
    lambda path, r: (
        by_record_and_level().query(f"frame == {r}").iloc[:, 1:].to_csv(path / f"t{r + 8}.csv.gz", index=False)
    ),
)
folder_of(
    "a folder of long tables",
    lambda path, r: long().query(f"record == {r}").drop(columns="record").to_csv(path / f"t{r + 8}.dat", index=False),
)
