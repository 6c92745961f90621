import shutil
import subprocess

import pytest

from qkdpost import Config
from tests.support import ROOT

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize(
    "command",
    [
        ["systemd-analyze", "verify", "--recursive-errors=no", DEPLOY / "qkdpost.service"],
        ["systemd-analyze", "verify", "--recursive-errors=no", DEPLOY / "qkdpost-link@.service"],
        ["promtool", "check", "rules", DEPLOY / "alerts.yml"],
    ],
    ids=["unit", "link unit", "alerts"],
)
def test_their_own_tools_accept_the_files(command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "qkdpost" not in done.stderr


def test_the_example_config_is_guarded_and_keeps_its_journal_where_the_unit_allows():
    stream = Config.load(DEPLOY / "link.toml").stream
    assert (stream.secret_key, stream.authorized_keys) == (DEPLOY / "server.key_secret", DEPLOY / "clients")
    assert f"StateDirectory={stream.journal.parent.name}\n" in (DEPLOY / "qkdpost.service").read_text()


def test_the_container_s_metrics_can_be_reached_and_all_else_is_the_same():
    host, container = (Config.load(DEPLOY / name) for name in ("link.toml", "docker.toml"))
    assert container == host.model_copy(update={"stream": host.stream.model_copy(update={"metrics_host": "0.0.0.0"})})
    assert str(container.stream.metrics_port) in (DEPLOY / "Dockerfile").read_text().partition("EXPOSE")[2]
