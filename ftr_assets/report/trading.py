"""The sections on what rights cost and earned: by path, and by participant."""

from decimal import Decimal

import numpy as np
import plotly.graph_objects as go
import polars as pl

from ftr_assets.inputs.problems import counted
from ftr_assets.report.charts import ranking
from ftr_assets.report.page import Block, Plot, Section, Table
from ftr_assets.report.results import Results, total
from ftr_assets.report.theme import BLUE, MUTED, ORANGE, RED, label, new_figure
from ftr_assets.report.words import money
from ftr_assets.settlement.money import total_cents

_MOST_POINTS, _MOST_PATH_ROWS, _MOST_PARTICIPANT_ROWS = 1000, 200, 5000
_PATH_TITLES = {
    "source": "Source",
    "sink": "Sink",
    "kind": "Kind",
    "tou": "Class",
    "mwh": "MWh",
    "price": "Price, per MWh",
    "payout": "Payout, per MWh",
    "gain": "Gain",
}
_PROFIT_TITLES = {
    "trading": "Auctions and trades",
    "payouts": "Payouts",
    "revenue_rights": "Revenue rights",
    "profit": "Profit",
    "other": "Other",
    "total": "Ledger balance",
}
_REVENUE = """
SELECT event AS "Auction", sum(revenue) AS "Revenue", sum(arr_target) AS "Owed to revenue rights",
    sum(arr_paid) AS "Paid to them", sum(to_owners) AS "Paid to owners", sum(retained) AS "Retained"
FROM auction_revenue
WHERE revenue <> 0 OR arr_target <> 0
GROUP BY event
ORDER BY event
"""


def price_against_payout(results: Results) -> Section:
    paths = results.rows(
        "SELECT *, price * mwh AS cost, payout * mwh AS earned FROM price_against_payout", money=("gain",)
    )
    blocks: list[Block]
    if paths.is_empty():
        blocks = ["No obligation or option was bought at auction for a month that has been settled."]
    else:
        cost, earned = (Decimal(total_cents(paths[name])) / 100 for name in ("cost", "earned"))
        shown = paths.sort("mwh", descending=True, maintain_order=True).head(_MOST_POINTS)
        part = f" The {shown.height:,} largest of {paths.height:,} are shown." * (shown.height < paths.height)
        note = f"Above the line, buyers gained. A larger mark is more MWh.{part}"
        net = ", both net of counterflow" * bool((paths["price"] < 0).any())
        blocks = [
            f"For the settled months, the obligations and options bought at auction cost {money(cost)} and "
            f"had targets of {money(earned)}{net}. Each counts unrounded, as if kept and paid in full.",
            Plot(_scatter(shown), "Each path, by kind and time-of-use class", note, half=True),
        ]
        if (moved := paths.filter(pl.col("gain") != 0)).height:
            figure = ranking(_path_names(moved), moved["gain"].to_list())
            note = "Targets less cost."
            blocks.append(Plot(figure, "The buyers' largest gains and losses", note, half=True))
        rows = paths.select(list(_PATH_TITLES)).rename(_PATH_TITLES)
        formats = {"MWh": ",.1f"}
        blocks.append(
            Table(
                rows, "Each path's figures", formats=formats, digits=4, folded=True, most_rows=_MOST_PATH_ROWS
            )
        )
    if (revenue := results.rows(_REVENUE)).height:
        sums = {"Auction": "Total"} | {name: total(revenue, name) for name in revenue.columns[1:]}
        note = "An annual auction counts with its part for the months run so far."
        blocks.append(Table(revenue, "Where the auction revenue went", note, total=sums, folded=True))
    return Section("Auction price against payout", blocks, "Auctions")


