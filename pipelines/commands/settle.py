"""`ftr settle`: rights against published day-ahead prices."""

from argparse import Namespace
from pathlib import Path

import ftr_assets
from pipelines.calculation import check_out, showing_notes, write_out
from pipelines.commands import Commands, command


def register(commands: Commands) -> None:
    parser = command(commands, "settle", showing_notes(settle))
    parser.add_argument("rights", metavar="RIGHTS", type=Path, help="an ISO's auction results, or holdings")
    parser.add_argument(
        "prices", metavar="PRICES", type=Path, nargs="+", help="day-ahead price files, archives or folders"
    )
    parser.add_argument(
        "--calendar", metavar="NAME", help="a calendar, or a market.toml (default: the ISO's, else utc)"
    )
    parser.add_argument("--participant", metavar="NAME", help="settle only this holder's rights")
    parser.add_argument(
        "--month",
        metavar="MONTH",
        action="append",
        default=[],
        help="settle only this month; may be repeated (default: all that the prices span)",
    )
    parser.add_argument(
        "--planning-year",
        metavar="YEAR",
        type=int,
        help="for PJM's results: the year in whose June it starts",
    )
    parser.add_argument(
        "--allow-gaps", action="store_true", help="settle the hours that have prices, and list the rest"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="write the result tables there as CSV")


def settle(options: Namespace) -> None:
    """Settle rights against day-ahead prices: what each earned, and what it cost."""
    import polars as pl

    from pipelines.display import progress, show

    check_out(options)
    with progress("Settling"):
        tables = ftr_assets.settle(
            options.rights,
            options.prices,
            calendar=options.calendar,
            participant=options.participant,
            months=options.month,
            planning_year=options.planning_year,
            allow_gaps=options.allow_gaps,
        )
    write_out(options, tables)
    rights, gaps, months = tables["by_right"], tables["gaps"], tables["settlements"]["month"]
    if rights.height:
        totals = [
            f"{name.capitalize()}: {rights[name].sum():,f}."
            for name in ("target", "cost", "profit")
            if not rights[name].has_nulls()
        ]
        span = " to ".join(dict.fromkeys([months[0], months[-1]]))
        print(f"Settled {rights.height:,} right{'s' * (rights.height > 1)} for {span}.", *totals)
        largest = pl.coalesce("profit", "target").abs()
        show(tables["by_participant"].sort(largest, descending=True, maintain_order=True), "By participant")
        rights = rights if gaps.height else rights.drop("missing_hours")
        show(rights.sort(largest, descending=True, maintain_order=True), "By right")
    else:
        print("No right could be settled.")
    if gaps.height:
        show(
            gaps,
            f"Not settled for want of prices: hours of {gaps['right_id'].n_unique():,} of the rights",
            50,
        )
