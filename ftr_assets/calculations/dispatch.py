"""One dispatch."""

from collections.abc import Callable

from ftr_assets.calculations.common import Tables, conformed, hours_of
from ftr_assets.clearing.day_ahead import dispatch_hours
from ftr_assets.inputs.case import CaseLike, TableLike, read_case
from ftr_assets.inputs.problems import Problems


def dispatch(
    case: CaseLike,
    *,
    contingencies: TableLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tables:
    """Dispatches every hour of `case`: `prices`, `dispatch`, `binding_constraints`, `hours` and more.

    `case` is a folder, a grid file, or frames by table name. `contingencies` is "n-1", "none" or a table.
    `progress` is called with the hours just finished and the hours in all.
    """
    problems = Problems()
    inputs = read_case(case, problems, contingencies)
    inputs.require(problems, "offers", "loads")
    hours = hours_of(inputs)
    inputs.operations.check_hours(hours, inputs.calendar.timezone, problems)
    problems.stop_if_any()
    return conformed(
        dispatch_hours(inputs.day_ahead(hours), lambda done: progress(done, len(hours)) if progress else None)
    )
