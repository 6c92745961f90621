"""Files as other programs write them, from public bug reports. Each has a rule for the length that it may give."""

import json

import pytest


def broken_rule(cli, folder, entry, scratch):
    """How one entry breaks its rule, or None."""
    config, data = folder / "link.toml", folder / entry["file"]
    outcome = cli("init", scratch / "link.toml", "--from", data, "--config", config) if entry["init"] else None
    if outcome is None or outcome.status == 0:
        config = scratch / "link.toml" if outcome else config
        outcome = cli("process", data, "--config", config, "--whole-run", "--output", scratch / "out.jsonl")
    if outcome.status == 2 and entry["rule"] != "read":
        return None if data.name in outcome.err else f"the refusal does not name the file: {outcome.err}"
    if outcome.status:
        return outcome.err
    bits = sum(json.loads(line)["secure_length"] for line in (scratch / "out.jsonl").read_text().splitlines())
    fits = bits <= entry["bits"] if entry["rule"] == "refuse or at most" else bits == entry["bits"]
    return None if fits else f"{bits} bits, and the rule is {entry['rule']} {entry['bits']}"


@pytest.mark.slow
def test_every_file_meets_its_rule(shared, cli, tmp_path):
    entries, broken = json.loads((shared / "field/expected.json").read_text()), {}
    for name, entry in entries.items():
        (tmp_path / name).mkdir()
        broken[name] = broken_rule(cli, shared / "field" / name, entry, tmp_path / name)
    assert entries
    assert {name: how for name, how in broken.items() if how} == {}
