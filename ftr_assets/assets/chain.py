"""Wraps each step of the market year as a Dagster asset with its checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dagster as dg

from ftr_assets.errors import CheckError, InputError, MarketError
from ftr_assets.inputs.market import Market
from ftr_assets.rights.months import add_months
from ftr_assets.steps.fingerprint import fingerprint
from ftr_assets.steps.order import GROUPS, STEPS
from ftr_assets.steps.runner import bring_up_to_date
from ftr_assets.steps.step import Check, Step
from ftr_assets.store.tables import TABLES

MARKET = "market"  # the resource that gives a run its `Inputs`
_UNCHANGED = Check(
    "awards_follow_inputs",
    "No input has changed since the event closed so that its awards would differ (see held_changes).",
    blocking=False,
)


@dataclass(frozen=True)
class Inputs:
    market: Market
    reclear: bool = False
    views: bool = True  # else whoever started the run brings the views up to date


def market_assets(
    months: dg.PartitionsDefinition, years: dg.PartitionsDefinition, market: Market | None
) -> list[dg.AssetsDefinition]:
    """A chain in market order. `market` only shows which steps build on their previous month."""
    names = list(STEPS)
    return [
        _asset(step, names[index - 1 : index] + _own_past(step, market), years if step.yearly else months)
        for index, step in enumerate(STEPS.values())
    ]


@contextmanager
def explained() -> Iterator[None]:
    """Shows a `MarketError` as the run's failure, and the problems of bad inputs as a table."""
    try:
        yield
    except InputError as error:
        rows = [dg.TableRecord(vars(problem)) for problem in error.problems[:200]]
        columns = [dg.TableColumn("file"), dg.TableColumn("row", "int"), dg.TableColumn("cause")]
        table = dg.MetadataValue.table(rows, dg.TableSchema(columns))
        raise dg.Failure(str(error), {"problems": table}, allow_retries=False) from error
    except MarketError as error:
        raise dg.Failure(str(error), allow_retries=False) from error


def _own_past(step: Step, market: Market | None) -> list[Any]:
    if (
        market is None
        or step.yearly
        or (second := add_months(market.timeline.first_month, 1)) not in market.timeline
    ):
        return []
    if all(need.step != step.name for need in step.needs(market, second)):
        return []
    previous = dg.TimeWindowPartitionMapping(start_offset=-1, end_offset=-1)
    return [dg.AssetDep(step.name, partition_mapping=previous)]


def _description(step: Step) -> str:
    tables = "\n".join(f"- `{name}`: {TABLES[name].meaning}" for name in step.tables)
    return f"{step.description}\n\nTables:\n\n{tables}"


def _schema(table: str) -> dg.TableSchema:
    return dg.TableSchema(
        [dg.TableColumn(each.name, each.type, each.meaning) for each in TABLES[table].fields]
    )


def _asset(step: Step, deps: list[Any], partitions: dg.PartitionsDefinition) -> dg.AssetsDefinition:
    checks = (*step.checks, _UNCHANGED) if step.awards_rights else step.checks

    @dg.asset(
        name=step.name,
        description=_description(step),
        group_name=next(name for name, steps in GROUPS.items() if step in steps),
        deps=deps,
        partitions_def=partitions,
        required_resource_keys={MARKET},
        metadata={"dagster/column_schema": _schema(step.tables[0]), "dagster/table_name": step.tables[0]}
        | {table: _schema(table) for table in step.tables[1:]},
        check_specs=[
            dg.AssetCheckSpec(
                check.name,
                asset=step.name,
                description=check.description,
                blocking=check.blocking,
                partitions_def=partitions,
            )
            for check in checks
        ],
    )
    def run_step(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult | dg.AssetCheckResult]:
        inputs, partition = getattr(context.resources, MARKET), context.partition_key
        with explained():
            attempt = bring_up_to_date(step, inputs.market, partition, inputs.views, inputs.reclear)
            found = attempt.checks | {_UNCHANGED.name: attempt.held}
            results = [
                dg.AssetCheckResult(
                    check_name=check.name,
                    passed=not found.get(check.name),
                    description=found.get(check.name),
                    severity=dg.AssetCheckSeverity.ERROR if check.blocking else dg.AssetCheckSeverity.WARN,
                )
                for check in checks
            ]
            if attempt.revision is None:
                yield from results
                failed = [
                    f"{each.name}: {found[each.name]}"
                    for each in checks
                    if each.blocking and found[each.name]
                ]
                raise CheckError(
                    f"{step.name} {partition} failed, and published nothing. " + " ".join(failed)
                )
        # The UI plots each number over the partitions, so what is not worth a plot is text.
        state = "computed" if attempt.recomputed else "closed" if attempt.held else "unchanged"
        yield dg.MaterializeResult(
            metadata=attempt.summary | {"revision": f"{attempt.revision.number} ({state})"},
            data_version=dg.DataVersion(fingerprint([attempt.revision.digests])[:16]),
            check_results=results,
        )

    return run_step
