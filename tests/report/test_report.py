"""`ftr report`, against the amounts that follow by hand from the market in `reading`."""

import shutil
import tarfile
from decimal import Decimal

import pytest

from ftr_assets.inputs.market import read_market
from ftr_assets.steps.plan import plan
from ftr_assets.steps.runner import bring_up_to_date
from tests.report.browser import needs_chromium, opened
from tests.report.reading import MARKET, SETTINGS, Report
from tests.support.build import ftr, query, run_steps, write
from tests.support.pages import ROOT


@pytest.fixture(scope="module")
def part_run(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("part"), MARKET)
    run_steps(folder, through="2021-02")
    return folder


@pytest.fixture(scope="module")
def report(part_run, tmp_path_factory):
    folder = shutil.copytree(part_run, tmp_path_factory.mktemp("whole") / "market")
    run_steps(folder)
    return Report(folder)


@pytest.fixture
def market(report, tmp_path):
    return shutil.copytree(report.path.parent, tmp_path / "market")


def one_month(folder, more="", **files):
    """February, without an auction, and with the outage only if it is given."""
    settings = SETTINGS.replace("2021-01", "2021-02").replace("months = 3", "months = 1") + more
    kept = {name: MARKET[name] for name in ("branches", "offers", "loads")}
    run_steps(write(folder, kept | {"market.toml": settings} | files))
    return Report(folder)


def test_it_leads_with_the_funding_and_the_cause(report):
    assert report.headline == "The rights were paid in full, but late for February 2021"
    assert report.lead == (
        "Congestion raised 5,940,000.00 in rent, against net targets of 5,832,000.00. "
        "The rent fell short by 338,400.00 in February 2021. "
        "The grid that ran was weaker than the one on which the rights were issued. "
        "The cause was the derating of <i>L</i> (432,000.00), before surpluses elsewhere. "
        "Under the carryover rule, earlier surplus covered 223,200.00, and 115,200.00 was withheld from "
        "holders pro rata. Later surplus made up all that was withheld. "
        "A surplus of 108,000.00 went to load at year end."
    )
    assert list(report.facts.values()) == ["5,940,000.00", "5,832,000.00", "100%", "0.00"]
    assert report.ran.out == f"{report.headline}.\nWrote {report.path}.\n"
    assert report.ran.err == ""


def test_rent_targets_and_balances(report):
    assert report.bars("Rent and targets") == {
        "Rent": [2_232_000, 1_476_000, 2_232_000],
        "Net targets": [2_008_800, 1_814_400, 2_008_800],
    }
    assert report.bars("Rent less targets") == {
        "Surplus": [223_200, None, 223_200],
        "Shortfall": [None, -338_400, None],
    }
    assert report.table("Each month's figures")[1::2] == [
        ["2021-02", "1476000.00", "1814400.00", "-338400.00", "2016000.00", "1900800.00", "115200.00"],
        ["Total", "5940000.00", "5832000.00", "108000.00", "6480000.00", "6364800.00", "115200.00"],
    ]
    assert report.bars("The congestion account") == {
        "Surplus held": [223_200, 0, 108_000],
        "Unpaid to holders": [0, -115_200, 0],
    }
    assert report.table("Each month's balances")[1] == [
        "2021-02",
        "0.00",
        "115200.00",
        "0.00",
        "94.29%",
        "100%",
    ]


def test_the_map_the_constraints_and_the_outages(report):
    assert report.buses["marker"]["color"] == [20, 50]
    assert "laid out by their connections" in report.text
    february = report.map["layout"]["updatemenus"][0]["buttons"][2]
    assert february["label"] == "February 2021"
    assert february["args"][0]["hovertext"][-1][0].endswith("Binding in 672 hours<br>Rent 1,476,000.00")
    assert report.ranking("Constraints by rent") == [("<i>L</i> forward", 5_940_000)]
    assert report.ranking("Outages by the shortfall caused") == [("<i>L</i> derated, 2021-02-01", 432_000)]
    assert report.table("Each outage's figures") == [
        ["2021-02", "<i>L</i>", "derating", "2021-02-01 00:00", "Wires", "360", "432000.00"]
    ]


