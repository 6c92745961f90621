import re

from qkdpost.cli import COMMANDS


def test_help_groups_the_commands_by_use(cli):
    outcome = cli("--help")
    groups = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", outcome.out, re.MULTILINE))
    listed = {use: re.findall(r"^  (\w+) ", rows, re.MULTILINE) for use, rows in groups.items()}
    assert listed["A recorded run"][0] == "process"
    assert listed["Designing a link"] == ["plan", "simulate"]
    assert [name for names in listed.values() for name in names] == list(COMMANDS)
    assert "..." not in "".join(groups.values())


def test_a_command_s_help_shows_what_to_type(cli):
    text = " ".join(cli("keys", "export", "--help").out.split())
    assert text.startswith("Usage: qkdpost keys export --store DIR --output FILE [OPTIONS]")
    assert "--format bytes|hex" in text
    assert "Default: bytes." in text
    assert cli("keygen", "-h").out.startswith("Usage: qkdpost keygen [NAME...] [OPTIONS]")
