"""Checks that need an event's context: the months of a right, and what a sale refers to."""

from collections.abc import Sequence

import polars as pl

from ftr_assets.inputs.problems import Problems

_FIRST, _LAST = pl.col("first_month"), pl.col("last_month")


def within_term(rights: pl.DataFrame, months: Sequence[str], problems: Problems) -> pl.DataFrame:
    """Blank months become the ends of the term `months`. No months means no dates to check."""
    problems.flag(rights, _FIRST > _LAST, "first_month {first_month} is after last_month {last_month}")
    if not months:
        return rights
    first, last = months[0], months[-1]
    term = first if first == last else f"{first} to {last}"
    for name in ("first_month", "last_month"):
        outside = (pl.col(name) < first) | (pl.col(name) > last)
        problems.flag(rights, outside, f"{name} {{{name}}} is outside the event's term, {term}")
    return rights.with_columns(_FIRST.fill_null(first), _LAST.fill_null(last))


def with_what_is_sold(
    sales: pl.DataFrame, seller: str, sellable: pl.DataFrame, months: Sequence[str], problems: Problems
) -> pl.DataFrame:
    """Gives each sale the kind, class and legs of the right in `sells`, and by default its months.

    `sellable` is a book of the rights that are held or may come to be.
    """
    _check_named(sales, seller, sellable, problems)
    held = sellable.select(pl.all().name.prefix("held_")).unique("held_right_id", keep="first")
    sales = sales.join(held, left_on="sells", right_on="held_right_id", maintain_order="left")
    problems.flag(
        sales,
        pl.col(seller) != pl.col("held_participant"),
        f"'{{sells}}' is held by '{{held_participant}}', not by '{{{seller}}}'",
    )
    problems.flag(
        sales, pl.col("held_mw") < 0, "'{sells}' is a short position; buy the flowgate right to close it"
    )
    if "legs" in sales.columns:
        for name in ("kind", "tou"):
            problems.flag(
                sales,
                pl.col(name) != pl.col(f"held_{name}"),
                f"{name} is '{{{name}}}', but '{{held_{name}}}' in the right sold",
            )
        leg = pl.col("legs").list.first().struct
        described = pl.any_horizontal(leg.field(name).is_not_null() for name in ("source", "sink", "element"))
        stranger = pl.col("legs").list.len() > 1
        stranger = (
            pl.when(stranger).then(pl.col("legs") != pl.col("held_legs")).otherwise(~_among_held_legs(sales))
        )
        problems.flag(
            sales,
            described & stranger,
            "the path or flowgate is not that of '{sells}'; leave it blank or correct it",
        )

    first, last = (pl.lit(months[0]), pl.lit(months[-1])) if months else (pl.lit(None, pl.String),) * 2
    held_first, held_last = pl.col("held_first_month"), pl.col("held_last_month")
    sales = sales.with_columns(
        _FIRST.fill_null(pl.max_horizontal(first, held_first)),
        _LAST.fill_null(pl.min_horizontal(last, held_last)),
        *(pl.col(f"held_{name}").alias(name) for name in ("kind", "tou", "legs")),
    )
    unheld = (_FIRST < held_first) | (_LAST > held_last) | (_FIRST > held_last) | (_LAST < held_first)
    problems.flag(sales, unheld, "'{sells}' is not held in all of the months sold")
    return sales.filter(~unheld.fill_null(False)).drop(pl.selectors.starts_with("held_"))


def resolved_bids(
    bids: pl.DataFrame, sellable: pl.DataFrame, months: Sequence[str], problems: Problems
) -> pl.DataFrame:
    """Bids with their sales and months filled in. A sale takes the `right_id` of what it sells."""
    selling = (pl.col("side") == "sell").fill_null(False)
    sales = with_what_is_sold(bids.filter(selling), "participant", sellable, months, problems)
    both = pl.concat([bids.filter(~selling), sales.with_columns(right_id="sells")]).sort("id")
    return within_term(both, months, problems)


def _check_named(sales: pl.DataFrame, seller: str, sellable: pl.DataFrame, problems: Problems) -> None:
    """The likeliest slip is to name an awarded right by the `id` of its bid or nomination."""
    what = "the right_id of a right held before this event"
    by_id = sellable.select(
        pl.col("participant").alias(seller),
        sells=pl.col("right_id").str.split("/").list.last(),
        meant="right_id",
    ).unique([seller, "sells"], keep="last")
    unknown = sales.filter(~pl.col("sells").is_in(sellable["right_id"].implode())).join(
        by_id, on=[seller, "sells"], how="left", maintain_order="left"
    )
    cause = f"sells '{{sells}}' is not {what}; did you mean '{{meant}}'?"
    problems.flag(unknown, pl.col("meant").is_not_null(), cause)
    problems.unknown(unknown.filter(pl.col("meant").is_null()), "sells", sellable["right_id"], what)


def _among_held_legs(sales: pl.DataFrame) -> pl.Series:
    """A sale of one row may describe a right of several by any one of its legs."""
    pairs = sales.select(pl.row_index("sale"), "held_legs", leg=pl.col("legs").list.first()).explode(
        "held_legs"
    )
    return pairs.group_by("sale", maintain_order=True).agg(
        found=(pl.col("held_legs") == pl.col("leg")).any()
    )["found"]
