"""`ftr prune`: frees the disk space of superseded hourly tables."""

from argparse import Namespace
from datetime import timedelta

from ftr_assets.errors import InputError
from pipelines.commands import Commands, market_command, open_store

_MOST_DAYS = 36_500


def register(commands: Commands) -> None:
    parser = market_command(commands, "prune", prune)
    parser.add_argument(
        "--older-than",
        metavar="DAYS",
        type=float,
        default=1,
        help="keep what was superseded within these days, as an open connection may read it (default: 1)",
    )
    parser.add_argument("--dry-run", action="store_true", help="say what would go, and delete nothing")


def prune(options: Namespace) -> None:
    """Delete the hourly tables of superseded revisions. Current results, awards and the ledger stay."""
    if not 0 <= options.older_than <= _MOST_DAYS:
        raise InputError.at("--older-than", f"{options.older_than:g} is not from 0 to {_MOST_DAYS:,} days")
    store = open_store(options.folder)
    gone = store.prune(timedelta(days=options.older_than), options.dry_run)
    print(f"{'Would delete' if options.dry_run else 'Deleted'} {_amount(gone)}.")
    younger = {
        file: size for file, size in store.prune(timedelta(0), dry_run=True).items() if file not in gone
    }
    if younger:
        print(f"Superseded too recently: {_amount(younger)}; --older-than 0 deletes these too.")


def _amount(sizes: dict[str, int]) -> str:
    from ftr_assets.inputs.problems import counted

    return f"{counted(len(sizes), 'file')}, {sum(sizes.values()) / 1e6:,.1f} MB"
