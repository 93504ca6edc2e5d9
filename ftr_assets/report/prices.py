"""The section on prices across the grid."""

import numpy as np
import polars as pl

from ftr_assets.inputs.case import Case
from ftr_assets.inputs.problems import counted
from ftr_assets.report import layout
from ftr_assets.report.grid_map import View, grid_map
from ftr_assets.report.page import Block, Plot, Section
from ftr_assets.report.results import Results
from ftr_assets.report.words import money, month_name

_MOST_MONTHS = 24  # the menu of a longer market has its calendar years
# A null period is the whole run.
_PERIODS = "(SELECT hour_start, left(month, $1) AS period FROM class_hours WHERE tou = 'all')"
_PRICES = f"""
WITH sums AS (
    SELECT period, node, sum(lmp) AS lmp, count(*) AS hours
    FROM prices JOIN {_PERIODS} USING (hour_start)
    GROUP BY period, node
)
SELECT period, node, sum(lmp) / sum(hours) AS lmp FROM sums GROUP BY node, ROLLUP (period)
"""
_BINDING = f"""
SELECT period, element, direction, count(DISTINCT hour_start) AS hours,
    coalesce(sum(shadow_price * market_flow_mw), 0) AS rent
FROM binding_constraints JOIN {_PERIODS} USING (hour_start)
GROUP BY element, direction, ROLLUP (period)
ORDER BY round(rent, 2) DESC, element, direction
"""
_HOURS = """
SELECT count(*), (SELECT count(DISTINCT hour_start) FROM binding_constraints),
    count(*) FILTER (unserved_mw > 0), count(*) FILTER (overload_mw > 0)
FROM hours
"""


def prices_on_the_grid(results: Results) -> Section:
    hours, congested, unserved, overloaded = results.rows(_HOURS).row(0)
    sentences = [f"A constraint was binding in {congested:,} of {counted(hours, 'hour')}."] * bool(hours)
    blocks: list[Block] = []
    if results.market is None:
        sentences.append("There is no map, because the market's files cannot be read.")
    else:
        case, views = results.market.case, _views(results)
        sentences += _price_range(views[0].prices.filter(pl.col("node").is_in(case.network.buses)))
        blocks.append(_map(case, views))
    sentences += [
        f"{what} in {counted(count, 'hour')}, at a penalty price."
        for what, count in (("Load went unserved", unserved), ("A limit was exceeded", overloaded))
        if count
    ]
    text = " ".join(sentences) or "No hour has been dispatched yet."
    return Section("Prices and binding constraints", [text, *blocks], "Map")


def _views(results: Results) -> list[View]:
    by_month = results.months.height <= _MOST_MONTHS
    letters = len("2020-01" if by_month else "2020")
    prices, binding = results.rows(_PRICES, letters), results.rows(_BINDING, letters, money=("rent",))
    periods = prices["period"].drop_nulls().unique().sort().to_list()
    names = {each: month_name(each) if by_month else each for each in periods} if len(periods) > 1 else {}
    return [
        View(name, *(rows.filter(pl.col("period").eq_missing(period)) for rows in (prices, binding)))
        for period, name in {None: "All months", **names}.items()
    ]


def _price_range(prices: pl.DataFrame) -> list[str]:
    if prices.is_empty():
        return []
    ordered = prices.select("node", pl.col("lmp").round(6)).sort("lmp", "node")
    (cheapest, low), (dearest, high) = ordered.row(0), ordered.row(-1)
    if money(low) == money(high):
        return [f"The mean price was {money(low)} per MWh at every bus."]
    return [f"Mean prices ran from {money(low)} per MWh at bus {cheapest} to {money(high)} at bus {dearest}."]


def _map(case: Case, views: list[View]) -> Plot:
    network = case.network
    buses = pl.DataFrame({"bus": network.buses}).join(
        case.grid.tables["buses"], on="bus", how="left", maintain_order="left"
    )
    given = layout.projected(buses["lat"].to_numpy(), buses["lon"].to_numpy())
    points = layout.place(given, np.vstack([network.branch_ends, network.link_ends]))
    free = int((~layout.usable(given)).sum())
    notes = {
        "Dark lines were binding in the arrow's direction, and thicker ones raised more rent.": views[
            0
        ].binding.height,
        "Dashed lines are DC links.": len(network.links) - len(network.shifters),
        "The buses are laid out by their connections, not by geography.": free == len(given),
        f"{counted(free, 'bus', 'buses')} without coordinates went next to {'its' if free == 1 else 'their'} "
        "neighbours.": 0 < free < len(given),
        "Drag to zoom, and double-click to go back.": len(given) > 30,
    }
    return Plot(
        grid_map(network, points, views), note=" ".join(text for text, holds in notes.items() if holds)
    )
