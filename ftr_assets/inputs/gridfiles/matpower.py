"""MATPOWER cases and change tables. Branches and units are named by their 1-based row, buses by number."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.errors import InputError
from ftr_assets.grid.network import BASE_MVA
from ftr_assets.inputs.gridfiles import model
from ftr_assets.inputs.gridfiles.matlab import CONSTANTS, Script, read_script
from ftr_assets.inputs.gridfiles.model import UNBOUNDED_MW, GridFile
from ftr_assets.inputs.problems import Problems, counted

# For each table: the columns that it must have, those that are read, and those that hold whole numbers.
_SHAPES = {
    "bus": (7, 13, [0, 1]),
    "branch": (11, 13, [0, 1]),
    "gen": (10, 10, [0]),
    "dcline": (11, 17, [0, 1]),
    "if.map": (2, 2, [0, 1]),
    "if.lims": (3, 3, [0]),
    "chgtab": (7, 7, [0, 3]),
}
_NOT_MODELLED = {
    "dclinecost": "costs of DC lines",
    "reserves.req": "reserve requirements",
    "A": "user constraints",
    "N": "user costs",
}
_Step = tuple[float, float, float, float]  # mw, price, slope, fixed cost


def read_matpower(path: Path, ac: bool = False) -> GridFile:
    """`ac` only adds the notes of what the AC model leaves out."""
    script, problems = read_script(path), Problems()
    if missing := [name for name in ("baseMVA", "bus", "branch") if name not in script.values]:
        if "chgtab" in script.values:
            raise InputError.at(path, "is a list of contingencies, not a case; give it with --contingencies")
        raise InputError.at(path, f"is not a MATPOWER case: it has no {' or '.join(missing)}")
    base = script.values["baseMVA"]
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError.at(path, "baseMVA is not a positive number", *map(int, script.lines["baseMVA"][:1]))
    scale = BASE_MVA / base.item()
    bus, branch, gen, dcline, members, ratings = (
        _table(path, script, name, problems)
        for name in ("bus", "branch", "gen", "dcline", "if.map", "if.lims")
    )
    problems.stop_if_any()

    def frame(schema: pl.Schema, table: str, **columns: Any) -> pl.DataFrame:
        lines = script.lines.get(table, np.zeros(0, dtype=np.int64))
        given = {name: _names(each) if schema[name] == pl.String else each for name, each in columns.items()}
        return pl.concat([schema.to_frame(), pl.DataFrame(given | {"row": lines})], how="diagonal_relaxed")

    def angle_limit(degrees: Floats) -> pl.Series:
        unset = (np.abs(degrees) >= 360) | ((branch[11] == 0) & (branch[12] == 0))
        return pl.Series(np.where(unset, np.nan, degrees)).fill_nan(None)

    grid = GridFile(
        path,
        buses=frame(
            model.BUSES,
            "bus",
            **dict(zip(("bus", "type"), bus[:2], strict=True)),
            **dict(
                zip(
                    ("area", "vm_pu", "va_deg", "base_kv", "zone", "max_vm_pu", "min_vm_pu"),
                    bus[6:],
                    strict=True,
                )
            ),
        ),
        branches=frame(
            model.BRANCHES,
            "branch",
            branch=np.arange(branch.shape[1]) + 1,
            from_bus=branch[0],
            to_bus=branch[1],
            r=branch[2] * scale,
            x=branch[3] * scale,
            b=branch[4] / scale,
            rate_a=branch[5],
            rate_b=branch[6],
            tap=np.where(branch[8] == 0, 1, branch[8]),
            shift_deg=branch[9],
            in_service=branch[10] != 0,
            min_angle_deg=angle_limit(branch[11]),
            max_angle_deg=angle_limit(branch[12]),
        ),
        units=frame(
            model.UNITS,
            "gen",
            unit=np.arange(gen.shape[1]) + 1,
            **dict(zip(("bus", "mw", "mvar", "max_mvar", "min_mvar", "vm_pu"), gen[:6], strict=True)),
            in_service=gen[7] > 0,
            max_mw=np.nan_to_num(gen[8], posinf=UNBOUNDED_MW),
            min_mw=np.nan_to_num(gen[9], neginf=-UNBOUNDED_MW),
        ),
        loads=frame(model.LOADS, "bus", bus=bus[0], mw=bus[2], mvar=bus[3]),
        shunts=frame(model.SHUNTS, "bus", bus=bus[0], g_mw=bus[4], b_mvar=bus[5]),
        links=frame(
            model.LINKS,
            "dcline",
            link=np.arange(dcline.shape[1]) + 1,
            from_bus=dcline[0],
            to_bus=dcline[1],
            in_service=dcline[2] > 0,
            min_mw=dcline[9],
            max_mw=dcline[10],
            loss_mw=dcline[15],
            loss_share=dcline[16],
        ).with_columns(link="dcline " + pl.col("link")),
        converters=pl.concat(
            frame(
                model.UNITS,
                "dcline",
                bus=dcline[end],
                mw=(-dcline[3], dcline[3] * (1 - dcline[16]) - dcline[15])[end],
                mvar=dcline[5 + end],
                vm_pu=dcline[7 + end],
                min_mvar=dcline[11 + 2 * end],
                max_mvar=dcline[12 + 2 * end],
                in_service=dcline[2] > 0,
            )
            for end in (0, 1)
        ),
        notes=[
            f"Not modelled: {what} ({name})."
            for name, what in _NOT_MODELLED.items()
            if name in script.values and script.values[name][:, 4 * name.endswith("cost") :].any()
        ]
        + (_ac_notes(script, gen) if ac else []),
    )
    interfaces = frame(
        model.INTERFACES,
        "if.map",
        interface=members[0],
        branch=np.abs(members[1]),
        weight=np.sign(members[1]),
    ).update(
        pl.DataFrame({"interface": _names(ratings[0]), "limit_mw": ratings[2], "reverse_mw": -ratings[1]}),
        on="interface",
    )
    file = pl.lit(str(path))
    problems.unknown(interfaces.with_columns(file=file), "branch", grid.branches["branch"], "a row of branch")
    problems.flag(
        grid.links.with_columns(file=file),
        pl.col("min_mw") > pl.col("max_mw"),
        "PMIN of {link} is above its PMAX",
    )
    grid.check(problems)
    problems.stop_if_any()
    return _with_offers(
        replace(grid, interfaces=interfaces.with_columns(interface="if " + pl.col("interface"))), script
    )


def _ac_notes(script: Script, gen: Floats) -> list[str]:
    none = np.zeros((0, 0))
    reactive_costs = script.values.get("gencost", none)[gen.shape[1] :, 4:]
    curves = script.values.get("gen", none)[:, 10:12]
    is_load = (gen[7] > 0) & (gen[9] < 0) & (gen[8] == 0)
    return [
        f"Not modelled: {what}."
        for what, is_there in (
            ("costs of reactive power (the second half of gencost)", reactive_costs.any()),
            ("capability curves (PC1, PC2), so QMIN and QMAX hold at any output", np.diff(curves).any()),
            ("the fixed power factor of dispatchable loads", gen[3:5, is_load].any()),
        )
        if is_there
    ]


def read_contab(path: Path, problems: Problems) -> tuple[pl.DataFrame, list[str]]:
    """The branch outages of a change table, as `contingency, branch, row`; and what else it holds."""
    script = read_script(path)
    if "chgtab" not in script.values:
        raise InputError.at(path, "is not a MATPOWER list of contingencies: it has no chgtab")
    label, _, table, row, column, change, value = _table(path, script, "chgtab", problems)
    to_zero = (value == 0) & (change != CONSTANTS["CT_ADD"]) & (row > 0)
    of_branch = to_zero & (table == CONSTANTS["CT_TBRCH"]) & (column == CONSTANTS["BR_STATUS"])
    of_unit = to_zero & (table == CONSTANTS["CT_TGEN"]) & (column == CONSTANTS["GEN_STATUS"])
    outages = pl.DataFrame(
        {"contingency": _names(label), "branch": _names(row), "row": script.lines["chgtab"]}
    )
    outages = outages.filter(of_branch)
    notes = [
        f"Skipped in {path.name}: {counted(int(rows.sum()), *what)}."
        for rows, what in (
            (of_unit, ("generator outage", None)),
            (~of_branch & ~of_unit, ("change that is no outage", "changes that are no outages")),
        )
        if rows.any()
    ]
    return outages, notes


def _table(path: Path, script: Script, name: str, problems: Problems) -> Floats:
    """By columns, padded with zeros."""
    least, read, whole = _SHAPES[name]
    table = script.values.get(name, np.zeros((0, 0)))
    padded = np.zeros((read, len(table)))
    if len(table) and table.shape[1] < least:
        cause = f"{name} has {table.shape[1]} columns, but needs at least {least}"
        problems.add(path, int(script.lines[name][0]), cause)
    elif len(table):
        padded[: table.shape[1]] = table.T[:read]
        names = np.nan_to_num(padded[whole], posinf=0.5, neginf=0.5)
        for wrong, cause in (
            (np.isnan(padded).any(axis=0), f"this row of {name} holds NaN"),
            (
                ((names % 1 != 0) | (np.abs(names) > 1e15)).any(axis=0),
                f"this row of {name} needs a whole number",
            ),
        ):
            for line in script.lines[name][wrong]:
                problems.add(path, int(line), cause)
    return padded


def _with_offers(grid: GridFile, script: Script) -> GridFile:
    gencost, problems, steps = script.values.get("gencost", np.zeros((0, 0))), Problems(), []
    if not gencost.size:
        return grid
    for unit in grid.live(grid.units).iter_rows(named=True):
        name, at, least_mw = unit["unit"], int(unit["unit"]) - 1, unit["min_mw"]
        if at >= len(gencost):
            problems.add(grid.path, unit["row"], f"unit {name} has no row in gencost")
            continue
        if least_mw > unit["max_mw"]:
            problems.add(grid.path, unit["row"], f"PMIN of unit {name} is above its PMAX")
            continue
        try:
            steps += [
                (name, unit["bus"], mw, price, slope, least_mw, fixed, unit["row"])
                for mw, price, slope, fixed in _steps(gencost[at], least_mw, unit["max_mw"])
            ]
        except ValueError as error:
            problems.add(grid.path, int(script.lines["gencost"][at]), f"the cost of unit {name} {error}")
    offers = None if problems else pl.DataFrame(steps, schema=model.OFFERS, orient="row")
    return replace(grid, offers=offers, cost_problems=problems.found)


def _steps(cost: Floats, least_mw: float, most_mw: float) -> list[_Step]:
    if len(cost) < 4 or cost[0] not in (1, 2) or not 0 <= cost[3] <= len(cost):
        raise ValueError(
            "is neither piecewise linear (model 1) nor a polynomial (model 2) of the stated length"
        )
    count = int(cost[3]) * (2 if cost[0] == 1 else 1)
    terms = cost[4 : 4 + count]
    if len(terms) < count or not (np.abs(terms) < 1e12).all():
        raise ValueError(f"does not have the {count} finite values that its NCOST calls for")
    if cost[0] == 2:
        *higher, square, linear, constant = np.concatenate([np.zeros(3), terms])
        if any(higher) or square < 0:
            raise ValueError("is of a degree above two" if any(higher) else "is not convex")
        return [(most_mw, linear, 2 * square, constant)]
    mw, total = terms.reshape(-1, 2).T
    if len(mw) < 2 or (np.diff(mw) <= 0).any():
        raise ValueError("needs two or more points, in rising order of MW")
    price = np.diff(total) / np.diff(mw)
    # Points rounded for print can put a straight line's slopes slightly out of order.
    if (np.diff(price) < -1e-3 * np.abs(price[1:]) - 1e-6).any():
        raise ValueError("is not convex: a later segment is cheaper than an earlier one")
    price = np.maximum.accumulate(price)
    # The end segments extend to the unit's limits. The first one in range starts from zero.
    tops = np.append(mw[1:-1], np.inf).clip(max=most_mw)
    first = int(np.argmax(tops >= least_mw))
    widths, constant = np.diff(tops[first:], prepend=0), total[first] - price[first] * mw[first]
    return [
        (width, each, 0.0, 0.0 if index else constant)
        for index, (width, each) in enumerate(zip(widths, price[first:], strict=True))
        if width or not index
    ]


def _names(numbers: Floats | Ints) -> pl.Series:
    return pl.Series(numbers).cast(pl.Int64, strict=False).cast(pl.String)
