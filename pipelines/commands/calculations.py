"""Single calculations on a case: dispatch, auction and sft."""

import logging
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import wraps
from logging.handlers import BufferingHandler
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING

import ftr_assets
from ftr_assets.clearing.progress import time_limit
from ftr_assets.errors import InputError
from ftr_assets.grid.models import NETWORK_MODELS
from pipelines.commands import Commands, command

if TYPE_CHECKING:
    import polars as pl

    from ftr_assets.inputs.case import Case

_LONGEST_NOTE = 1000


def register(commands: Commands) -> None:
    parser = calculation(commands, "dispatch", dispatch)
    add_network(parser)
    parser = calculation(commands, "auction", auction)
    parser.add_argument("bids", metavar="BIDS", type=Path, help="the table of bids")
    add_network(parser)
    add_capacity(parser, holdings=True)
    parser.add_argument(
        "--explain",
        metavar="ID",
        action="append",
        default=[],
        help="show why this bid won or lost; may be repeated",
    )
    parser.add_argument(
        "--quote", metavar="FILE", type=Path, help="also price these rights, laid out as holdings are"
    )
    parser = calculation(commands, "sft", sft)
    parser.add_argument("rights", metavar="RIGHTS", type=Path, help="the table of rights")
    add_network(parser)
    add_capacity(parser, holdings=False)