def test_auction_prices_and_profits(report):
    assert "cost 2,700,000.00 and had targets of 3,240,000.00" in report.text
    points = report.figure("<h3>Each path, by")["data"][0]
    assert (points["x"], points["y"]) == ([25, -25], [30, -30])
    assert report.ranking("The largest profits") == [("Utility", 2_592_000), ("<b>P</b>", 648_000)]
    assert report.ranking("The largest losses") == [("Q %{x} $1$", 108_000)]
    rows = {row[0]: row[1:] for row in report.table("Each participant's figures")}
    assert rows["<b>P</b>"] == ["-3240000.00", "3888000.00", "0.00", "648000.00", "0.00", "648000.00"]
    assert rows["Utility"][-2:] == ["108000.00", "2700000.00"]
    assert "2 participants gained 3,240,000.00, and 1 participant lost 108,000.00." in report.text
    assert "<b>P" not in report.source


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "headline", "borne", "unpaid"),
    [
        ("uplift", "paid in full, with help from load", "load was charged 338,400.00 in uplift", "0.00"),
        ("prorate", "were paid 94.78% of", "338,400.00 was withheld from holders pro rata", "338,400.00"),
        ("owner", "with help from transmission owners", "owners were charged 432,000.00", "0.00"),
        # Four ninths of the 100 MW held along the line, and of the 10 against it.
        ("flowgate", "were paid 92.59% of", "and counterflow was relieved of 48,000.00", "480,000.00"),
    ],
)
def test_each_rule_says_who_bore_the_shortfall(market, rule, headline, borne, unpaid):
    run_steps(write(market, {"market.toml": f'{SETTINGS}[settlement]\nshortfall = "{rule}"'}))
    report = Report(market)
    assert headline in report.headline
    assert borne in report.lead
    assert "earlier surplus" not in report.lead
    assert report.facts["Not paid"] == unpaid


def test_a_year_that_has_partly_run(part_run):
    report = Report(part_run)
    assert (
        report.headline == "The rights were not fully funded so far: they were paid 97.29% of their targets"
    )
    assert report.lead.endswith("Of what was withheld, 115,200.00 is still owed.")
    assert "their payouts are still due" in report.text


def test_a_market_with_an_auction_and_no_month_yet(tmp_path):
    market = read_market(write(tmp_path, MARKET))
    steps, year = plan(market)[0]
    for step in steps:
        bring_up_to_date(step, market, year)
    report = Report(tmp_path)
    assert (report.headline, report.facts) == ("No month has been settled yet", {})
    assert len(report.buses["x"]) == 2


def test_no_rights_and_no_congestion_on_given_coordinates(tmp_path):
    buses = "bus,lat,lon\n007,31,-100\n</script>,30,-100"
    report = one_month(tmp_path, loads="load,bus,mw\nTown,</script>,50", buses=buses)
    assert report.headline == "No transmission rights were held"
    assert report.lead == "No constraint was binding in any hour, so there was no congestion rent."
    assert "The mean price was 20.00 per MWh at every bus." in report.text
    assert (report.buses["x"], report.buses["y"]) == ([0, 0], [0.5, -0.5])
    assert len(report.sections) == 6


def test_rights_that_never_fitted_are_written_off(tmp_path):
    report = one_month(tmp_path, holdings=MARKET["holdings"].replace("40", "125"))
    assert report.headline == "The rights were not fully funded: they were paid 80.00% of their targets"
    assert "no outage explains it. The cause was overselling (504,000.00)." in report.lead
    assert "504,000.00 was written off at year end" in report.lead


