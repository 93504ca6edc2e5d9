"""Runs steps as Dagster runs in this process, so that the UI shows them like any other."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import dagster as dg
from sqlalchemy.exc import DatabaseError

from ftr_assets.assets.chain import Inputs
from ftr_assets.errors import CheckError, MarketError
from ftr_assets.inputs.market import Market
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.step import Step
from pipelines.instance import LOCATION, dagster_home
from pipelines.jobs import job_for, step_definitions
from pipelines.liveness import alive, fail_dead_runs

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
_TAGS = {".dagster/repository": f"__repository__@{LOCATION}"}  # by which a job's page finds its runs


@contextmanager
def launcher(
    market: Market, reclear: bool, through: str | None, instance: dg.DagsterInstance | None
) -> Iterator[Callable[[list[Step], str], None]]:
    """Yields a function that runs steps for a partition, up to the month `through`."""
    inputs = Inputs(market, reclear, views=False)
    definitions = step_definitions(market.case.settings, market, inputs, through)

    def launch(steps: list[Step], partition: str) -> None:
        # Dagster keeps assets in order only along an unbroken chain, so the current ones between come too.
        order, run_id = list(STEPS), str(uuid.uuid4())
        names = order[order.index(steps[0].name) : order.index(steps[-1].name) + 1]
        try:
            with alive(market.folder, run_id):
                result = definitions.resolve_job_def(job_for(steps)).execute_in_process(
                    partition_key=partition,
                    asset_selection=[dg.AssetKey(name) for name in names],
                    instance=instance,
                    run_config=_QUIET,
                    tags=_TAGS,
                    run_id=run_id,
                )
        except (dg.Failure, dg.DagsterExecutionStepExecutionError) as failure:
            if isinstance(failure.__cause__, MarketError | OSError):
                raise failure.__cause__ from None
            raise
        if not result.success:
            raise CheckError(f"the Dagster run of {partition} failed; `ftr ui` shows its log")

    try:
        with ExitStack() as stack:
            if instance is None:
                home = dagster_home(market.folder)
                instance = stack.enter_context(dg.DagsterInstance.from_config(str(home)))
            fail_dead_runs(instance, market.folder)
            yield launch
    except DatabaseError as error:
        raise OSError(
            f"Dagster's history in {market.folder / 'store' / 'dagster'} cannot be written: {error.orig}"
        ) from error
    except dg.DagsterExecutionInterruptedError:
        raise KeyboardInterrupt from None
