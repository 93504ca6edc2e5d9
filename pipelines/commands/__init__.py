"""The subcommands of `ftr`. Each module registers its own."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_assets.errors import InputError

if TYPE_CHECKING:
    from ftr_assets.store.store import Store

    Commands = argparse._SubParsersAction[argparse.ArgumentParser]
else:
    Commands = argparse._SubParsersAction


def command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    """A subcommand whose help is the docstring of the function that runs it."""
    text = run.__doc__ or ""
    parser = commands.add_parser(name, help=text.partition("\n")[0], description=text)
    parser.set_defaults(run=run, parser=parser)
    return parser


def market_command(
    commands: Commands, name: str, run: Callable[[argparse.Namespace], int | None]
) -> argparse.ArgumentParser:
    """A subcommand whose first argument is a market folder."""
    parser = command(commands, name, run)
    parser.add_argument("folder", metavar="MARKET", type=Path, help="the market folder")
    return parser


def add_cluster(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cluster",
        metavar="ADDRESS",
        help="dispatch on the dask scheduler there, such as tcp://10.0.0.5:8786",
    )


def open_store(folder: Path, mend: bool = True) -> "Store":
    from ftr_assets.store.store import Store

    store = Store(folder)
    if not store.root.is_dir():
        raise InputError.at(
            folder, f"has no results yet; first: ftr run {folder}" if folder.is_dir() else "is not a folder"
        )
    if mend:
        store.mend_catalog()
    return store