@pytest.mark.parametrize(("sold_mw", "gap"), [(100, 30 * 672), (90, -170 * 672)])
@pytest.mark.slow
def test_the_loss_account_counts_towards_energy_rights(tmp_path, sold_mw, gap):
    """The line takes in 101 MW and delivers 99, so the market collects 99 x 50 - 101 x 20 = 2,930 an hour.

    Its shadow price is 0.98 x 50 - 1.02 x 20 = 28.6, so 99 x 28.6 is rent and 98.6 is loss surplus.
    The rights are owed 98 x 50 - `sold_mw` x 20.
    """
    report = one_month(
        tmp_path,
        '[dispatch]\nnetwork = "dc-losses"\n',
        branches="branch,from_bus,to_bus,x,r,limit_mw\nL,007,</script>,1,0.02,100",
        holdings=f"id,participant,kind,source,sink,mw\na,A,energy,007,,{sold_mw}\nb,B,energy,,</script>,98",
    )
    assert "DC dispatch with losses" in report.text
    assert "The loss surplus, which has its own account, was 66,259.20" in report.lead
    to_load = report.table("The loss account")[0][-1]
    margin = report.table("Each month's figures")[0][3]
    assert Decimal(margin) + Decimal(to_load) == gap
    if sold_mw == 100:
        assert report.headline == "The rights were fully funded"
        assert "short" not in report.lead
    else:
        assert "fell short by 114,240.00 in February 2021. With losses," in report.lead
        assert "No outage or derating caused a shortfall." in report.text
        assert "earlier surplus" not in report.lead


def test_changed_and_broken_inputs_leave_the_published_results(market):
    report = Report(write(market, {"outages": "branch,start,end"}))
    assert "are out of date" in report.ran.err
    assert "are out of date" in report.text
    assert report.facts["Congestion rent"] == "5,940,000.00"
    report = Report(write(market, {"loads": "load,bus,mw\nTown,nowhere,1"}))
    assert "There is no map" in report.text
    assert report.facts["Congestion rent"] == "5,940,000.00"


def test_where_it_is_written(market, tmp_path):
    assert ftr("report", market, "--out", tmp_path / "new" / "year.html").status == 0
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["year.html"]
    refused = ftr("report", market, "--out", market / "loads.csv")
    assert (refused.status, (market / "loads.csv").read_text()) == (2, MARKET["loads"])
    assert ftr("report", market, "--out", market / "loads.csv" / "year.html").status == 2
    refused = ftr("report", write(tmp_path / "unrun", MARKET))
    assert (refused.status, "first: ftr run" in refused.err) == (2, True)


def test_a_released_store_with_revenue_rights_and_contracts(tmp_path):
    with tarfile.open(ROOT / "tests" / "released" / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    report = Report(market := tmp_path / "arr-contracts")
    rent, paid = query(
        market, "SELECT sum(rent), (SELECT sum(arr_paid) FROM auction_revenue) FROM funding"
    ).row(0)
    assert report.facts["Congestion rent"] == f"{rent:,.2f}"
    assert f"{paid:,.2f}" in report.lead
    assert report.ran.err == ""


@pytest.mark.slow
@needs_chromium
def test_it_draws_on_a_phone_without_a_network_or_an_error(report):
    with opened(report.path, width=390) as page:
        assert page.locator(".js-plotly-plot").count() == page.locator(".plot").count() == 11
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        ticks = set(page.locator(".ytick text").all_text_contents())
        assert {"<b>P</b>", "Q %{x} $1$", "<i>L</i> forward", "007 → </script>"} <= ticks
        assert page.locator("main b, main i, header i").count() == 0

        profits = page.locator("figure", has_text="The largest profits")
        profits.locator(".bars .point").nth(1).hover(force=True)
        assert profits.locator(".hovertext").text_content() == "<b>P</b>648,000.00"

        page.locator(".updatemenu-header").click()
        page.locator(".updatemenu-dropdown-button", has_text="February 2021").click()
        shown = "document.querySelector('.to-scale').data.at(-1).hovertext[0]"
        assert page.evaluate(shown).endswith("Rent 1,476,000.00")


def test_rent_that_no_constraint_raised_is_accounted_for(tmp_path):
    """A link brings 30 MW to another island, whose line of that size parts prices of 20 and 50."""
    report = one_month(
        tmp_path,
        branches="branch,from_bus,to_bus,x,limit_mw\nL,shore,</script>,1,30",
        links="link,from_bus,to_bus,limit_mw\nDC,007,shore,40",
    )
    assert "604,800.00 of the rent came from price gaps between islands." in report.text
    assert "Dashed lines are DC links." in report.text


def test_a_phase_shifter_is_not_called_a_link(tmp_path):
    branches = "branch,from_bus,to_bus,x,limit_mw,min_shift_deg,max_shift_deg\nL,007,</script>,1,100,-5,5"
    assert "DC links" not in one_month(tmp_path, branches=branches).text
