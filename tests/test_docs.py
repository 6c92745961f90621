"""The docs' examples run as written.

A page's fenced blocks run in order, in one empty folder. A block with title="name" is saved under that name; other
`sh` and `python` blocks run, and other `toml` blocks must be valid config. A `text` block straight after one that ran
must appear in its output, line by line and in order, where "…" stands for any text.
`<!-- not run: reason -->` exempts a block.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from qkdpost.model import PartialConfig
from tests.support import ROOT, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r'^(<!-- not run: [^\n]*-->\s+)?```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)


def first_missing(shown, output):
    """The first piece of a page's text that the output does not have in its place."""
    rest = " ".join(output.split())
    for piece in filter(None, (" ".join(piece.split()) for piece in re.split("[…\n]", shown))):
        _, found, rest = rest.partition(piece)
        if not found:
            return piece
    return None


def test_shown_output_that_is_wrong_is_found():
    assert first_missing("a … 2\nb", "a 1 2 b") is None
    assert [first_missing(shown, "a 1 2 b") for shown in ("a … 3", "b\na")] == ["3", "a"]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix" or not shutil.which("bash"), reason="the examples are written for bash")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    ports = {port: str(free_port()) for port in ("5555", "5556", "9464")}
    text = re.sub(
        r"(?:(?<=127\.0\.0\.1:)|(?<=port = ))(5555|5556|9464)\b", lambda m: ports[m[0]], page.read_text("utf-8")
    )
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    started, output, previous_end = [], None, 0
    try:
        for number, block in enumerate(FENCE.finditer(text)):
            exempt, language, title, body = block.groups()
            if language == "text" and output is not None and not text[previous_end : block.start()].strip():
                assert not (missing := first_missing(body, output)), f"{missing!r} is not in:\n{output}"
            output, previous_end = None, block.end()
            if title:
                (tmp_path / title).write_text(body, "utf-8")
            elif exempt:
                continue
            elif language == "toml":
                PartialConfig.parse(tomllib.loads(body))
            elif language in ("sh", "python"):
                command = ["bash", "-ec", body] if language == "sh" else [sys.executable, "-c", body]
                log = tmp_path.with_name(f"{tmp_path.name}-{number}.log")
                with log.open("w") as file:
                    process = subprocess.Popen(
                        command, cwd=tmp_path, env=environment, stdout=file, stderr=file, start_new_session=True
                    )
                started.append(process)
                status, output = process.wait(timeout=180), log.read_text("utf-8")
                assert status == 0, f"{body}\n{output}"
    finally:
        for process in started:  # an example may leave a service running in the background
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = FENCE.sub("", page.read_text("utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
