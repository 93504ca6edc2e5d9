"""The manual against the code."""

import re
import shlex
from urllib.parse import urlsplit

import pytest

from ftr_assets.inputs.grid import GRID_TABLES
from ftr_assets.inputs.settings.section import Section
from ftr_assets.inputs.values import Column
from pipelines import reference
from pipelines.cli import build_parser
from tests.operations.servers import needs_posix
from tests.support.pages import FENCED, PAGES, README, ROOT, blocks, commands, follow, new_clone

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Each link into the project, as a file and a heading's anchor."""
    found = map(urlsplit, re.findall(r"\]\(([^)\s]+)\)", prose(page)))
    return [
        ((page.parent / (url.path or page.name)).resolve(), url.fragment) for url in found if not url.scheme
    ]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    broken = [
        (file.name, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    assert set(PAGES) - {file for file, _ in links(README)} == {README}


def test_the_commands_shown_have_only_options_that_exist():
    parser = build_parser()
    shown = [each for page in PAGES for script in blocks(page, "sh") for each in commands(script)]
    for command in (each for each in shown if each.startswith("ftr ")):
        words = shlex.split(re.split(r" (?:&&|[|>]) ", command)[0], comments=True)
        assert parser.parse_args(words[1:]).run, command


def test_the_python_example_prints_what_it_says(capsys):
    [script] = blocks(ROOT / "docs" / "calculations.md", "python")
    exec(script, {})
    assert re.search(r"75\.0\W+4\.0", capsys.readouterr().out)


@pytest.mark.slow
@needs_posix
def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    follow(ROOT / "docs" / "tutorial.md", new_clone(tmp_path))


@needs_posix
@pytest.mark.parametrize("script", ["echo 1.00", "echo 2.00; false", "echo 2.00  # exits 2"])
def test_a_page_that_is_wrong_fails(tmp_path, script):
    page = tmp_path / "page.md"
    page.write_text(f"```sh\n{script}\n```\n```text\n2.00\n```\n")
    with pytest.raises(AssertionError):
        follow(page, tmp_path)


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
