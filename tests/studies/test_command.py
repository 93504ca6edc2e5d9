"""`ftr study` and `ftr init --example` as a user meets them, and the pages about them."""

import re
import shlex

import polars as pl
import pytest

from ftr_assets.inputs.examples import DEMO, descriptions
from ftr_assets.inputs.market import read_market
from tests.report.browser import needs_chromium, opened
from tests.studies.examples import example
from tests.support.build import ftr, run_steps, write
from tests.support.pages import FENCED, ROOT, blocks, commands

STUDIES = {
    "valuation": (),
    "price-bias": ("--alpha", 1),
    "switching": ("--most", 1),
    "funding-rules": (),
    "hedge": ("--path", "007", "<b>B</b>"),
    "feasible-region": (),
}
MATPOWER = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 100 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 100 1 200 0; 2 0 0 9 -9 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 10 0 0 0 0 1 -360 360; 1 2 0 0.1 0 80 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0];
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Every study of a market whose names look like numbers and markup."""
    folder = tmp_path_factory.mktemp("studies")
    files = {
        "market.toml": 'first_month = "2021-02"\nmonths = 1\n[grid]\ncontingencies = "none"',
        "branches": "branch,from_bus,to_bus,x,limit_mw\n<i>1</i>,007,<b>B</b>,1,30\n%{x},007,<b>B</b>,1,30",
        "offers": "resource,bus,mw,price\nA,007,200,50\nB,<b>B</b>,200,100",
        "loads": "load,bus,mw\nL,<b>B</b>,100",
        "holdings": "id,participant,source,sink,mw\na,<b>P</b>,007,<b>B</b>,70\nb,Q,<b>B</b>,007,5",
        "scenarios": "scenario,branch\n</script>,\n2020-01,%{x}",
    }
    run_steps(write(folder / "market", files))
    for name, options in STUDIES.items():
        ran = ftr("study", name, folder / "market", *options, "--out", folder / "out")
        assert ran.status == 0, ran.err
    return folder


def test_each_study_writes_its_tables_and_a_page_in_which_names_stay_text(results):
    for name in STUDIES:
        page = (results / "out" / f"{name.replace('-', '_')}.html").read_text(encoding="utf-8")
        assert not re.search("<b>[BP]</b>|<i>1</i>", page)
    documented = (ROOT / "docs" / "studies.md").read_text(encoding="utf-8")
    tables = [path.stem for path in (results / "out").glob("*.csv")]
    assert len(tables) == 18
    assert [name for name in tables if f"`{name}`" not in documented] == []
    values = pl.read_csv(results / "out" / "path_values.csv", infer_schema=False)
    assert values["source", "sink", "mean"].row(0) == ("007", "<b>B</b>", "50.0")


@pytest.mark.slow
@needs_chromium
def test_a_page_draws_without_a_network_or_an_error(results):
    with opened(results / "out" / "valuation.html") as page:
        ticks = page.locator(".ytick text").all_text_contents()
    assert {"007 → <b>B</b>", "<b>P</b>"} <= set(ticks)


def test_out_never_replaces_the_users_scenarios(tmp_path):
    case = example(tmp_path, "deng-6bus")
    before = (case / "scenarios.csv").read_text()
    assert ftr("study", "hedge", case, "--path", 1, 5, "--out", case).status == 0
    assert (case / "scenarios.csv").read_text() == before
    assert (case / "hedge_results.csv").exists()


def test_a_matpower_file_is_studied_as_it_is(tmp_path):
    """The weak circuit holds both to 20 MW, and the strong one alone carries 80."""
    write(tmp_path, {"tiny.m": MATPOWER})
    ran = ftr("study", "switching", tmp_path / "tiny.m", "--contingencies", "none")
    assert "The best, 1, saves 1,200.00 an hour." in ran.out
    assert "split the grid: 1 + 2." in ran.err


@pytest.mark.parametrize(
    ("arguments", "causes"),
    [
        ("switching --without AB9 --most 0", ["--without: 'AB9' is not a branch", "--most: 0 is not"]),
        ("price-bias --alpha -1 --capacity 2", ["alpha: needs", "capacity: 2.0 is not a share"]),
        ("valuation --scenarios nowhere.csv --period 1999", ["nowhere.csv", "period: '1999' has none"]),
        ("hedge --path A A --mw nan", ["source and sink are both 'A'", "mw: nan is not"]),
        ("feasible-region --path A B --held 1 -1", ["two paths, not of 1", "held: needs"]),
        ("hedge --path A B --path B A", ["one path, not of 2"]),
        ("feasible-region --hour 2021-02-01T17:30", ["--hour: '2021-02-01T17:30' is not the start of"]),
        ("funding-rules", ["first: ftr run"]),
    ],
)
def test_bad_arguments_are_all_named(tmp_path, arguments, causes):
    study, *options = arguments.split()
    ran = ftr("study", study, example(tmp_path, "oren-hedman"), *options, "--out", tmp_path / "out")
    assert (ran.status, ran.out) == (2, "")
    assert [cause for cause in causes if cause not in ran.err] == []
    assert not (tmp_path / "out").exists()


def test_the_examples_are_listed_and_each_is_a_valid_market(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in (["--example"], ["mine", "--example"]):
        assert [line.split()[0] for line in ftr("init", *arguments).out.splitlines()] == list(descriptions())
    assert ftr("init").status == 2
    assert "did you mean 'oren-3bus'?" in ftr("init", "--example", "oren3bus").err
    assert not any(tmp_path.iterdir())
    page = (ROOT / "docs" / "literature.md").read_text(encoding="utf-8")
    for name in set(descriptions()) - {DEMO, "three-bus", "arr-contracts"}:
        assert ftr("init", "--example", name).status == 0
        assert read_market(name).case.operations.offers.height
        assert re.search(rf"{name}[\s`]", page)


@pytest.mark.slow
def test_the_literature_page_prints_what_it_shows(tmp_path, monkeypatch):
    """In this process, since a new one for each of its commands would take a minute."""
    monkeypatch.chdir(tmp_path)
    printed, compared = [], 0
    for language, text in FENCED.findall((ROOT / "docs" / "literature.md").read_text(encoding="utf-8")):
        if language == "sh":
            printed = []
            for command in commands(text):
                ran = ftr(*shlex.split(command, comments=True)[1:])
                assert ran.status == command.endswith("# exits 1"), ran.err
                printed += map(str.split, ran.out.splitlines())
        else:
            rest = iter(printed)
            assert [line for line in text.splitlines() if line.split() not in rest] == []
            compared += 1
    assert compared > 10

    [script] = blocks(ROOT / "docs" / "studies.md", "python")
    exec(script, {})
    assert (tmp_path / "valuation.html").exists()


SPUR = {
    "market.toml": 'first_month = "2021-02"\nmonths = 1\n[grid]\ncontingencies = "none"',
    "branches": "branch,from_bus,to_bus,x,limit_mw\nAB1,A,B,1,50\nAB2,A,B,1,50\nBC,B,C,1,",
    "offers": "resource,bus,mw,price\ncheap,A,200,10\ndear,C,200,30",
    "loads": "load,bus,mw\ntown,C,150",
    "outages": "branch,start,end,planned\nBC,2021-02-10,2021-02-11,true",
}


def test_a_branch_that_is_out_or_radial_in_every_hour_is_not_tried(tmp_path):
    write(tmp_path, SPUR | {"candidates": "branch\nAB1\nAB2\nBC"})
    ran = ftr("study", "switching", tmp_path, "--without", "AB1")
    assert ran.out.startswith("There is no opening to try.")
    assert "split the grid: AB2, BC.\nNot tried, as they are out already: AB1." in ran.err


def test_a_region_without_an_end_is_not_given_a_size(tmp_path):
    """Opposite obligations cancel. As options each fills both circuits in its own direction."""
    arguments = "study", "feasible-region", write(tmp_path, SPUR), "--path", "A", "B", "--path"
    assert "take any MW as obligations or up to 200 MW as options." in ftr(*arguments, "B", "A").out
    assert "these are the same" in ftr(*arguments, "A", "B").err


def test_scenario_columns_that_are_not_read_are_named(tmp_path):
    write(tmp_path, SPUR | {"scenarios": "Scenario,outage,Load Scale,\nstorm,AB1,1.1,"})
    ran = ftr("study", "hedge", tmp_path, "--path", "A", "B")
    assert "scenarios.csv: outage. The columns read are scenario, probability, branch," in ran.err
    assert "Planned outages count" in ran.err


def test_study_alone_lists_the_studies():
    ran = ftr("study")
    assert (ran.status, [name for name in STUDIES if name not in ran.err]) == (2, [])


@pytest.mark.parametrize(
    ("study", "table", "text", "status", "said"),
    [
        ("price-bias", "bid-prices", "bus,price,quantity\nA,9,5", 0, "given.csv: quantity. The columns"),
        ("price-bias", "bid-prices", "bus,price", 2, "has no bids"),
        ("switching", "candidates", "branch,set\nAB1,west", 0, "given.csv: set. The columns"),
        ("valuation", "scenarios", "scenario,load_scale\nhot,110", 0, "For a percentage write 110%."),
        ("valuation", "scenarios", "scenario,branch\nice,AB1\nIce,AB2", 0, "counts in a name: Ice, ice."),
        ("valuation", "holdings", "id,participant,source,sink,mw,side\na,P,A,B,5,Sell", 2, "row 2: side is"),
    ],
)
def test_a_table_that_would_be_misread_is_pointed_out(tmp_path, study, table, text, status, said):
    write(tmp_path, SPUR | {"scenarios": "scenario\ncalm", "given": text})
    options = ["--period", "2021-02-01 12:00:00", *["--alpha", 1] * (study == "price-bias")]
    ran = ftr("study", study, tmp_path, f"--{table}", tmp_path / "given.csv", *options)
    assert (ran.status, said in ran.err) == (status, True), ran.err
