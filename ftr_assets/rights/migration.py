"""Load migration: when load changes supplier, a share of what was allocated for it follows."""

import polars as pl

from ftr_assets.rights.book import BOOK
from ftr_assets.tolerances import DECIMALS

_LEAST_SHARE = 1e-12


def holders_after(rights: pl.DataFrame, migrations: pl.DataFrame) -> pl.DataFrame:
    """`right_id, holder, share`: who has how much of each right once `migrations` have taken place.

    The migrations of one month take place at once. One that names a `sink` moves only the rights that end
    there; a contingent right moves by the part of its alternatives that do.
    """
    sinks = rights.select("right_id", end=pl.col("legs").list.eval(pl.element().struct.field("sink")))
    sinks = sinks.with_columns(part=1 / pl.col("end").list.len()).explode("end")
    held = rights.select("right_id", holder="participant", share=pl.lit(1.0))
    for of_month in migrations.sort("month").partition_by("month"):
        moves = (
            held.join(of_month.rename({"share": "moves"}), left_on="holder", right_on="from_participant")
            .join(sinks, on="right_id")
            .filter(pl.col("sink").is_null() | (pl.col("sink") == pl.col("end")))
            .with_columns(pl.col("share") * pl.col("moves") * pl.col("part"))
        )
        lost = moves.select("right_id", "holder", -pl.col("share"))
        gained = moves.select("right_id", holder="to_participant", share="share")
        held = (
            pl.concat([held, lost, gained])
            .group_by("right_id", "holder")
            .agg(pl.col("share").sort().sum())
            .filter(pl.col("share") > _LEAST_SHARE)
        )
    return held.sort("right_id", "holder")


def followed(rights: pl.DataFrame, migrations: pl.DataFrame) -> pl.DataFrame:
    """A book of the rights as they are then held. A part that has moved is `<id>/to/<holder>`."""
    moved = pl.col("holder") != pl.col("participant")
    return (
        rights.select(BOOK.names())
        .join(holders_after(rights, migrations), on="right_id")
        .with_columns(
            id="right_id",
            right_id=pl.when(moved).then(pl.format("{}/to/{}", "right_id", "holder")).otherwise("right_id"),
            participant="holder",
            mw=(pl.col("mw") * pl.col("share")).round(DECIMALS),
        )
        .select("id", *BOOK.names())
        .sort("right_id")
    )


def migration_changes(held: pl.DataFrame, migrations: pl.DataFrame) -> pl.DataFrame:
    """The changes to the book that hand each new supplier its part of the rights `held`."""
    gained = followed(held, migrations).filter(pl.col("id") != pl.col("right_id"), pl.col("mw") > 0)
    lost = gained.group_by(right_id="id").agg(-pl.col("mw").sort().sum().round(DECIMALS))
    given_up = held.drop("mw").join(lost, on="right_id").with_columns(id="right_id")
    return pl.concat([gained, given_up.select(gained.columns)]).sort("right_id")


def loads_after(loads: pl.DataFrame, migrations: pl.DataFrame) -> pl.DataFrame:
    """`loads` with the supplier that the last migration to name each gave it."""
    last = migrations.drop_nulls("load").sort("month").unique("load", keep="last")
    moved = loads.join(last.select("load", "to_participant"), on="load", how="left", maintain_order="left")
    return moved.with_columns(participant=pl.coalesce("to_participant", "participant")).drop("to_participant")
