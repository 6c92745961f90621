"""No result, id or decision depends on a message's words: a copy of the package with other words gives the same."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

SCENARIO = """
import contextlib, json, sys
import numpy as np
import qkdpost
from qkdpost import InputError, Processor, process_file, secure_length
from qkdpost.amplify.verification import verify
from qkdpost.inspection.survey import survey
from tests.bounds.links import record
from tests.readers import writers as w
from tests.stream.spellings import from_zero, running
from tests.support import make_config, make_records

def show(results):
    for r in results:
        print(r.id, r.status, r.reason_code, r.secure_length, verify(r).length, len(r.warnings), len(r.reason or ""))
        print(r.reason, file=sys.stderr)

def pushed(records, **sections):
    processor = Processor(make_config(block={"whole_run": True}, **sections))
    for one in records:
        with contextlib.suppress(InputError):
            processor.push_message(one)
    return processor.flush()

show(secure_length(record(size, error_rate=rate), make_config()) for size in (300, 2e3, 1e6) for rate in (0.01, 0.2))
totals = running(from_zero(make_records(20)))
show(pushed(totals))
show(pushed([r | {"mu_decoy": 0.16} if r["seq"] == 9 else r for r in totals], input={"cumulative": True}))
show(pushed([r | {"leaked_bits": 8000 * (r["seq"] % 4 > 0)} for r in make_records(20)]))

frame = w.wide_frame(w.arrays(400)).filter(regex="det|err")
for table in (frame.cumsum() % 2**24, frame[:12] * 1.01, frame.assign(frame=np.arange(400) % 256),
              frame[:12].T.assign(all=frame[:12].sum()).T,
              (1000 * frame[:12] + 1001).clip(upper=999_999).map("{:,}".format)):
    proposal = survey(w.write_csv(__import__("pathlib").Path(sys.argv[1], "run.csv"), table)).proposal
    print(json.dumps(proposal.values(chosen=True)))
"""


class Reworder(ast.NodeTransformer):
    """Swaps the case of every sentence that is raised, is a complaint, or stands in `explain`."""

    def __init__(self, everywhere):
        self.inside = everywhere

    def visit(self, node):
        names = [target.id for target in getattr(node, "targets", ()) if isinstance(target, ast.Name)]
        called = getattr(getattr(node, "func", None), "id", "")
        wording = isinstance(node, ast.Raise) or called in ("Cause", "Invalid")
        before = self.inside
        self.inside |= wording or bool(
            {*names} & {"complaint", "cause", "problem", "advice", "NOT_RATES", "SUMMARY_ADVICE"}
        )
        if self.inside and isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
            node.value = node.value.swapcase()
        self.generic_visit(node)
        self.inside = before
        return node


@pytest.mark.slow
@pytest.mark.slow
def test_other_words_change_nothing(tmp_path):
    for path in shutil.copytree(ROOT / "qkdpost", tmp_path / "qkdpost").rglob("*.py"):
        path.write_text(
            ast.unparse(Reworder("explain" in path.parts).visit(ast.parse(path.read_text("utf-8")))), "utf-8"
        )
    (tmp_path / "tests").symlink_to(ROOT / "tests")

    def run(folder):
        command = [sys.executable, "-c", SCENARIO, tmp_path]
        done = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder)}, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done

    plain, reworded = run(ROOT), run(tmp_path)
    assert b"Too short a block" in plain.stderr
    assert b"tOO SHORT A BLOCK" in reworded.stderr
    assert reworded.stdout == plain.stdout
    for decision in (
        b"no_shot_noise",
        b"zero_leakage",
        b"counter_bits",
        b"expected_counts",
        b"skip_summaries",
        b"decimal",
    ):
        assert decision in plain.stdout
