"""`ftr report`: a market's results as one HTML page."""

import sys
from argparse import Namespace
from pathlib import Path

from ftr_assets.errors import InputError
from pipelines.calculation import check_folder
from pipelines.commands import Commands, market_command, open_store


def register(commands: Commands) -> None:
    parser = market_command(commands, "report", report)
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="the .html file to write, or a folder for report.html (default: MARKET/report.html)",
    )


def report(options: Namespace) -> None:
    """Write one HTML page on funding, prices, constraints and profits, which works offline."""
    from ftr_assets.report.page import write_page
    from ftr_assets.report.report import market_report

    out: Path = options.out or options.folder
    if options.out is None or out.is_dir() or not (out.suffix or out.exists()):
        out /= "report.html"
    if out.suffix.lower() not in (".html", ".htm"):  # so that a slip cannot overwrite an input
        raise InputError.at("--out", f"'{out}' should end in .html, or be a folder")
    check_folder(out.parent)
    page = market_report(open_store(options.folder))
    for warning in page.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    write_page(page, out)
    print(f"{page.title}.\nWrote {out}.")
