"""Why a request was cut: the binding constraints that it would load.

They are ranked by use, and not by shadow price x use. Once earlier awards are frozen, two nearly opposite
constraints can have shadow prices in the millions that cancel, and would be blamed for everything.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, chunks
from ftr_assets.clearing.allocation_model import AllocationModel, Constraints, in_window
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.grid.states import GridState
from ftr_assets.rights.periods import Period
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import DECIMALS, ZERO_FACTOR

CUTS = pl.Schema(
    dict.fromkeys(["id", *CONSTRAINT_KEY, "outages", "first_month", "last_month"], pl.String())
    | dict.fromkeys(["limit_mw", "use"], pl.Float64())
)
# On a meshed grid every path loads half of all constraints a little. A use under this part of the
# request's largest is left out.
_LEAST_PART = 0.1


def cuts_of(
    model: AllocationModel, nominations: pl.DataFrame, causes: Sequence[tuple[Bools, Constraints]]
) -> pl.DataFrame:
    """`causes` pairs requests that were cut with the constraints that were binding for them."""
    found, network = [CUTS.to_frame()], model.windows[0].state.network
    for cut, binding in causes:
        if not cut.any():
            continue
        uses, ids = Uses.of(nominations.filter(cut), network), nominations["id"].filter(cut)
        for index, window in enumerate(model.windows):
            state, numbers = window.state, in_window(binding, index)
            for part in chunks(len(numbers), max(len(ids), len(network.nodes))):
                factors = state.factors(numbers[part])[0] @ network.node_weights.T
                use = uses.on(numbers[part], factors) * window.covers[cut]
                named = state.topology.describe(numbers[part]).with_columns(
                    limit_mw=state.limit_mw(numbers[part])
                )
                found.append(heavy_uses(named, use, ids, state, window.periods))
    return main_causes(found)


def heavy_uses(
    constraints: pl.DataFrame, use: Floats, ids: pl.Series, state: GridState, periods: Sequence[Period]
) -> pl.DataFrame:
    """The larger entries of constraints x requests in one window."""
    row, request = np.nonzero(use > np.maximum(ZERO_FACTOR, _LEAST_PART / 2 * use.max(axis=0, initial=0)))
    named = constraints[row].with_columns(
        id=ids.gather(request),
        outages=pl.lit(state.name, pl.String),
        first_month=pl.lit(periods[0].month, pl.String),
        last_month=pl.lit(periods[-1].month, pl.String),
        use=use[row, request],
    )
    return named.select(CUTS.names())


def main_causes(found: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return (
        pl.concat(found)
        .group_by("id", *CONSTRAINT_KEY, "outages")
        .agg(
            pl.col("first_month").min(),
            pl.col("last_month").max(),
            pl.col("limit_mw", "use").first().round(DECIMALS),
        )
        .filter(pl.col("use") >= _LEAST_PART * pl.col("use").max().over("id"))
        .sort("id", -pl.col("use"), *CONSTRAINT_KEY, "outages")
    )
