"""What limits a bidder besides the grid: its credit, and the MW that it has to sell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats
from ftr_assets.rights.book import holdings
from ftr_assets.rights.periods import Period, in_month
from ftr_assets.tolerances import FEASIBLE_MW


@dataclass(frozen=True)
class SideLimits:
    """`matrix @ awards <= cap`, with the largest entry of each row 1."""

    matrix: sp.csr_array
    cap: Floats
    names: pl.Series

    def binding(self, mw: Floats) -> pl.Series:
        """For each bid, the name of a limit that it counts toward and that is reached; else null."""
        reached = np.flatnonzero(self.matrix @ mw >= self.cap - FEASIBLE_MW)
        entries = self.matrix[reached].tocoo()
        names = pl.repeat(None, len(mw), dtype=pl.String, eager=True)
        return names.scatter(entries.col, self.names.gather(reached[entries.row]))


def side_limits(
    bids: pl.DataFrame,
    hours: Floats,
    book: pl.DataFrame,
    periods: Sequence[Period],
    credit_limits: dict[str, float],
) -> SideLimits:
    """A credit limit caps the sum of |bid price| x MW x hours. A holding caps its sales in each month."""
    bids = bids.with_columns(bid=pl.row_index(), exposure=pl.col("price").abs() * pl.Series(hours))
    credit = pl.DataFrame(
        list(credit_limits.items()), {"participant": pl.String, "cap": pl.Float64}, orient="row"
    )
    entries = [
        bids.filter(pl.col("exposure") > 0)
        .join(credit, on="participant")
        .select(
            "bid", "cap", name=pl.lit("credit_limit"), key="participant", month=pl.lit(""), weight="exposure"
        )
    ]
    sales = bids.filter(pl.col("side") == "sell")
    on_sale = book.filter(pl.col("right_id").is_in(sales["sells"].implode()))
    for month in dict.fromkeys(period.month for period in periods if sales.height):
        held = holdings(on_sale, month).select(sells="right_id", cap=pl.col("mw").clip(0))
        entries.append(
            (sales if month is None else sales.filter(in_month(month)))
            .join(held, on="sells", how="left")
            .select(
                "bid",
                pl.col("cap").fill_null(0),
                name=pl.lit("holding"),
                key="sells",
                month=pl.lit(month or ""),
                weight=1.0,
            )
        )
    # Months in which the same bids meet the same holding need one row between them.
    rows = (
        pl.concat(entries)
        .filter(pl.col("cap").is_finite())
        .sort("name", "key", "month", "bid")
        .group_by("name", "key", "month", maintain_order=True)
        .agg("bid", pl.col("weight") / pl.col("weight").max(), pl.col("cap").first() / pl.col("weight").max())
        .unique(["name", "bid", "cap"], keep="first", maintain_order=True)
    )
    cells = rows.with_row_index("row").explode("bid", "weight")
    matrix = sp.csr_array(
        (cells["weight"].to_numpy(), (cells["row"].to_numpy(), cells["bid"].to_numpy())),
        shape=(rows.height, bids.height),
    )
    return SideLimits(matrix, rows["cap"].to_numpy(), rows["name"])
