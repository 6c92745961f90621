"""A store that has served two runs, whose blocks have the same numbers."""

import re

import pytest

from qkdpost import InputError
from qkdpost.amplify import export_keys, take_keys, withdraw_keys
from qkdpost.keystore.selection import exact_name
from tests.amplify.blocks import measured, results_of
from tests.amplify.link import Link
from tests.support import make_records


@pytest.fixture
def link(tmp_path):
    """Both stores hold blocks 0 to 2 of one run, and then of another."""
    Link(tmp_path).exchange()
    link = Link(tmp_path, results_of(measured(make_records(24, seed=2, source="second"))), seed=1)
    link.exchange()
    assert link.statuses("alice") == link.statuses("bob") == ["ready"] * 6
    return link


@pytest.fixture
def keys(link, cli):
    def run(command, party, *arguments):
        return cli("keys", command, "--store", link.folder / party, *arguments)

    return run


@pytest.mark.parametrize("taken", [(), (0, 1, 2), (1, 4)])
def test_the_list_that_an_export_prints_gives_the_other_side_the_same_bytes(link, keys, taken):
    entries = link.entries("alice")
    if taken:
        assert len(list(take_keys(link.folder / "alice", ",".join(exact_name(entries[n]) for n in taken)))) == len(
            taken
        )
    advice = re.search(r"--blocks (\S+)\.", keys("export", "alice", "-o", link.folder / "ours").err)[1]
    assert keys("export", "bob", "-o", link.folder / "theirs", "--blocks", advice).status == 0
    assert (link.folder / "ours").read_bytes() == (link.folder / "theirs").read_bytes()
    assert link.statuses("bob") == ["ready" if n in taken else "exported" for n in range(6)]


def test_a_number_that_two_keys_have_is_refused_even_after_one_has_left(link, keys):
    first, second = (exact_name(entry) for entry in link.entries("bob") if entry.block == 1)
    for _ in range(2):
        for outcome in (keys("withdraw", "bob", "--blocks", 1), keys("export", "bob", "--blocks", "1-2", "-o", "-")):
            assert (outcome.status, outcome.out) == (2, "")
            assert re.search(f"Block 1 is ambiguous.* {first} .* {second} ", outcome.err)
        with pytest.raises(InputError, match="ambiguous"):
            withdraw_keys(link.folder / "bob", [1])
        assert keys("withdraw", "bob", "--blocks", first).status == 0
    assert link.statuses("bob") == ["ready", "withdrawn", "ready", "ready", "ready", "ready"]


def test_exact_names_are_exported_all_or_none(link):
    store, names = link.folder / "bob", list(map(exact_name, link.entries("bob")))
    withdraw_keys(store, names[1])
    for blocks, complaint in (
        (f"{names[0]}-{names[2]}", "is already withdrawn"),
        (f"{names[4]}-{names[3]}", "order of the tickets"),
        (f"{names[0]},7@{names[0][2:]}", "is not in this store"),
        (f"{names[0]}-2", "not a list of blocks"),
    ):
        with pytest.raises(InputError, match=complaint):
            export_keys(store, link.folder / "keys", blocks=blocks)
    assert link.statuses("bob").count("ready") == 5


def test_a_range_with_a_ticket_that_never_came_is_refused(tmp_path):
    link = Link(tmp_path)
    link.make()
    link.file(1).unlink()
    link.match()
    first, last = map(exact_name, link.entries("bob"))
    with pytest.raises(InputError, match="has not had all the tickets"):
        export_keys(tmp_path / "bob", tmp_path / "keys", blocks=f"{first}-{last}")
