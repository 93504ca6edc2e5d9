"""The real web server and daemon, started as a user starts them."""

import os
import re
import shutil
from pathlib import Path

import dagster as dg
import pytest

from ftr_assets.inputs.market import read_market
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.store.store import Store
from tests.operations.markets import BIDS, UNCONGESTED, bare, configure, edit, loads, revisions
from tests.operations.servers import free_port, graphql, needs_posix, running, until
from tests.support.build import ftr, query, write

pytestmark = [pytest.mark.slow, needs_posix]

_ROOT = Path(__file__).parents[2]
_GRAPH = "{ assetNodes { assetKey { path } partitionKeys hasAssetChecks } }"
_STATUS = "query($id: ID!) { runOrError(runId: $id) { ... on Run { status } } }"
_RUNS = '{ runsOrError(filter: {pipelineName: "auction_month"}) { ... on Runs { results { id } } } }'
_LAUNCH = """
    mutation($job: String!, $partition: String!) {
        launchRun(executionParams: {
            selector: {repositoryLocationName: "ftr-market", repositoryName: "__repository__", jobName: $job}
            executionMetadata: {tags: [{key: "dagster/partition", value: $partition}]}
        }) { ... on LaunchRunSuccess { run { id } } }
    }
"""


def assets(port):
    nodes = until(lambda: (graphql(port, _GRAPH) or {}).get("assetNodes"))
    return {node["assetKey"]["path"][0]: node for node in nodes}


def outcome(port, run_id):
    def ended():
        status = graphql(port, _STATUS, id=run_id)["runOrError"]["status"]
        return status in ("SUCCESS", "FAILURE") and status

    return until(ended, pause=2)


def test_the_daemon_settles_again_the_months_that_a_dropped_file_affects(settled):
    configure(settled, settings="[schedule]\nquiet_seconds = 2\n")
    before = revisions(settled)
    with running("pipelines", "daemon", settled):
        until((settled / "store" / "dagster" / "workspace.yaml").exists)
        with dg.DagsterInstance.from_config(str(settled / "store" / "dagster")) as instance:

            def updates():
                return [
                    run
                    for run in instance.get_runs(dg.RunsFilter(job_name="update_market"))
                    if run.is_finished
                ]

            until(lambda: any("true" in (each.instigator_data.cursor or "") for each in sensors(instance)))
            write(settled, {"profiles": loads({"2020-02": UNCONGESTED})})
            assert until(updates)[0].is_success
            after = revisions(settled)

            edit(settled / "offers.csv", "1000,45", "1000,much")
            failed = until(lambda: updates()[:-1])[0]
            (failure,) = instance.all_logs(failed.run_id, dg.DagsterEventType.STEP_FAILURE)

    changed = {part for part in after if after[part] != before[part]}
    assert {"day_ahead_dispatch/2020-02", "settlement/2020-02", "settlement/2020-03"} <= changed
    assert not [
        part for part in changed if part.endswith("2020-01") or STEPS[part.split("/")[0]].awards_rights
    ]
    assert "day_ahead_dispatch/2020-03" not in changed
    assert query(settled, "SELECT rent FROM funding WHERE month = '2020-02'").item() == 0
    assert (
        "offers.csv, row 3: price 'much' is not a number"
        in failure.dagster_event.step_failure_data.error.message
    )
    assert revisions(settled) == after


def sensors(instance):
    states = instance.all_instigator_state()
    return [each for each in states if each.instigator_name == "market_files" and each.instigator_data]


def test_dagster_dev_serves_a_fresh_clone(tmp_path):
    for name in ("workspace.yaml", "dagster.yaml"):
        shutil.copy(_ROOT / name, tmp_path)
    port, unset = free_port(), ("DAGSTER_HOME", "FTR_MARKET")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = ("dagster", "dev", "-w", "workspace.yaml", "--host", "127.0.0.1", "--port", port)
    with running(*command, cwd=tmp_path, env=environment):
        graph = assets(port)
        assert graph.keys() == STEPS.keys()
        assert (len(graph["settlement"]["partitionKeys"]), graph["settlement"]["hasAssetChecks"]) == (
            12,
            True,
        )
        run = graphql(port, _LAUNCH, job="open_year", partition="2020")["launchRun"]["run"]
        assert outcome(port, run["id"]) == "SUCCESS"
    assert Store(tmp_path / "demo").read_all("awards").height


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_a_monthly_auction_is_launched_in_the_browser(tmp_path):
    from playwright.sync_api import expect, sync_playwright

    # So far ahead that no date has come, and nothing runs but what is asked for.
    folder = bare(tmp_path / "market", "2090-06", 2)
    write(folder, {"bids/2090-07": BIDS + "B,Hill Power,1,3,900,60\n"})
    assert ftr("run", folder, "--through", "2090-06").status == 0
    bring_up_to_date(STEPS["monthly_allocation"], read_market(folder), "2090-07")
    port = free_port()
    with running("pipelines", "ui", folder, "--port", port), sync_playwright() as playwright:
        graph, site = assets(port), f"http://127.0.0.1:{port}"
        assert graph["settlement"]["partitionKeys"] == ["2090-06", "2090-07"]
        assert graph["annual_auction"]["partitionKeys"] == ["2090"]
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=[
                "--disable-gpu",
                "--disable-quic",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            ],
        )
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)
        # The first visit opens a dialog that invites to Dagster's community.
        page.add_init_script("localStorage.setItem('communityNux', '1')")
        try:
            page.goto(f"{site}/locations/ftr-market/jobs/auction_month")
            expect(page.get_by_text("reconfiguration_auction").first).to_be_visible()
            page.get_by_role("button", name=re.compile("Materialize all")).click()
            page.get_by_text("Latest", exact=True).click()
            page.get_by_role("button", name=re.compile("Launch 1 run")).click()
            run_id = until(lambda: graphql(port, _RUNS)["runsOrError"]["results"])[0]["id"]
            page.goto(f"{site}/runs/{run_id}")
            expect(page.get_by_text("Succeeded (2)")).to_be_visible(timeout=180_000)  # as the log comes in
            page.screenshot(path=tmp_path / "run.png")
            page.goto(f"{site}/assets/reconfiguration_auction?view=checks")
            for check in STEPS["reconfiguration_auction"].checks:
                expect(page.get_by_text(check.name).first).to_be_visible()
            expect(page.get_by_text(re.compile("Passed|Succeeded")).first).to_be_visible()
            page.screenshot(path=tmp_path / "checks.png")
            page.goto(f"{site}/locations/ftr-market/jobs/run_month/runs")  # what `ftr run` did
            expect(page.get_by_text("2090-06").first).to_be_visible()
            page.goto(f"{site}/assets/settlement")
            page.get_by_text("Plots", exact=True).first.click()
            expect(page.locator("canvas").first).to_be_visible()
            expect(page.get_by_text("funding_ratio").first).to_be_visible()
            page.screenshot(path=tmp_path / "plots.png")
            page.goto(f"{site}/asset-groups")
            expect(page.get_by_text("operations").first).to_be_visible()
        finally:
            page.screenshot(path=tmp_path / "last.png")
            browser.close()
    # A third of the path's flow is on 1-2, which takes 100 MW.
    assert query(folder, "SELECT mw FROM awards").item() == pytest.approx(300)
    assert not any(Store(folder).current("reconfiguration_auction", "2090-07").checks.values())
