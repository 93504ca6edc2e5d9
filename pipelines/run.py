"""Brings a market up to date through Dagster, in order, doing only what is missing or stale."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from ftr_assets.errors import CheckError, MarketError
from ftr_assets.inputs.market import Market
from ftr_assets.steps.plan import Stage
from ftr_assets.steps.runner import Freshness
from ftr_assets.steps.step import Step
from ftr_assets.store.store import Store
from pipelines.instance import dagster_home

Launch = Callable[[list[Step], str], None]


def run_stages(
    market: Market, stages: list[Stage], starting: Callable[[str], None] = lambda partition: None
) -> list[tuple[Step, str]]:
    """Returns the steps and partitions that were recomputed."""
    before = Store(market.folder)
    with ExitStack() as stack:
        stack.callback(lambda: Store(market.folder).mend_catalog())
        launch, freshness = None, Freshness(market, before)
        for steps, partition in stages:
            starting(partition)
            if stale := [step for step in steps if not freshness.is_current(step, partition)]:
                launch = launch or stack.enter_context(_dagster(market))
                launch(stale, partition)
                freshness = Freshness(market, Store(market.folder))
    after = Store(market.folder)
    planned = dict.fromkeys((step, partition) for steps, partition in stages for step in steps)
    return [
        (step, key)
        for step, key in planned
        if after.current(step.name, key) != before.current(step.name, key)
    ]


@contextmanager
def _dagster(market: Market) -> Iterator[Launch]:
    # Imported here, so that a run with nothing to do does not wait for it.
    import dagster as dg

    from pipelines.definitions import JOBS, build_definitions

    definitions = build_definitions(market, lambda: market)
    with dg.DagsterInstance.from_config(str(dagster_home(market.folder))) as instance:

        def launch(steps: list[Step], partition: str) -> None:
            job = definitions.resolve_job_def(
                next(name for name, (members, _) in JOBS.items() if steps[0] in members)
            )
            try:
                result = job.execute_in_process(
                    partition_key=partition,
                    asset_selection=[dg.AssetKey(step.name) for step in steps],
                    instance=instance,
                    tags={"ftr/views": "later"},
                    run_config={"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}},
                )
            except (dg.Failure, dg.DagsterExecutionStepExecutionError) as failure:
                if isinstance(failure.__cause__, MarketError | OSError):
                    raise failure.__cause__ from None
                raise
            if not result.success:
                raise CheckError(f"the Dagster run of {partition} failed; `ftr ui` shows its log")

        yield launch
