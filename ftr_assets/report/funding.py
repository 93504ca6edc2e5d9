"""The sections on the congestion account: rent against targets, and the balances carried."""

from collections.abc import Mapping

import plotly.graph_objects as go
import polars as pl

from ftr_assets.report.charts import by_month, month_layout
from ftr_assets.report.page import Block, Plot, Section, Table
from ftr_assets.report.results import Results, total
from ftr_assets.report.theme import BLUE, GREY, RED, SKY, new_figure
from ftr_assets.report.words import month_name, percent

_RARE = {
    "contract_refunds": "Contract refunds",
    "owner_credits": "Rating credits",
    "from_losses": "From the loss account",
    "uplift": "Uplift",
    "owner_charges": "Net owner charges",
}
_LOSS_ACCOUNT = {
    "surplus": "Loss surplus",
    "energy_targets": "Owed to energy rights",
    "from_congestion": "Of that, left to the rent",
    "to_load": "Returned to load",
}


def rent_against_targets(results: Results) -> Section:
    months, margin = results.months, pl.col("margin")
    names = months["month"].to_list()
    rent = {"Rent": (months["rent"], BLUE), "Net targets": (months["target"], GREY)}
    signed = months.select(over=pl.when(margin > 0).then(margin), short=pl.when(margin < 0).then(margin))
    gaps = {"Surplus": (signed["over"], BLUE), "Shortfall": (signed["short"], RED)}
    counted_in = [
        f"Less {_RARE[name].lower()}."
        for name in ("contract_refunds", "owner_credits")
        if results.total(name)
    ] + ["With what the loss account paid energy rights."] * bool(results.total("from_losses"))
    rare = {name: title for name, title in _RARE.items() if (months[name] != 0).any()}
    columns = {"rent": "Rent", "target": "Net targets", "margin": "Surplus or shortfall"}
    columns |= {"owed": "Positive targets", "paid": "Paid on them", "made_up_later": "Made up later"} | rare
    plots: list[Block] = [
        Plot(by_month(names, rent, bargroupgap=0.05), "Rent and targets", half=True),
        Plot(
            by_month(names, gaps, barmode="relative"),
            "Rent less targets",
            " ".join(counted_in),
            half=True,
        ),
    ]
    blocks: list[Block] = [
        "A right's target is what the price differences owe its holder. A right against the congestion has "
        "a negative target, which its holder pays in, so the rent has to cover only the net.",
        *(plots if any((months[name] != 0).any() for name in ("rent", "target")) else ["Both were zero."]),
        _by_month(months, columns, "Each month's figures", summed=True),
    ]
    if results.loss_funding.height:
        blocks.append(_by_month(results.loss_funding, _LOSS_ACCOUNT, "The loss account", summed=True))
    return Section("Rent against targets", blocks, "Rent")


def carried_balances(results: Results) -> Section:
    months = results.months
    surplus, unpaid = months["surplus_balance"], months["unpaid_balance"]
    blocks: list[Block] = ["No surplus and no unpaid amount was carried at the end of any month."]
    is_short = bool((months["funding_ratio"] < 1).any())
    if surplus.sum() or unpaid.sum():
        bars = {"Surplus held": (surplus, BLUE), "Unpaid to holders": (-unpaid, RED)}
        figure = by_month(months["month"].to_list(), bars, barmode="relative")
        for index in months["month"].head(-1).is_in(results.year_ends["month"].implode()).arg_true():
            figure.add_vline(index + 0.5, line={"color": GREY, "width": 1, "dash": "dot"})
        blocks = [
            "Balances are those at the end of each month, before any year-end close. Each planning year "
            "opens at zero.",
            Plot(figure, "The congestion account", half=is_short),
        ]
    if is_short:
        blocks.append(
            Plot(_shares_withheld(months), "Share of the positive targets not paid on time", half=True)
        )
    columns = {
        "surplus_balance": "Surplus held",
        "unpaid_balance": "Unpaid",
        "made_up": "Made up in the month",
    }
    shares = months.with_columns(
        pl.Series(name, [percent(each) for each in months[name]]) for name in ("funding_ratio", "final_ratio")
    )
    columns |= {"funding_ratio": "Paid on time", "final_ratio": "Paid by now"}
    blocks.append(_by_month(shares, columns, "Each month's balances"))
    if results.year_ends.height:
        titles = {"year": "Planning year", "month": "Last month", "surplus_to_load": "Surplus to load"}
        titles |= {"written_off": "Written off", "uplifted": "Made up by load"}
        blocks.append(Table(results.year_ends.rename(titles), "The close of each year", folded=True))
    return Section("Carried balances", blocks, "Balances")


def _shares_withheld(months: pl.DataFrame) -> go.Figure:
    names, first, final = months["month"].to_list(), months["funding_ratio"], months["final_ratio"]
    hover = [
        f"{month_name(month)}<br>On time: {percent(at_first)}<br>By now: {percent(by_now)}"
        for month, at_first, by_now in zip(names, first, final, strict=True)
    ]
    shares = {"Not paid": ((1 - final).clip(0), RED), "Made up later": (final - first, SKY)}
    bars = [
        go.Bar(y=share.to_list(), name=name, marker_color=colour, hovertext=hover, hoverinfo="text")
        for name, (share, colour) in shares.items()
        if share.abs().sum()
    ]
    return new_figure(*bars, **month_layout(names), yaxis_tickformat="~%", barmode="relative")


def _by_month(months: pl.DataFrame, columns: Mapping[str, str], title: str, summed: bool = False) -> Table:
    rows = months.select(pl.col("month").alias("Month"), *columns).rename(columns)
    sums = {"Month": "Total"} | {name: total(rows, name) for name in columns.values()} if summed else None
    return Table(rows, title, total=sums, folded=True)