def profit_by_participant(results: Results) -> Section:
    title, profits = "Profit by participant", results.rows("FROM profit_by_participant")
    if profits.is_empty():
        return Section(title, ["No participant has paid or received anything."], "Participants")
    gains = profits.filter(pl.col("profit") > 0)
    losses = profits.filter(pl.col("profit") < 0).sort("profit", "participant")
    sides = [
        f"{counted(rows.height, 'participant')} {verb} {money(abs(total(rows, 'profit')))}"
        for rows, verb in ((gains, "gained"), (losses, "lost"))
        if rows.height
    ]
    text = (
        f"On rights, {', and '.join(sides)}. Profit is what rights paid, less what they cost; an allocated "
        "right costs nothing."
        if sides
        else "No participant gained or lost on rights."
    )
    if results.rows(_PAID_AHEAD).height:
        text += (
            " Some rights are paid for already and run into months to come, so their payouts are still due."
        )
    longest = max(map(abs, profits["profit"]))
    plots = [
        Plot(
            ranking(rows["participant"].to_list(), rows["profit"].abs().to_list(), colour, longest),
            name,
            half=True,
        )
        for rows, name, colour in (
            (gains, "The largest profits", BLUE),
            (losses, "The largest losses", RED),
        )
        if rows.height
    ]
    table = Table(
        profits.rename({"participant": "Participant"} | _PROFIT_TITLES),
        "Each participant's figures",
        "“Other” is uplift, year-end surplus, owners' charges and revenue, and the rest of the ledger.",
        total={"Participant": "Total"}
        | {shown: total(profits, name) for name, shown in _PROFIT_TITLES.items()},
        folded=True,
        most_rows=_MOST_PARTICIPANT_ROWS,
    )
    return Section(title, [text, *plots, table], "Participants")


_PAID_AHEAD = """
FROM (SELECT last_month, amount FROM awards UNION ALL SELECT last_month, amount FROM trades)
WHERE amount <> 0 AND last_month NOT IN (SELECT month FROM funding)
LIMIT 1
"""


def _path_names(paths: pl.DataFrame) -> list[str]:
    return [
        f"{source} → {sink}" + " option" * (kind == "option") + f", {tou}" * (tou != "all")
        for source, sink, kind, tou in paths["source", "sink", "kind", "tou"].iter_rows()
    ]


def _scatter(paths: pl.DataFrame) -> go.Figure:
    volume = paths["mwh"].to_numpy()
    paths = paths.with_columns(
        size=(4 + min(16, 200 / len(volume) ** 0.5) * np.sqrt(volume / volume.max())).round(1)
    )
    traces = [
        go.Scatter(
            x=rows["price"].round(4).to_list(),
            y=rows["payout"].round(4).to_list(),
            mode="markers",
            name=f"{kind.capitalize()}s",
            marker={"color": colour, "symbol": symbol, "size": rows["size"].to_list(), "opacity": 0.65},
            text=[
                f"{label(name, 80)}<br>{mwh:,.1f} MWh, gain {money(gain)}"
                for name, mwh, gain in zip(_path_names(rows), rows["mwh"], rows["gain"], strict=True)
            ],
            hovertemplate="%{text}<br>Price %{x:,.4f}, payout %{y:,.4f} per MWh<extra></extra>",
        )
        for kind, colour, symbol in (("obligation", BLUE, "circle"), ("option", ORANGE, "diamond"))
        if (rows := paths.filter(kind=kind)).height
    ]
    values = np.append(paths["price", "payout"].to_numpy(), 0)
    spare = 0.07 * np.ptp(values) or 1
    low, high = values.min() - spare, values.max() + spare
    fair = {"type": "line", "x0": low, "y0": low, "x1": high, "y1": high, "layer": "between"}
    return new_figure(
        *traces,
        shapes=[fair | {"line": {"color": MUTED, "width": 1, "dash": "dot"}}],
        xaxis={"title": "Auction price, per MWh", "range": [low, high]},
        yaxis={"title": "Payout, per MWh", "range": [low, high]},
        legend_itemsizing="constant",
        showlegend=True,
        height=296,
    )
