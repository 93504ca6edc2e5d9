"""Wraps each step of the market year as a Dagster asset with its checks."""

from collections.abc import Callable, Iterator
from typing import Any

import dagster as dg

from ftr_assets.assets.partitions import partitions_of
from ftr_assets.errors import CheckError, MarketError
from ftr_assets.inputs.market import Market
from ftr_assets.rights.months import add_months
from ftr_assets.steps.order import GROUPS, STEPS
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.steps.step import Step, fingerprint
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES


def market_assets(market: Market, current: Callable[[], Market]) -> list[dg.AssetsDefinition]:
    """`market` sets the partitions. `current` gives the inputs as they are when a run starts."""
    months, years = partitions_of(market.timeline, market.case.calendar.timezone)
    names = list(STEPS)
    return [
        _asset(step, names[index - 1 : index], years if step.yearly else months, market, current)
        for index, step in enumerate(STEPS.values())
    ]


def _asset(
    step: Step,
    after: list[str],
    partitions: dg.PartitionsDefinition,
    market: Market,
    current: Callable[[], Market],
) -> dg.AssetsDefinition:
    deps: list[Any] = [*after]
    second_month = add_months(market.timeline.first_month, 1)
    if not step.yearly and any(need.step == step.name for need in step.needs(market, second_month)):
        deps.append(
            dg.AssetDep(
                step.name, partition_mapping=dg.TimeWindowPartitionMapping(start_offset=-1, end_offset=-1)
            )
        )
    columns = [
        dg.TableColumn(field.name, field.type, field.meaning) for field in TABLES[step.tables[0]].fields
    ]

    @dg.asset(
        name=step.name,
        description=f"{step.description} Tables: {', '.join(step.tables)}.",
        group_name=next(name for name, steps in GROUPS.items() if step in steps),
        deps=deps,
        partitions_def=partitions,
        metadata={"dagster/column_schema": dg.TableSchema(columns)},
        check_specs=[
            dg.AssetCheckSpec(
                check.name,
                asset=step.name,
                description=check.description,
                blocking=check.blocking,
                partitions_def=partitions,
            )
            for check in step.checks
        ],
    )
    def run_step(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult | dg.AssetCheckResult]:
        try:
            attempt = bring_up_to_date(step, current(), context.partition_key, views=False)
            results = [
                dg.AssetCheckResult(
                    check_name=check.name,
                    passed=not attempt.checks.get(check.name),
                    description=attempt.checks.get(check.name),
                    severity=dg.AssetCheckSeverity.ERROR if check.blocking else dg.AssetCheckSeverity.WARN,
                )
                for check in step.checks
            ]
            if attempt.revision is None:
                yield from results
                failed = [
                    f"{check.name}: {attempt.checks[check.name]}"
                    for check in step.checks
                    if check.blocking and attempt.checks[check.name]
                ]
                raise CheckError(
                    f"{step.name} {context.partition_key} failed, and published nothing. " + " ".join(failed)
                )
            if "ftr/views" not in context.run.tags:
                Store(market.folder).mend_catalog()
        except MarketError as error:
            raise dg.Failure(str(error), allow_retries=False) from error
        yield dg.MaterializeResult(
            metadata=attempt.summary
            | {"revision": attempt.revision.number, "recomputed": attempt.recomputed},
            data_version=dg.DataVersion(fingerprint([attempt.revision.digests])[:16]),
            check_results=results,
        )

    return run_step
