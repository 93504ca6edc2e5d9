"""A grid as a MATPOWER or PSS/E file gives it, AC data included, and the DC tables that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.errors import Problem
from ftr_assets.grid.network import BASE_MVA
from ftr_assets.inputs.problems import Problems, counted

PV, SLACK, ISOLATED = 2, 3, 4
UNBOUNDED_MW = 1e6  # stands in for an infinite output


def _schema(names: str, numbers: str, *flags: str) -> pl.Schema:
    return pl.Schema(
        dict.fromkeys(names.split(), pl.String())
        | dict.fromkeys(numbers.split(), pl.Float64())
        | dict.fromkeys(flags, pl.Boolean())
        | {"row": pl.Int64()}  # the line of the file
    )


# Impedances are per unit on 100 MVA. A tap and its shift stand at the from end, before the impedance.
BUSES = _schema(
    "bus name area zone owner",
    "type base_kv vm_pu va_deg min_vm_pu max_vm_pu min_emergency_pu max_emergency_pu",
)
BRANCHES = _schema(
    "branch from_bus to_bus circuit device",  # the windings of one transformer share a `device`
    "r x b g_from b_from g_to b_to tap shift_deg rate_a rate_b min_angle_deg max_angle_deg "
    "min_tap max_tap min_shift_deg max_shift_deg",
    "in_service",
)
UNITS = _schema("unit bus", "mw mvar min_mw max_mw min_mvar max_mvar vm_pu", "in_service")
LOADS = _schema("bus", "mw mvar")
SHUNTS = _schema("bus", "g_mw b_mvar min_mvar max_mvar")  # at a voltage of 1 per unit; a range if switched
LINKS = _schema("link from_bus to_bus", "min_mw max_mw loss_mw loss_share", "in_service")
OFFERS = _schema("resource bus", "mw price slope min_mw fixed_cost")
INTERFACES = _schema("interface branch", "weight limit_mw emergency_mw reverse_mw")


@dataclass(frozen=True)
class GridFile:
    path: Path
    buses: pl.DataFrame
    branches: pl.DataFrame
    units: pl.DataFrame
    loads: pl.DataFrame
    shunts: pl.DataFrame
    links: pl.DataFrame
    offers: pl.DataFrame | None = None  # None if the file has no costs that can be used
    cost_problems: Sequence[Problem] = ()  # these stop a dispatch, but no auction
    interfaces: pl.DataFrame = field(default_factory=INTERFACES.to_frame)
    converters: pl.DataFrame = field(default_factory=UNITS.to_frame)  # DC lines' ends, as reactive sources
    aliases: dict[tuple[str, str, str], str] = field(default_factory=dict)  # (bus, bus, circuit): branch
    notes: list[str] = field(default_factory=list)  # what is left out or simplified

    @property
    def live_buses(self) -> pl.DataFrame:
        return self.buses.filter(pl.col("type") != ISOLATED)

    def live(self, table: pl.DataFrame) -> pl.DataFrame:
        """The rows that are in service, and at no isolated bus."""
        dead = self.buses.filter(pl.col("type") == ISOLATED)["bus"].implode()
        tests = [~pl.col(name).is_in(dead) for name in ("bus", "from_bus", "to_bus") if name in table.columns]
        tests += [pl.col("from_bus") != pl.col("to_bus")] * ("to_bus" in table.columns)
        return table.filter(*tests, *[pl.col("in_service")] * ("in_service" in table.columns))

    @property
    def reference_bus(self) -> str | None:
        """The first slack bus that a branch reaches."""
        branches = self.live(self.branches)
        reached = pl.concat([branches["from_bus"], branches["to_bus"]]).implode()
        slack = self.buses.filter(pl.col("type") == SLACK, pl.col("bus").is_in(reached))
        return slack["bus"][0] if slack.height else None

    def check(self, problems: Problems) -> None:
        file, before = pl.lit(str(self.path)), len(problems)
        buses = self.buses.with_columns(file=file)
        if self.live_buses.is_empty():
            problems.add(self.path, None, "has no bus in service")
        problems.repeated(buses, "bus")
        problems.flag(
            buses, ~pl.col("type").is_in([1.0, 2.0, 3.0, 4.0]), "bus type {type:g} is not 1, 2, 3 or 4"
        )
        known = set(buses["bus"])
        for table in (self.branches, self.units, self.loads, self.shunts, self.links):
            for name in {"bus", "from_bus", "to_bus"} & set(table.columns) if len(problems) == before else ():
                stranger = ~pl.col(name).is_in(list(known))
                problems.flag(
                    table.with_columns(file=file), stranger, f"bus {{{name}}} is not in the bus data"
                )


def dc_tables(grid: GridFile, angle_limits: bool | None) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """The tables of a market folder, each with the file's line in `row`; and what they leave out.

    `angle_limits` says whether those become limits on flows. It is None where the model holds them itself.
    """
    buses, branches, links = grid.live_buses, grid.live(grid.branches), grid.live(grid.links)
    notes = []
    left_out = [
        (grid.buses.height - buses.height, "isolated bus", "isolated buses"),
        (grid.branches.height - branches.height, "branch", "branches"),
        (grid.units.height - grid.live(grid.units).height, "unit", None),
        (grid.links.height - links.height, "DC line", None),
    ]
    if parts := [counted(*each) for each in left_out if each[0]]:
        notes.append(f"Left out, as out of service or not joining two live buses: {', '.join(parts)}.")
    branches, tighter = _with_limits(branches, bool(angle_limits))
    if tighter and angle_limits is False:
        notes.append(
            f"Not enforced: the angle limits of {counted(tighter, 'branch', 'branches')}, which are "
            "tighter than the ratings. The setting grid.angle_limits turns them on."
        )
    if lossy := links.filter(pl.col("loss_share") != 0).height:
        notes.append(f"Not modelled: losses that grow with the flow, on {counted(lossy, 'DC line')}.")

    # A link can always stand at zero, so the flow that a DC line must carry becomes a fixed transfer.
    least, most = pl.col("min_mw"), pl.col("max_mw")
    links = links.with_columns(fixed_mw=least.clip(0) + most.clip(upper_bound=0))
    fixed = pl.col("fixed_mw")
    transfers = pl.concat(
        [
            links.select(load=pl.col("link") + " from", bus="from_bus", mw=fixed, row="row"),
            links.select(
                load=pl.col("link") + " to",
                bus="to_bus",
                mw=pl.col("loss_mw") - fixed * (1 - pl.col("loss_share")),
                row="row",
            ),
        ]
    )
    if forced := links.filter((fixed != 0) | (pl.col("loss_mw") != 0)).height:
        notes.append(
            f"Entered as fixed loads: the minimum flow and fixed loss of {counted(forced, 'DC line')}."
        )
    demand = pl.concat(
        [grid.loads.select("bus", "mw", "row"), grid.shunts.select("bus", mw="g_mw", row="row")]
    )
    loads = (
        grid.live(demand).group_by("bus", maintain_order=True).agg(pl.col("mw").sum(), pl.col("row").min())
    )
    loads = pl.concat([loads.select(load="bus", bus="bus", mw="mw", row="row"), transfers])

    tables = {
        "buses": buses.select("bus", "row", zone="area" if buses["area"].n_unique() > 1 else "zone"),
        "branches": branches,
        "links": links.select(
            "link", "from_bus", "to_bus", "row", limit_mw=most - fixed, reverse_mw=fixed - least
        ),
        "interfaces": grid.interfaces.filter(pl.col("branch").is_in(branches["branch"].implode())),
        "loads": loads.filter(pl.col("mw") != 0),
    }
    return tables | ({} if grid.offers is None else {"offers": grid.offers}), notes


def _with_limits(branches: pl.DataFrame, angle_limits: bool) -> tuple[pl.DataFrame, int]:
    """Also counts the branches that their angle limits hold below their rating."""
    rating, emergency = (pl.when(pl.col(name) != 0).then(name) for name in ("rate_a", "rate_b"))
    mw_per_degree = BASE_MVA * np.pi / 180 / (pl.col("x") * pl.col("tap"))
    low, high = (
        (pl.col(name) - pl.col("shift_deg")) * mw_per_degree for name in ("min_angle_deg", "max_angle_deg")
    )
    forward = pl.when(pl.col("x") > 0).then(high).when(pl.col("x") < 0).then(low)
    reverse = -pl.when(pl.col("x") > 0).then(low).when(pl.col("x") < 0).then(high)
    tighter = (pl.min_horizontal(forward, reverse) < rating.fill_null(np.inf)).fill_null(False)
    limits: dict[str, pl.Expr] = {"limit_mw": rating, "emergency_mw": emergency}
    if angle_limits:
        limits = {
            "limit_mw": pl.min_horizontal(rating, forward),
            "emergency_mw": pl.when(tighter)
            .then(pl.coalesce(emergency, rating, np.inf))
            .otherwise(emergency),
            "reverse_mw": pl.when(tighter).then(pl.min_horizontal(rating, reverse).fill_null(np.inf)),
        }
    shift = ["shift_deg", *["min_shift_deg", "max_shift_deg"] * bool(branches["min_shift_deg"].count())]
    table = branches.select("branch", "from_bus", "to_bus", "r", "x", "tap", *shift, "row", **limits)
    return table, branches.filter(tighter).height
