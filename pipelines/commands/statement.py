"""`ftr statement`: one participant's month."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_assets.errors import InputError
from pipelines.commands import Commands, market_command, open_store

if TYPE_CHECKING:
    from ftr_assets.statements.statement import Statement


def register(commands: Commands) -> None:
    parser = market_command(commands, "statement", statement)
    parser.add_argument("participant", metavar="PARTICIPANT", help="a participant, an owner or a load")
    parser.add_argument("month", metavar="MONTH", help="such as 2020-03")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--csv", action="store_true", help="print it as CSV, and nothing else")
    output.add_argument("--out", metavar="FILE", type=Path, help="write it to a .csv or .xlsx file")


def statement(options: Namespace) -> None:
    """Show a participant's positions and ledger account for a month."""
    from ftr_assets.statements import export
    from ftr_assets.statements.statement import statement

    out: Path | None = options.out
    if out and out.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError.at("--out", f"'{out}' should end in .csv or .xlsx")
    found = statement(open_store(options.folder), options.participant, options.month)
    if not found.settled:
        print(f"warning: {found.month} is not settled yet, so it has no targets", file=sys.stderr)
    if out:
        content = export.as_csv(found).encode() if out.suffix.lower() == ".csv" else export.as_workbook(found)
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(content)
        print(f"Wrote {out}. The closing balance is {found.closing:,f}.")
    elif options.csv:
        sys.stdout.write(export.as_csv(found))
    else:
        _show(found)


def _show(found: "Statement") -> None:
    import polars as pl

    from ftr_assets.statements.export import account
    from pipelines.display import show

    print(f"Statement of {found.participant} for {found.month}. A positive amount is received.")
    if found.is_ac:
        print("Its prices are those of AC dispatches, each a local optimum.")
    if found.positions.height:
        show(found.positions, "Positions", most_rows=None)
    show(account(found), "Account", most_rows=None)
    if found.lines.height:
        show(found.lines.group_by("item", maintain_order=True).agg(pl.col("amount").sum()), "Totals", None)
    print(f"\nTotal for the month: {found.closing - found.opening:,f}")
    if found.corrections:
        print(f"Of which corrections posted later: {found.corrections:,f}")
    if found.unpaid:
        print(f"Unpaid at month end, before any year-end close: {found.unpaid:,f}")
