"""`ftr flow`: the AC power flow of a case."""

from argparse import BooleanOptionalAction, Namespace
from pathlib import Path

import ftr_assets
from pipelines.calculation import check_out, showing_notes, write_out
from pipelines.commands import Commands, command


def register(commands: Commands) -> None:
    parser = command(commands, "flow", showing_notes(flow))
    parser.add_argument(
        "case", metavar="CASE", type=Path, help="a folder of tables, a MATPOWER .m or a PSS/E .raw file"
    )
    parser.add_argument(
        "--contingencies",
        metavar="n-1|none|FILE",
        default="none",
        help="also look for broken limits after each of these (default: none)",
    )
    parser.add_argument(
        "--reactive-limits",
        action=BooleanOptionalAction,
        default=True,
        help="give up a voltage set-point where the reactive range ends (default: yes)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="write the result tables there as CSV")


def flow(options: Namespace) -> None:
    """Solve the AC power flow of a case's own schedule."""
    import polars as pl

    from pipelines.display import progress, show

    check_out(options)
    with progress("Solving"):
        tables = ftr_assets.flow(
            options.case, contingencies=options.contingencies, reactive_limits=options.reactive_limits
        )
    write_out(options, tables)
    buses, branches, breaches = tables["bus_flows"], tables["branch_flows"], tables["limit_breaches"]
    print(
        f"Converged. Supply {buses['supply_mw'].sum():,.2f} MW, load {buses['load_mw'].sum():,.2f} MW, "
        f"losses in branches {branches['loss_mw'].sum():,.2f} MW."
    )
    show(buses, "Buses")
    show(branches.sort("mva", descending=True, maintain_order=True), "Branches, by MVA", most_rows=10)
    if breaches.height:
        severity = (pl.col("value") / pl.col("limit")).log().abs()
        show(
            breaches.sort(severity, descending=True, maintain_order=True),
            f"Limits broken: {breaches.height:,}",
        )
