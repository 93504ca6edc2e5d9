"""Commands on a market folder: demo, check and run."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ftr_assets.errors import InputError
from pipelines.commands import Commands, add_cluster, command, market_command

if TYPE_CHECKING:
    from ftr_assets.inputs.case import Case


def register(commands: Commands) -> None:
    command(commands, "demo", demo).add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        default=Path("demo"),
        help="where to write it (default: demo)",
    )
    market_command(commands, "check", check)
    parser = market_command(commands, "run", run)
    parser.add_argument("--through", metavar="MONTH", help="stop after this month, such as 2020-03")
    parser.add_argument(
        "--reclear",
        action="store_true",
        help="clear closed allocations and auctions again if their inputs have changed, replacing awards",
    )
    add_cluster(parser)


def demo(options: Namespace) -> None:
    """Write the RTS-GMLC market, run its year, and print the funding by month."""
    from ftr_assets.inputs.demo import MARK, demo_files
    from ftr_assets.inputs.folder import write_folder
    from pipelines.display import progress

    settings = options.folder / "market.toml"
    # A demo that is already there may have been edited, so it is run as it stands.
    if not (settings.is_file() and settings.read_bytes().startswith(MARK.encode())):
        with progress("Writing the demo market"):
            write_folder(options.folder, demo_files())
    _run(options.folder)
    print(f'\nNext: ftr sql {options.folder} "FROM settlements LIMIT 10"   or   ftr ui {options.folder}')


def check(options: Namespace) -> None:
    """List every problem in a market's inputs."""
    from ftr_assets.inputs.market import read_market
    from ftr_assets.inputs.problems import counted
    from ftr_assets.store.store import Store

    if (store := Store(options.folder)).manifest.parts:
        store.mend_catalog()
    market = read_market(options.folder)
    operations = market.case.operations
    _describe_grid(market.case)
    filed = {
        table.removesuffix("s"): sum(rows.height for (name, _), rows in market.filed.items() if name == table)
        for table in market.blank
    }
    for counts in (
        {
            "resource": operations.offers["resource"].n_unique(),
            "load": operations.loads["load"].n_unique(),
            "outage": operations.outages.height,
        },
        {"holding": market.holdings.height} | filed,
    ):
        print(", ".join(counted(count, thing) for thing, count in counts.items()) + ".")
    print("No problems found.")


def _describe_grid(case: "Case") -> None:
    from ftr_assets.grid.states import GridState
    from ftr_assets.inputs.problems import counted

    network = case.network
    contingencies = GridState.of(network).contingencies
    print(
        f"{counted(len(network.buses), 'bus', 'buses')}, "
        f"{counted(len(network.branches), 'branch', 'branches')}, "
        f"{counted(len(contingencies.applied), 'contingency', 'contingencies')}."
    )
    for note in case.omissions:
        print(note)


def run(options: Namespace) -> None:
    """Bring a market's results up to date, doing only what is missing or stale."""
    from ftr_assets.rights.months import is_month

    if options.through is not None and not is_month(options.through):
        raise InputError.at("--through", f"'{options.through}' is not a month such as 2020-03")
    _run(options.folder, options.through, options.reclear, options.cluster)


def _run(folder: Path, through: str | None = None, reclear: bool = False, cluster: str | None = None) -> None:
    from ftr_assets.inputs.problems import counted
    from ftr_assets.store.store import Store
    from pipelines.display import progress, show
    from pipelines.run import Request, update

    with progress("Reading the market") as bar:
        outcome = update(
            folder,
            Request(through, reclear, cluster),
            say=lambda text: print(text, file=sys.stderr),
            advance=lambda partition, done, total: bar(
                description=f"Running {partition}", completed=done, total=total
            ),
        )
    for warning in outcome.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    store, done = Store(folder), outcome.computed
    if outcome.restored:
        print(f"Restored {counted(len(outcome.restored), 'missing file')}.")
    print(f"Computed {counted(len(done), 'step')}." if done else "Up to date: nothing to recompute.")
    funding = store.read_all("funding").sort("month")
    rare = ("uplift", "owner_charges", "owner_credits", "contract_refunds")
    unused = [name for name in rare if not (funding[name] != 0).any()]
    show(funding.drop("rule", *unused), "Funding by month", most_rows=None)
    if (losses := store.read_all("loss_funding")).height:
        show(losses.sort("month"), "The loss account by month", most_rows=None)
