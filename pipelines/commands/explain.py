"""`ftr explain` and `ftr quote`: what an auction's prices say about a bid, or about any right."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_assets.errors import InputError
from pipelines.commands import Commands, command, open_store

if TYPE_CHECKING:
    import polars as pl

_LIMITS = {
    "min_mw": "Its min_mw holds it there, whatever the price.",
    "credit_limit": "The participant's credit limit is used up.",
    "holding": "The seller holds no more of the right.",
    "cash-out": "Only obligations trade in an auction that cashes out.",
    "losses": "A sold-out constraint leaves no room for the losses of energy rights.",
}


def register(commands: Commands) -> None:
    explaining, quoting = command(commands, "explain", explain), command(commands, "quote", quote)
    for parser in (explaining, quoting):
        parser.add_argument("folder", metavar="MARKET", type=Path, help="the market folder")
        parser.add_argument("event", metavar="EVENT", help="the auction, such as 2020, 2020-r2 or 2020-03")
    explaining.add_argument("bid", metavar="ID", help="the bid's id")
    quoting.add_argument(
        "rights", metavar="RIGHTS", nargs="?", type=Path, help="a file of rights, laid out as holdings are"
    )
    quoting.add_argument(
        "--path",
        nargs=2,
        metavar=("SOURCE", "SINK"),
        help="price an obligation and an option on this path instead",
    )


def explain(options: Namespace) -> None:
    """Show why a bid won or lost: its use of each binding constraint, and what that adds to its price."""
    import polars as pl

    from ftr_assets.inputs.market import read_market
    from ftr_assets.inputs.problems import suggestion
    from ftr_assets.steps.explain import published_price_parts

    store, market = open_store(options.folder), read_market(options.folder)
    event = market.event(options.event).name
    awards = store.read_all("awards").filter(pl.col("event") == event)
    award = awards.filter(pl.col("id") == options.bid)
    if award.is_empty():
        raise InputError.at(
            options.folder,
            f"has no cleared bid '{options.bid}' in {event}{suggestion(options.bid, awards['id'])}",
        )
    show_explanation(award, published_price_parts(market, store, event, award))


def quote(options: Namespace) -> None:
    """Price rights that nobody need have bid for, at an auction's prices."""
    import polars as pl

    from ftr_assets.calculations.auction import quotes
    from ftr_assets.inputs.market import read_market
    from ftr_assets.inputs.problems import Problems
    from ftr_assets.inputs.rights import read_rights
    from ftr_assets.inputs.table import Named
    from ftr_assets.inputs.terms import within_term
    from ftr_assets.steps.explain import published_price_parts
    from pipelines.display import show

    if (options.rights is None) == (options.path is None):
        raise InputError.at("ftr quote", "give either a file of rights or --path SOURCE SINK")
    store, market, problems = open_store(options.folder), read_market(options.folder), Problems()
    event, source = market.event(options.event), options.rights
    if options.path:
        common = {"participant": "-", "source": options.path[0], "sink": options.path[1], "mw": 1}
        rows = [
            {"id": f"{kind} {tou}", "kind": kind, "tou": tou, **common}
            for kind in ("obligation", "option")
            for tou in market.case.calendar.members
        ]
        source = Named("--path", pl.DataFrame(rows))
    rights = within_term(
        read_rights(source, "holdings", market.case.vocabulary, problems), event.months, problems
    )
    problems.stop_if_any()
    show(
        quotes(rights, published_price_parts(market, store, event.name, rights)),
        f"Prices per MWh in auction {event.name}",
        most_rows=None,
    )


def show_explanation(award: "pl.DataFrame", parts: "pl.DataFrame") -> None:
    from pipelines.display import show

    bid = award.row(0, named=True)
    gain = (bid["bid_price"] - bid["price"]) * (1 if bid["side"] == "buy" else -1)
    verdict = "sets the price" if abs(gain) < 1e-6 else "beats the price" if gain > 0 else "misses the price"
    print(
        f"\n{bid['id']}: {bid['participant']} bid to {bid['side']} {bid['requested_mw']:g} MW "
        f"({bid['kind']}) at {bid['bid_price']:g}."
    )
    print(
        f"The right cleared at {bid['price']:.4f}, so the bid {verdict}. Awarded: {bid['mw']:g} MW.",
        _LIMITS.get(bid["limited_by"], ""),
    )
    if parts.is_empty():
        print("It uses no binding constraint.")
    else:
        show(parts.drop("id"), "What each binding constraint adds to the price", most_rows=None)
