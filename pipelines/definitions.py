"""The Dagster definitions of one market folder: its assets, jobs, schedules and sensor."""

from collections.abc import Iterator
from pathlib import Path
from typing import cast

import dagster as dg

from ftr_assets.assets.chain import Inputs, explained
from ftr_assets.errors import InputError
from ftr_assets.inputs.market import read_market
from ftr_assets.inputs.watch import read_at_rest, settings_of
from ftr_assets.steps.cluster import using_cluster
from ftr_assets.store.store import Store
from pipelines.automation import RUN_CONFIG, file_sensor, schedules, update_job
from pipelines.jobs import step_definitions
from pipelines.liveness import alive


def build_definitions(folder: Path, cluster: str | None = None) -> dg.Definitions:
    """Bad inputs fail the runs that read them, so that the UI is there to show why."""
    settings = settings_of(folder)
    try:
        market = read_market(folder)
    except InputError:
        if settings.first_month is None:
            raise
        market = None

    @dg.resource(
        config_schema=RUN_CONFIG,
        description="The market folder, as it is when the run gets its turn.",
    )
    def market_folder(context: dg.InitResourceContext) -> Iterator[Inputs]:
        with (
            alive(folder, cast(dg.DagsterRun, context.run).run_id),
            explained(),
            Store(folder).taking_turn(),
            using_cluster(cluster),
        ):
            current = read_at_rest(folder, settings_of(folder).schedule.quiet_seconds)
            yield Inputs(current, context.resource_config["reclear"])

    update = update_job(folder, cluster)
    return dg.Definitions.merge(
        step_definitions(settings, market, market_folder),
        dg.Definitions(
            jobs=[update],
            schedules=schedules(folder, settings, update),
            sensors=[file_sensor(folder, settings, update)],
        ),
    )
