"""Why a request was cut: the full constraints that it would load, ranked by shadow price x use."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Ints, chunks
from ftr_assets.clearing.allocation_model import AllocationModel, Duals
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import DECIMALS, ZERO_FACTOR

CUTS = pl.Schema(
    dict.fromkeys(["id", *CONSTRAINT_KEY, "outages", "first_month", "last_month"], pl.String())
    | dict.fromkeys(["limit_mw", "use", "share"], pl.Float64())
)
# On a meshed grid every path loads half of all constraints a little. Lesser causes are left out.
_LEAST_SHARE = 0.01


def cuts_of(
    model: AllocationModel, nominations: pl.DataFrame, causes: Sequence[tuple[Bools, Duals]]
) -> pl.DataFrame:
    """`causes` pairs requests that were cut with the duals that decided them."""
    found = [CUTS.to_frame()]
    for cut, duals in causes:
        rows, numbers = np.flatnonzero(cut), np.array(list(duals), dtype=np.int64).reshape(-1, 2)
        if not len(rows) or not duals:
            continue
        price, named = np.array(list(duals.values())), _named(model, numbers)
        uses = Uses.of(nominations[rows], model.windows[0].state.network)
        total, most = np.zeros(len(rows)), np.zeros(len(rows))
        for part, use in _uses(model, uses, rows, numbers):
            blame = price[part, None] * use
            total, most = total + blame.sum(axis=0), np.maximum(most, blame.max(axis=0))
        for part, use in _uses(model, uses, rows, numbers):
            blame = price[part, None] * use
            which, request = np.nonzero((blame > 0) & (blame >= np.minimum(_LEAST_SHARE * total, most / 2)))
            found.append(
                named[part[which]]
                .with_columns(
                    id=nominations["id"].gather(rows[request]),
                    use=use[which, request],
                    share=blame[which, request] / total[request],
                )
                .select(CUTS.names())
            )
    return (
        pl.concat(found)
        .group_by("id", *CONSTRAINT_KEY, "outages")
        .agg(
            pl.col("first_month").min(),
            pl.col("last_month").max(),
            pl.col("limit_mw", "use").first().round(DECIMALS),
            pl.col("share").sum().round(6),
        )
        .sort("id", -pl.col("share"), *CONSTRAINT_KEY, "outages")
    )


def _uses(model: AllocationModel, uses: Uses, rows: Ints, numbers: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Some positions in `numbers`, and the load that a MW of each request in `rows` adds to each."""
    for index, window in enumerate(model.windows):
        state, here = window.state, np.flatnonzero(numbers[:, 0] == index)
        for part in chunks(len(here), max(len(rows), len(state.network.nodes))):
            constraints = numbers[here[part], 1]
            use = uses.on(constraints, state.factors(constraints)[0] @ state.network.node_weights.T)
            yield here[part], use * (use > ZERO_FACTOR) * window.covers[rows]


def _named(model: AllocationModel, numbers: Ints) -> pl.DataFrame:
    frames = []
    for index, window in enumerate(model.windows):
        state, here = window.state, np.flatnonzero(numbers[:, 0] == index)
        frames.append(
            state.topology.describe(numbers[here, 1]).with_columns(
                position=here,
                outages=pl.lit(state.name, pl.String),
                first_month=pl.lit(window.periods[0].month, pl.String),
                last_month=pl.lit(window.periods[-1].month, pl.String),
                limit_mw=state.limit_mw(numbers[here, 1]),
            )
        )
    return pl.concat(frames).sort("position")
