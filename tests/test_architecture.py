"""The rules of docs/architecture.md."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

BUILDS_ON = {
    "support": [],
    "config": ["support"],
    "model": ["config"],
    "bounds": ["model"],
    "readers": ["model"],
    "intake": ["model"],
    "inspection": ["readers", "intake"],
    "pipeline": ["bounds", "readers", "intake"],
    "stream": ["intake", "pipeline"],
    "amplify": ["bounds"],
    "planning": ["bounds", "readers"],
    "output": ["model"],
}


def below(package):
    return {name for base in BUILDS_ON[package] for name in (base, *below(base))}


MAY_IMPORT = {package: below(package) for package in BUILDS_ON}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "qkdpost")


def test_every_package_has_its_rule():
    assert {path.parent.name for path in ROOT.glob("qkdpost/*/__init__.py")} == {*MAY_IMPORT, "cli"}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    for path in (ROOT / "qkdpost" / package).rglob("*.py"):
        assert set(imported_parts(path)) <= MAY_IMPORT[package] | {package, "__version__"}, path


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
