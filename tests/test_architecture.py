"""The rules of docs/architecture.md."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT


def test_the_core_imports_only_numpy_scipy_and_the_standard_library():
    """`lint-imports` checks the directions between packages. It cannot say "nothing else"."""
    imported = set()
    for path in (ROOT / "qkdpost/core").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {node.module} if isinstance(node, ast.ImportFrom) else {alias.name for alias in node.names}
    outside = {name.split(".")[0] for name in imported if not name.startswith("qkdpost.core")}
    assert outside - sys.stdlib_module_names == {"numpy", "scipy"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "from qkdpost import Config, Processor, Record, Result, process_file, secure_length",
            {"h5py", "zmq", "matplotlib", "scipy"},
        ),
        ("from qkdpost import *", {"h5py", "matplotlib", "scipy.stats"}),
        ("from qkdpost.cli import main; assert main(['--help']) == 0", {"numpy", "pydantic", "rich"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, unwanted):
    done = subprocess.run(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert not unwanted & set(done.stdout.splitlines()[-1].split())
