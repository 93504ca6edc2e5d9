"""One dispatch."""

from collections.abc import Callable
from dataclasses import replace

import polars as pl

from ftr_assets.calculations.common import NOTES, Tables, conformed, hours_of, note_omissions
from ftr_assets.clearing.day_ahead import dispatch_hours
from ftr_assets.clearing.progress import time_limit
from ftr_assets.inputs.allocation import contracts_of
from ftr_assets.inputs.case import CaseLike, TableLike, read_case
from ftr_assets.inputs.contracts import check_schedules
from ftr_assets.inputs.problems import Problems, listed


def dispatch(
    case: CaseLike,
    *,
    contingencies: TableLike | None = None,
    network: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tables:
    """Dispatches every hour of `case`: `prices`, `dispatch`, `binding_constraints`, `hours` and more.

    `case` is a folder, a grid file, or frames by table name. `contingencies` is "n-1", "none" or a table.
    `network` is "dc", "dc-losses" or "ac"; without it the case's `market.toml` decides.
    `progress` is called with the hours just finished and the hours in all.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies, network)
    inputs.require(problems, "offers", "loads")
    hours = hours_of(inputs)
    inputs.operations.check_hours(hours, inputs.calendar.timezone, problems)
    contracts = contracts_of(case, inputs, problems)
    check_schedules(contracts, inputs, hours, problems)
    problems.stop_if_any()
    note_omissions(inputs)
    day_ahead = replace(inputs.day_ahead(hours), contracts=contracts)
    with time_limit(inputs.settings.solver.time_limit_seconds):
        tables = dispatch_hours(day_ahead, lambda done: progress(done, len(hours)) if progress else None)
    if "voltages" in tables:
        _note_reactive_shortage(tables["voltages"], day_ahead.overload_price)
    return conformed(tables)


def _note_reactive_shortage(voltages: pl.DataFrame, penalty: float) -> None:
    """The LMPs need not show why load was dropped, since a MW is priced without its MVAr."""
    dear = voltages.filter(pl.col("reactive_price").abs() > penalty)
    if buses := dear["bus"].unique().sort().to_list():
        NOTES.info(
            f"A MVAr is worth more than overload_price at these buses: {listed(buses)}. That can drop load "
            "or distort prices, so check the reactive ranges and voltage limits."
        )
