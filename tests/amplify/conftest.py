import pytest

from tests.amplify.link import Link


@pytest.fixture
def link(tmp_path):
    return Link(tmp_path)
