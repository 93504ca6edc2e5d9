"""Single calculations on a case: dispatch, auction and sft."""

from argparse import Namespace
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
