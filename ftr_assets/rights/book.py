"""The book of rights: a list of changes in position, from which any month's holdings follow.

An award adds a row. A sale, a trade or a cash-out adds a row of negative MW under the same `right_id`,
for the months concerned. Nothing is ever edited.
"""

from collections.abc import Iterable, Sequence

import polars as pl

from ftr_assets.rights.kinds import kind_is
from ftr_assets.rights.periods import in_month
from ftr_assets.tolerances import DECIMALS, TIGHT_MW

LEG = pl.Struct(
    {
        "source": pl.String,
        "sink": pl.String,
        "element": pl.String,
        "direction": pl.String,
        "contingency": pl.String,
        "weight": pl.Float64,
    }
)
BOOK = pl.Schema(
    {
        "right_id": pl.String(),
        "participant": pl.String(),
        "kind": pl.String(),
        "tou": pl.String(),
        "first_month": pl.String(),
        "last_month": pl.String(),
        "mw": pl.Float64(),
        "legs": pl.List(LEG),
    }
)


def book_of(changes: Iterable[pl.DataFrame] = ()) -> pl.DataFrame:
    """One book from several lists of changes."""
    return pl.concat([BOOK.to_frame(), *(frame.select(BOOK.names()) for frame in changes)])


def held_in(rows: pl.DataFrame, months: Sequence[str]) -> pl.DataFrame:
    """The rows whose term reaches into `months`, cut to them so that a change elsewhere in time is moot."""
    outside = (pl.col("first_month") > months[-1]) | (pl.col("last_month") < months[0])
    return rows.filter(~outside.fill_null(False)).with_columns(
        first_month=pl.max_horizontal("first_month", pl.lit(months[0])),
        last_month=pl.min_horizontal("last_month", pl.lit(months[-1])),
    )


def holdings(book: pl.DataFrame, month: str | None) -> pl.DataFrame:
    """The net positions in `month`, a row a right, each with that month as its term."""
    current = book if month is None else book.filter(in_month(month))
    return (
        current.group_by("right_id")
        .agg(pl.col("participant", "kind", "tou", "legs").first(), pl.col("mw").sum().round(DECIMALS))
        .filter(pl.col("mw").abs() > TIGHT_MW)
        .with_columns(first_month=pl.lit(month, pl.String), last_month=pl.lit(month, pl.String))
        .select(BOOK.names())
        .sort("right_id")
    )


def path_ends() -> list[pl.Expr]:
    """`source` and `sink` columns; null for a kind that has several legs."""
    leg = pl.col("legs").list.first()
    single = kind_is(lambda kind: not kind.several_legs)
    return [pl.when(single).then(leg.struct.field(end)).alias(end) for end in ("source", "sink")]


def legs_of(rights: pl.DataFrame) -> pl.DataFrame:
    """A row a leg, with `right` the position of its right in `rights`."""
    numbered = rights.select("kind", "legs").with_row_index("right").cast({"right": pl.Int64})
    return numbered.explode("legs").unnest("legs")
