"""What each bus injects and draws in a case's power flow."""

from dataclasses import replace

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.calculations.common import NOTES, hours_of
from ftr_assets.clearing.day_ahead import dispatch_hours
from ftr_assets.grid.ac.admittance import ac_of
from ftr_assets.grid.network import Network, positions
from ftr_assets.inputs.case import Case
from ftr_assets.inputs.problems import Problems


def scheduled_network(case: Case) -> Network:
    """With the case's own schedule. A market has none, so there the offers give one."""
    network, operations = case.network, case.operations
    if case.imported or case.grid.tables["buses"]["scheduled_mw"].count() or operations.offers.is_empty():
        return network
    hour, problems = np.sort(hours_of(case))[:1], Problems()
    operations.check_hours(hour, case.calendar.timezone, problems)
    problems.stop_if_any()
    NOTES.info(
        "No bus has a scheduled_mw, so the schedule is the lossless dispatch of the case's first hour."
    )
    tables = dispatch_hours(
        replace(case.day_ahead(hour), outages=operations.outages.clear(), network_model="dc")
    )

    def by_bus(rows: pl.DataFrame, column: str, bus: str = "bus") -> Floats:
        at = positions(rows[bus], network.buses)
        return np.bincount(at, rows[column].fill_null(0).to_numpy(), len(network.buses)).astype(np.float64)

    links = case.grid.tables["links"].join(tables["link_flows"], on="link")
    served = tables["served_load"].group_by("load", "bus").agg(served_mw=pl.col("mw").sum())
    full_mw = pl.col("mw").sum().over("load", "bus")
    share = pl.when(full_mw != 0).then(pl.col("served_mw") / full_mw).otherwise(1)
    loads = operations.loads.join(served, on=["load", "bus"], how="left").with_columns(pl.col("mvar") * share)
    ac = replace(
        ac_of(network),
        scheduled_mw=by_bus(tables["dispatch"], "mw")
        + by_bus(links, "mw", "to_bus")
        - by_bus(links, "mw", "from_bus"),
        load_mw=by_bus(tables["served_load"], "mw"),
        load_mvar=by_bus(loads, "mvar"),
    )
    return replace(network, ac=ac)