def calculation(commands: Commands, name: str, run: Callable[[Namespace], int | None]) -> ArgumentParser:
    @wraps(run)
    def within_time(options: Namespace) -> int | None:
        if options.time_limit is not None and not options.time_limit > 0:
            raise InputError.at("--time-limit", f"{options.time_limit:g} is not a positive number of seconds")
        with time_limit(options.time_limit):
            return run(options)

    parser = command(commands, name, showing_notes(within_time))
    parser.add_argument(
        "case", metavar="CASE", type=Path, help="a folder of tables, a MATPOWER .m or a PSS/E .raw file"
    )
    parser.add_argument(
        "--contingencies",
        metavar="n-1|none|FILE",
        help="FILE is a table, a MATPOWER contab or a PSS/E .con file "
        "(default: as market.toml says, else the case's own list, else n-1)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="write the result tables there as CSV")
    parser.add_argument(
        "--time-limit",
        metavar="SECONDS",
        type=float,
        help="give up after this long (default: as market.toml says)",
    )
    return parser


def showing_notes(run: Callable[[Namespace], int | None]) -> Callable[[Namespace], int | None]:
    """What the calculation left out goes to standard error, and in full to `notes.txt` under `--out`."""

    @wraps(run)
    def wrapped(options: Namespace) -> int | None:
        log, handler = logging.getLogger("ftr.notes"), BufferingHandler(sys.maxsize)
        level = log.level
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        try:
            status = run(options)
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            notes = list(dict.fromkeys(record.getMessage() for record in handler.buffer))
            for note in notes:
                rest = " ... (--out writes the rest to notes.txt)"
                print(shorten(note, _LONGEST_NOTE, placeholder=rest), file=sys.stderr)
        if options.out and notes:
            (options.out / "notes.txt").write_text("\n".join(notes) + "\n", encoding="utf-8")
        return status

    return wrapped


def add_network(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--network", choices=NETWORK_MODELS, help="the network model (default: as market.toml says, else dc)"
    )


def add_capacity(parser: ArgumentParser, holdings: bool) -> None:
    parser.add_argument(
        "--capacity",
        metavar="SHARE",
        type=float,
        default=1.0,
        help="the share of every limit on offer (default: 1)",
    )
    if holdings:
        parser.add_argument(
            "--holdings",
            metavar="FILE",
            type=Path,
            help="rights already held (default: the case's holdings table)",
        )


def dispatch(options: Namespace) -> None:
    """Dispatch a case's hours under its contingencies, and price every node."""
    import polars as pl

    from ftr_assets.settlement.losses import local_optima
    from pipelines.display import progress, show

    check_out(options)
    with progress("Dispatching") as update:
        tables = ftr_assets.dispatch(
            options.case,
            contingencies=options.contingencies,
            network=options.network,
            progress=lambda done, total: update(advance=done, total=total),
        )
    write_out(options, tables)
    hours, prices, binding = tables["hours"], tables["prices"], tables["binding_constraints"]
    show(
        hours.select(
            pl.len().alias("hours"),
            pl.col("cost", "rent").sum().round(2),
            unserved_mwh=pl.col("unserved_mw").sum(),
            overload_mwh=pl.col("overload_mw").sum(),
        )
    )
    if (losses := tables.get("hourly_losses")) is not None:
        show(
            losses.select(loss_mwh=pl.col("loss_mw").sum(), loss_surplus=pl.col("surplus").sum().round(2)),
            "Losses",
        )
        if note := local_optima(losses):
            print(note)
    show(
        prices.group_by("node", maintain_order=True).agg(
            pl.col("lmp", "energy", "congestion", "loss").mean()
        ),
        "Mean prices",
    )
    if binding.height:
        costliest = binding.group_by("element", "direction", "contingency", maintain_order=True).agg(
            hours=pl.len(),
            mean_shadow_price=pl.col("shadow_price").mean(),
            rent=(pl.col("shadow_price") * pl.col("market_flow_mw")).sum().round(2),
        )
        show(
            costliest.sort("rent", descending=True, maintain_order=True), "Binding constraints", most_rows=10
        )
    if (limits := tables.get("binding_ac_limits")) is not None and limits.height:
        dearest = limits.group_by("kind", "element", "contingency", maintain_order=True).agg(
            hours=pl.len(), mean_value=pl.col("value").mean(), mean_shadow_price=pl.col("shadow_price").mean()
        )
        order = pl.col("kind") == "reactive_shortage", "mean_shadow_price"
        show(dearest.sort(order, descending=True, maintain_order=True), "Binding AC limits", most_rows=10)


def auction(options: Namespace) -> None:
    """Clear one auction."""
    import polars as pl

    from pipelines.commands.explain import show_explanation
    from pipelines.display import progress, show

    check_out(options)
    with progress("Clearing"):
        tables = ftr_assets.auction(
            options.case,
            options.bids,
            holdings=options.holdings,
            capacity=options.capacity,
            contingencies=options.contingencies,
            explain=options.explain,
            quote=options.quote,
            network=options.network,
        )
    write_out(options, tables)
    awards = tables["awards"]
    print(
        f"{(awards['mw'] > 0).sum():,} of {awards.height:,} bids won {awards['mw'].sum():,.1f} MW. "
        f"Revenue: {awards['amount'].sum():,.2f}."
    )
    show(
        awards.select(
            "id",
            "participant",
            "kind",
            "side",
            "source",
            "sink",
            "requested_mw",
            "bid_price",
            "mw",
            "price",
            "amount",
        ),
        "Awards",
    )
    if tables["auction_constraints"].height:
        show(
            tables["auction_constraints"].sort("shadow_price", descending=True, maintain_order=True),
            "Binding constraints",
            most_rows=10,
        )
    show_raised_limits(tables)
    for name in options.explain:
        show_explanation(
            awards.filter(pl.col("id") == name), tables["price_parts"].filter(pl.col("id") == name)
        )
    if options.quote:
        show(tables["quotes"], "Quotes")


def sft(options: Namespace) -> int:
    """Test whether a set of rights is simultaneously feasible. Exits 1 if it is not."""
    import polars as pl

    from pipelines.display import progress, show

    check_out(options)
    with progress("Testing"):
        tables = ftr_assets.sft(
            options.case,
            options.rights,
            capacity=options.capacity,
            contingencies=options.contingencies,
            network=options.network,
        )
    write_out(options, tables)
    violations = tables["violations"]
    if violations.is_empty():
        print("Feasible: no constraint is exceeded.")
        return 0
    show(
        violations.sort(pl.col("limit_mw") - pl.col("flow_mw"), maintain_order=True),
        f"Not feasible. Constraints exceeded: {violations.height:,}",
    )
    if "reactive_factors" in tables:
        show(
            tables["reactive_factors"].sort("reactive_factor", maintain_order=True),
            "Suggested for the column reactive_factor of branches, so that DC awards fit the AC grid",
            most_rows=10,
        )
    return 1


def show_raised_limits(tables: "dict[str, pl.DataFrame]") -> None:
    from pipelines.display import show

    if tables["raised_limits"].height:
        show(
            tables["raised_limits"].drop("stage"),
            "Limits raised to the flow of the rights already held",
            most_rows=10,
        )


def check_out(options: Namespace) -> None:
    """Before the work, not after it."""
    if (
        options.out
        and not next(path for path in (options.out, *options.out.resolve().parents) if path.exists()).is_dir()
    ):
        raise InputError.at(options.out, "is not a folder")


def write_out(options: Namespace, tables: "dict[str, pl.DataFrame]") -> None:
    import polars as pl

    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            flat = table.select(pl.exclude("legs"))
            flat.write_csv(options.out / f"{name}.csv", datetime_format="%Y-%m-%dT%H:%M:%S%:z")


def describe_grid(case: "Case") -> None:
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
