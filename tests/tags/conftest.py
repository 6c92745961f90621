import pytest


@pytest.fixture(autouse=True)
def short_reads(monkeypatch):
    """Small files then come in several pieces, as large ones do."""
    for module in ("binary", "tables"):
        monkeypatch.setattr(f"qkdpost.tags.{module}.ROWS", 37)
