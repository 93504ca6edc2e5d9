"""The section on the costliest constraints and outages."""

import polars as pl

from ftr_assets.inputs.problems import counted
from ftr_assets.report.charts import MOST_BARS, ranking
from ftr_assets.report.page import Block, Plot, Section, Table
from ftr_assets.report.results import Results, total
from ftr_assets.report.theme import RED
from ftr_assets.report.words import money
from ftr_assets.settlement.attribution import AC_NETWORK, ISLAND_GAP
from ftr_assets.settlement.causes import OVERSOLD
from ftr_assets.settlement.losses import LOSSES

_MOST_ROWS = 200
_NO_OUTAGE = "No outage or derating caused a shortfall."
_NOTES = {
    OVERSOLD: " “Oversold” is what no outage explains.",
    LOSSES: " “Losses” is what rights were owed beyond the rent or the loss surplus because of them.",
}
_CONSTRAINT_TITLES = {
    "element": "Element",
    "direction": "Direction",
    "contingency": "After the loss of",
    "hours": "Hours",
    "mean_shadow_price": "Mean shadow price, per MWh",
    "rent": "Rent",
    "shortfall": "Shortfall in its short hours",
    "surplus": "Rent less targets",
}
_OUTAGE_TITLES = {
    "month": "Month",
    "branch": "Branch",
    "cause": "Cause",
    "start": "From",
    "owner": "Owner",
    "hours": "Hours short",
    "shortfall": "Shortfall",
}


def constraints_and_outages(results: Results) -> Section:
    constraints = results.rows("FROM costliest_constraints", money=("rent", "shortfall", "surplus"))
    outages = results.rows(
        "SELECT *, strftime(outage_start, '%Y-%m-%d %H:%M') AS start FROM shortfall_by_outage",
        money=("shortfall",),
    ).filter(pl.col("shortfall") > 0)
    earning = constraints.filter(pl.col("rent") > 0)
    sentences, plots = list[str](), list[Block]()
    if earning.height:
        names = [_constraint_name(*row) for row in earning["element", "direction", "contingency"].iter_rows()]
        first = earning.row(0, named=True)
        sentences.append(
            f"{counted(earning.height, 'constraint')} raised rent. The costliest was {names[0]}, with "
            f"{money(first['rent'])} in {counted(first['hours'], 'hour')}."
        )
        note = "Shadow price times market flow."
        note += " “After” names the contingency." * bool(earning["contingency"].count())
        figure = ranking(names, earning["rent"].to_list())
        plots.append(Plot(figure, "Constraints by rent", note, half=True))
    else:
        sentences.append("No constraint raised any rent.")
    sentences += _other_rent(results, constraints)
    if outages.height:
        names = [_outage_name(*row) for row in outages["cause", "branch", "start", "month"].iter_rows()]
        sentences.append(
            "An outage costs what the rights were owed beyond the rent on the constraints that it overloaded."
            if outages["branch"].count()
            else _NO_OUTAGE
        )
        figure = ranking(names, outages["shortfall"].to_list(), RED)
        note = "Each month apart, before any surplus elsewhere."
        note += "".join(text for cause, text in _NOTES.items() if cause in outages["cause"].head(MOST_BARS))
        title = "Outages by the shortfall caused" if outages["branch"].count() else "Shortfall by cause"
        plots.append(Plot(figure, title, note, half=True))
    else:
        sentences.append(_NO_OUTAGE)
    tables = [
        Table(rows.select(list(titles)).rename(titles), title, folded=True, most_rows=_MOST_ROWS)
        for rows, titles, title in (
            (constraints, _CONSTRAINT_TITLES, "Each constraint's figures"),
            (outages, _OUTAGE_TITLES, "Each outage's figures"),
        )
        if rows.height
    ]
    return Section(
        "The costliest constraints and outages", [" ".join(sentences), *plots, *tables], "Constraints"
    )


def _other_rent(results: Results, constraints: pl.DataFrame) -> list[str]:
    """The rent that is no shadow price times a market flow, so that the ranking adds up."""
    terms = {ISLAND_GAP: "price gaps between islands", AC_NETWORK: "what only the AC model sees"}
    sources = [text for term, text in terms.items() if term in constraints["element"]]
    query = "SELECT coalesce(sum(rent), 0) AS rent FROM adequacy"
    rest = total(results.rows(query, money=("rent",)), "rent") - total(constraints, "rent")
    if not sources or abs(rest) < 1:
        return []
    return [f"Apart from the constraints, {money(rest)} of the rent came from {' and '.join(sources)}."]


def _constraint_name(element: str, direction: str | None, contingency: str | None) -> str:
    return " ".join(filter(None, [element, direction, contingency and f"after {contingency}"]))


def _outage_name(cause: str, branch: str | None, start: str | None, month: str) -> str:
    if branch is None:
        return f"{cause.capitalize()}, {month}"
    return f"{branch} {'out' if cause == 'outage' else 'derated'}, {(start or month)[:10]}"
