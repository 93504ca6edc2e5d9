"""MATPOWER `.m` cases, read as data and never run, and restated as the tables of a market folder."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats, Ints
from ftr_assets.errors import InputError
from ftr_assets.grid.network import BASE_MVA
from ftr_assets.inputs.cells import decode

_ASSIGNMENT = re.compile(r"\w+\.([\w.]+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[^;\n]*)[ \t]*;?")
_LEAST_COLUMNS = {"bus": 9, "branch": 11, "gen": 10, "gencost": 4, "dcline": 11}
_ISOLATED, _SLACK = 4, 3


@dataclass(frozen=True)
class GridFile:
    tables: dict[str, pl.DataFrame]
    reference_bus: str | None


def read_matpower(path: Path) -> GridFile:
    """Branches and units are named by their 1-based row, buses by their number."""
    base_mva, matrices = _parse(path)
    bus, branch, gen, dcline = (matrices[name] for name in ("bus", "branch", "gen", "dcline"))
    bus = bus[bus[:, 1] != _ISOLATED]
    isolated = np.setdiff1d(matrices["bus"][:, 0], bus[:, 0])

    def in_service(matrix: Floats, status: int, ends: int) -> tuple[Floats, pl.Series]:
        rows = np.flatnonzero((matrix[:, status] > 0) & ~np.isin(matrix[:, :ends], isolated).any(axis=1))
        return matrix[rows], _names(rows + 1)

    branch, branch_names = in_service(branch, 10, 2)
    dcline, link_names = in_service(dcline, 2, 2)
    demand_mw = bus[:, 2] + bus[:, 4]  # a shunt draws its Gs at 1 per unit
    loaded = _names(bus[demand_mw != 0, 0])
    tables = {
        "buses": pl.DataFrame({"bus": _names(bus[:, 0]), "zone": _names(bus[:, 6])}),
        "branches": pl.DataFrame(
            {
                "branch": branch_names,
                "from_bus": _names(branch[:, 0]),
                "to_bus": _names(branch[:, 1]),
                "r": branch[:, 2] * BASE_MVA / base_mva,
                "x": branch[:, 3] * BASE_MVA / base_mva,
                "limit_mw": np.where(branch[:, 5] > 0, branch[:, 5], np.nan),
                "emergency_mw": np.where(branch[:, 6] > 0, branch[:, 6], np.nan),
                "tap": branch[:, 8],
                "shift_deg": branch[:, 9],
            }
        ),
        "links": pl.DataFrame(
            {
                "link": "dcline " + link_names,
                "from_bus": _names(dcline[:, 0]),
                "to_bus": _names(dcline[:, 1]),
                "limit_mw": dcline[:, 10].clip(0),
                "reverse_mw": (-dcline[:, 9]).clip(0),
            }
        ),
        "loads": pl.DataFrame({"load": loaded, "bus": loaded, "mw": demand_mw[demand_mw != 0]}),
    }
    if len(matrices["gencost"]):
        tables["offers"] = _offers(path, *in_service(gen, 7, 1), matrices["gencost"])
    slack = _names(bus[bus[:, 1] == _SLACK, 0])
    return GridFile(tables, slack[0] if len(slack) else None)


def _offers(path: Path, gen: Floats, names: pl.Series, gencost: Floats) -> pl.DataFrame:
    steps = []
    for name, bus, (most_mw, least_mw) in zip(names, _names(gen[:, 0]), gen[:, 8:10], strict=True):
        if int(name) > len(gencost):
            raise InputError.at(path, f"gencost has no row for unit {name}")
        cost = gencost[int(name) - 1]
        count = int(cost[3])
        if cost[0] == 2 and count <= len(cost) - 4:
            *higher, square, linear, constant = np.concatenate([np.zeros(3), cost[4 : 4 + count]])
            if not any(higher) and square >= 0:
                steps.append((name, bus, most_mw, linear, 2 * square, least_mw, constant))
                continue
        if cost[0] == 1 and 2 <= count <= (len(cost) - 4) // 2:
            mw, total = cost[4 : 4 + 2 * count].reshape(-1, 2).T
            price = np.diff(total) / np.diff(mw) if (np.diff(mw) > 0).all() else None
            if price is not None and (np.diff(price) > -1e-6 * np.abs(price[1:]) - 1e-9).all():
                # The end segments extend to the unit's limits. The first one in range starts from zero.
                tops = np.append(mw[1:-1], np.inf).clip(max=most_mw)
                first = int(np.argmax(tops >= min(least_mw, most_mw)))
                widths = np.diff(tops[first:], prepend=0)
                constant = total[first] - price[first] * mw[first]
                steps += [
                    (name, bus, width, each, 0.0, least_mw, 0.0 if index else constant)
                    for index, (width, each) in enumerate(zip(widths, price[first:], strict=True))
                    if width or not index
                ]
                continue
        raise InputError.at(path, f"gencost row {name} is not a convex quadratic or piecewise-linear cost")
    schema = {"resource": pl.String, "bus": pl.String} | dict.fromkeys(
        ["mw", "price", "slope", "min_mw", "fixed_cost"], pl.Float64
    )
    return pl.DataFrame(steps, schema=schema, orient="row")


def _parse(path: Path) -> tuple[float, dict[str, Floats]]:
    try:
        text = decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    except (OSError, UnicodeError) as error:
        raise InputError.at(path, f"cannot be read: {error}") from error
    text = re.sub(r"'[^'\n]*'|%[^\n]*", lambda match: "''" if match[0][0] == "'" else "", text)
    text = re.sub(r"(?m)^[ \t]*(function\b.*|end[ \t]*;?|return[ \t]*;?)[ \t]*$", "", text)

    def line_of(position: int) -> int:
        return text.count("\n", 0, position) + 1

    values: dict[str, re.Match[str]] = {}
    position = 0
    while start := re.compile(r"\S").search(text, position):
        match = _ASSIGNMENT.match(text, start.start())
        if match is None:
            raise InputError.at(
                path,
                "has code besides its tables; a case is read as data and never run",
                line_of(start.start()),
            )
        values[match[1]], position = match, match.end()
    if missing := [name for name in ("baseMVA", "bus", "branch") if name not in values]:
        raise InputError.at(path, f"is not a MATPOWER case of version 2: it has no {' or '.join(missing)}")

    def matrix(name: str, least_columns: int) -> Floats:
        body = re.sub(r"\.\.\..*\n", " ", values[name][2].strip("[]")) if name in values else ""
        rows = [row for row in (each.replace(",", " ").split() for each in re.split(r"[;\n]", body)) if row]
        try:
            found = np.array(rows, dtype=float) if rows else np.zeros((0, least_columns))
        except ValueError as error:
            raise InputError.at(
                path,
                f"{name} is not a table of numbers with rows of one length",
                line_of(values[name].start()),
            ) from error
        if found.shape[1] < least_columns:
            raise InputError.at(
                path, f"{name} has fewer than {least_columns} columns", line_of(values[name].start())
            )
        return found

    base_mva = float(matrix("baseMVA", 1).sum())
    if not base_mva > 0:
        raise InputError.at(path, "baseMVA is not a positive number", line_of(values["baseMVA"].start()))
    return base_mva, {name: matrix(name, columns) for name, columns in _LEAST_COLUMNS.items()}


def _names(numbers: Floats | Ints) -> pl.Series:
    return pl.Series(numbers).cast(pl.Int64, strict=False).cast(pl.String)
