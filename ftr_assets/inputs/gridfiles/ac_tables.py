"""The AC data of a grid file, as the optional columns of a market folder."""

import polars as pl

from ftr_assets.inputs.gridfiles.model import PV, SLACK, GridFile

_NO_LIMIT_MVAR = 1e9


def with_ac_columns(grid: GridFile, tables: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """`tables` are those of the DC model. A column that would be all blank is left out."""
    added = {
        "branches": grid.branches.select(
            "branch",
            pl.col("b", "g_from", "b_from", "g_to", "b_to").replace(0, None),
            "min_tap",
            "max_tap",
            "min_angle_deg",
            "max_angle_deg",
        ),
        "buses": _buses(grid).join(_scheduled_mw(grid, tables["loads"]), on="bus", how="left"),
    }
    joined = {
        name: tables[name].join(_filled(rows), on=rows.columns[0], how="left", maintain_order="left")
        for name, rows in added.items()
    }
    return tables | joined | {"loads": _loads(grid, tables["loads"])}


def _buses(grid: GridFile) -> pl.DataFrame:
    sources = grid.live(pl.concat([grid.units, grid.converters], how="diagonal"))
    sources = (
        sources.drop_nulls("mvar")
        .group_by("bus")
        .agg(pl.col("min_mvar", "max_mvar", "mvar").sum(), setpoint_pu=pl.col("vm_pu").first())
    )
    setting = pl.col("b_mvar")
    shunts = grid.shunts.group_by("bus").agg(
        shunt_mvar=setting.sum(),
        min_shunt_mvar=pl.col("min_mvar").fill_null(setting).sum(),
        max_shunt_mvar=pl.col("max_mvar").fill_null(setting).sum(),
    )
    switched = pl.col("min_shunt_mvar") < pl.col("max_shunt_mvar")
    holds = pl.col("type").is_in([float(PV), float(SLACK)]) & (pl.col("setpoint_pu") > 0)
    lowest, highest, limit = pl.col("min_vm_pu"), pl.col("max_vm_pu"), pl.col("min_mvar", "max_mvar")
    rated = highest > 0  # some programs write zeros for no data
    return (
        grid.buses.join(sources, on="bus", how="left")
        .join(shunts, on="bus", how="left")
        .select(
            "bus",
            pl.when(rated).then(lowest).alias("min_voltage_pu"),
            pl.when(rated).then(highest.clip(upper_bound=2)).alias("max_voltage_pu"),
            pl.when(rated, pl.col("min_emergency_pu").is_between(0, lowest, "none")).then("min_emergency_pu"),
            pl.when(rated, pl.col("max_emergency_pu") > highest).then("max_emergency_pu"),
            pl.when(holds).then("setpoint_pu"),
            pl.when(limit.abs() < _NO_LIMIT_MVAR).then(limit),
            pl.when(~holds).then("mvar").alias("scheduled_mvar"),
            pl.col("shunt_mvar").replace(0, None),
            pl.when(switched).then(pl.col("min_shunt_mvar", "max_shunt_mvar")),
        )
    )


def _scheduled_mw(grid: GridFile, loads: pl.DataFrame) -> pl.DataFrame:
    """The fixed part of a DC line's flow is among the loads already, so it is given back here."""
    parts = grid.live(grid.units), grid.live(grid.converters), loads.filter(pl.col("load") != pl.col("bus"))
    injections = pl.concat(each.select("bus", "mw") for each in parts)
    return injections.group_by("bus").agg(scheduled_mw=pl.col("mw").sum().replace(0, None))


def _loads(grid: GridFile, loads: pl.DataFrame) -> pl.DataFrame:
    """A bus's load has its name. One that is only reactive is new."""
    parts = [grid.loads.select("bus", "mvar", "row"), grid.shunts.select("bus", "row", shunt_mw="g_mw")]
    totals = (
        grid.live(pl.concat(parts, how="diagonal"))
        .group_by("bus", maintain_order=True)
        .agg(pl.col("mvar", "shunt_mw").sum().replace(0, None), pl.col("row").min())
        .filter(pl.col("mvar").is_not_null() | pl.col("shunt_mw").is_not_null())
        .with_columns(load="bus")
    )
    further = totals.join(loads, on="load", how="anti").select("load", "bus", mw=0.0, row="row")
    return pl.concat([loads, further.select(loads.columns)]).join(
        _filled(totals.select("load", "mvar", "shunt_mw")), on="load", how="left", maintain_order="left"
    )


def _filled(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.select(name for at, name in enumerate(rows.columns) if not at or rows[name].count())
