"""The manual against the code."""

from pathlib import Path

import pytest

from ftr_assets.inputs.grid import GRID_TABLES
from ftr_assets.inputs.settings.section import Section
from ftr_assets.inputs.values import Column
from pipelines import reference

ROOT = Path(__file__).parents[1]


def test_the_reference_is_what_the_code_declares():
    written = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "docs/reference").glob("*.md")}
    assert written == reference.pages(), "run: make docs"


def test_a_column_without_a_meaning_is_refused(monkeypatch):
    monkeypatch.setitem(GRID_TABLES, "hubs", (Column("colour"),))
    with pytest.raises(ValueError, match="no meaning is given for `colour`"):
        reference.pages()


class Unexplained(Section):
    share: float = 1
    """Explained."""
    colour: str = "red"


def test_a_setting_without_a_meaning_is_refused(monkeypatch):
    monkeypatch.setattr(reference, "Settings", Unexplained)
    with pytest.raises(ValueError, match=r"no meaning is given for `colour`$"):
        reference.pages()
