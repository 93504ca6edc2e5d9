"""`ftr allocate`: one allocation on a case."""

from argparse import Namespace
from pathlib import Path

import ftr_assets
from pipelines.commands import Commands
from pipelines.commands.calculations import (
    add_capacity,
    calculation,
    check_out,
    show_raised_limits,
    write_out,
)


def register(commands: Commands) -> None:
    parser = calculation(commands, "allocate", allocate)
    parser.add_argument("nominations", metavar="NOMINATIONS", type=Path, help="the table of nominations")
    parser.add_argument(
        "--method", choices=["least-squares"], help="default: as market.toml says, else least-squares"
    )
    add_capacity(parser, holdings=True)


def allocate(options: Namespace) -> None:
    """Allocate nominations by priority."""
    from pipelines.display import progress, show

    check_out(options)
    with progress("Allocating"):
        tables = ftr_assets.allocate(
            options.case,
            options.nominations,
            holdings=options.holdings,
            capacity=options.capacity,
            contingencies=options.contingencies,
        )
    write_out(options, tables)
    allocations = tables["allocations"]
    print(f"Allocated {allocations['mw'].sum():,.1f} of {allocations['requested_mw'].sum():,.1f} MW.")
    show(
        allocations.select("id", "participant", "kind", "source", "sink", "priority", "requested_mw", "mw"),
        "Allocations",
    )
    show_raised_limits(tables)
