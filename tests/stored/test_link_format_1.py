"""A link's secret, one-time keys and state in format 1. They must work in every later release: never regenerate them.

The link was stopped while the receipt for its second block was on its way.
"""

import shutil
from pathlib import Path

import pytest

from tests.link.lab import ROLES, Lab


@pytest.mark.slow
def test_a_link_goes_on_where_it_stopped(tmp_path):
    lab = Lab(tmp_path)
    shutil.copytree(Path(__file__).with_name("link-format-1"), tmp_path, dirs_exist_ok=True)
    assert [[own.status for own in lab.entries(role)] for role in ROLES] == [["ready", "pending"], ["ready", "ready"]]
    lab.random = lab.random.spawn(1)[0]
    sent, _ = lab.measure(0.9)
    lab.run()
    assert list(lab.common_keys()) == [0, 1, 2]
    assert [own.block for own in lab.results["sender"]] == [1, 2]
    assert lab.results["sender"][1].sifted_length == (sent & 2 == 0).sum()
