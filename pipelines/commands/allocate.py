"""`ftr allocate`: one allocation on a case."""

from argparse import BooleanOptionalAction, Namespace
from pathlib import Path

import ftr_assets
from pipelines.calculation import (
    add_capacity,
    add_network,
    calculation,
    check_out,
    show_raised_limits,
    write_out,
)
from pipelines.commands import Commands


def register(commands: Commands) -> None:
    parser = calculation(commands, "allocate", allocate)
    parser.add_argument("nominations", metavar="NOMINATIONS", type=Path, help="the table of nominations")
    parser.add_argument(
        "--method",
        choices=["least-squares", "proxy-bids"],
        help="default: as market.toml says, else least-squares",
    )
    parser.add_argument(
        "--weighted",
        action=BooleanOptionalAction,
        help="divide each squared cut by its request (default: as market.toml says)",
    )
    add_network(parser)
    add_capacity(parser, holdings=True)


def allocate(options: Namespace) -> None:
    """Allocate nominations by priority."""
    import polars as pl

    from pipelines.display import progress, show

    check_out(options)
    with progress("Allocating"):
        tables = ftr_assets.allocate(
            options.case,
            options.nominations,
            method=options.method,
            weighted=options.weighted,
            holdings=options.holdings,
            capacity=options.capacity,
            contingencies=options.contingencies,
            network=options.network,
        )
    write_out(options, tables)
    allocations = tables["allocations"]
    print(f"Allocated {allocations['mw'].sum():,.1f} of {allocations['requested_mw'].sum():,.1f} MW.")
    show(
        allocations.select("id", "participant", "kind", "source", "sink", "priority", "requested_mw", "mw"),
        "Allocations",
    )
    if tables["refusals"].height:
        show(tables["refusals"].select("id", "refused_mw", "reason"), "Refused", most_rows=10)
    if tables["allocation_cuts"].height:
        main_causes = tables["allocation_cuts"].unique("id", keep="first", maintain_order=True)
        show(
            main_causes.select("id", "element", "direction", "contingency", "outages", "limit_mw", "use"),
            "The binding constraint that each cut request loads most",
            most_rows=10,
        )
    for priority, mw, proxy_mw in (
        tables["priority_totals"]
        .filter(pl.col("proxy_breaks_order"))
        .select("priority", "mw", "proxy_mw")
        .rows()
    ):
        print(f"At proxy prices alone, priority {priority} would get {proxy_mw:,.3f} of its {mw:,.3f} MW.")
    show_raised_limits(tables)
