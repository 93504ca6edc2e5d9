"""PSS/E RAW files. A bus is named by its number, and a branch `from-to-circuit`."""

from collections import Counter
from pathlib import Path

import polars as pl

from ftr_assets.grid.network import BASE_MVA
from ftr_assets.inputs.gridfiles import model
from ftr_assets.inputs.gridfiles.model import ISOLATED, GridFile
from ftr_assets.inputs.gridfiles.raw_records import SHUNT_BLOCKS, Raw, Record, read_records
from ftr_assets.inputs.gridfiles.transformers import transformer_branches
from ftr_assets.inputs.problems import Problems, counted

_NOT_MODELLED = {
    "area": "area interchange target",
    "multi-terminal DC": "multi-terminal DC line",
    "inter-area transfer": "inter-area transfer",
    "FACTS device": "FACTS device",
    "switched shunt": "switched shunt",
    "GNE device": "GNE device",
    "induction machine": "induction machine",
}
# A star bus is no real place, so its voltage must not bind.
_STAR_LIMITS = {"min_vm_pu": 0.5, "max_vm_pu": 1.5, "min_emergency_pu": None, "max_emergency_pu": None}


def read_raw(path: Path, ac: bool = False) -> GridFile:
    """`ac` only chooses the notes: the AC model leaves out less."""
    problems = Problems()
    raw = read_records(path, problems)
    problems.stop_if_any()
    records = raw.records
    buses = [_bus(record) for record in records["bus"]]
    branches = [_line(each, raw.base_mva) for each in (*records["branch"], *records["switching device"])]
    _add_transformers(path, raw, buses, branches, problems)
    links = [*map(_converter_line, records["two-terminal DC"]), *map(_vsc_line, records["VSC DC"])]
    voltages = {record["i"]: record["vm"] for record in records["bus"]}
    units = [_unit(record, voltages) for record in records["generator"]]
    for rows, key in ((branches, "branch"), (links, "link"), (units, "unit")):
        _tell_apart(rows, key)
    shunts = [
        {
            "bus": str(each["i"]),
            "g_mw": each.get("gl", 0),
            "b_mvar": each.get("bl", each.get("binit")),
            **_switched_range(each),
            "row": each["line"],
        }
        for each in (
            *records["bus"] * (raw.version == 30),
            *records["fixed shunt"],
            *records["switched shunt"],
        )
        if each.get("status", each.get("stat", 1))
    ]
    grid = GridFile(
        path,
        buses=pl.DataFrame(buses, schema=model.BUSES),
        branches=pl.DataFrame(branches, schema=model.BRANCHES),
        units=pl.DataFrame(units, schema=model.UNITS),
        loads=pl.DataFrame([_load(each) for each in records["load"] if each["status"]], schema=model.LOADS),
        shunts=pl.DataFrame(shunts, schema=model.SHUNTS),
        links=pl.DataFrame(links, schema=model.LINKS),
        converters=pl.DataFrame(
            [
                {"bus": link[end], "mw": sign * link["scheduled_mw"], "in_service": link["in_service"]}
                for link in links
                for end, sign in (("from_bus", -1), ("to_bus", 1))
            ],
            schema=model.UNITS,
        ),
        aliases=_multi_section_lines(records["multi-section line"], branches),
        notes=_notes(raw, links, ac),
    )
    grid.check(problems)
    problems.stop_if_any()
    return grid


def _bus(record: Record) -> Record:
    return {
        "bus": str(record["i"]),
        "name": record["name"],
        **{name: str(record[name]) for name in ("area", "zone", "owner")},
        "type": record["ide"],
        "base_kv": record["baskv"],
        "vm_pu": record["vm"],
        "va_deg": record["va"],
        "min_vm_pu": record.get("nvlo", 0.9),
        "max_vm_pu": record.get("nvhi", 1.1),
        "min_emergency_pu": record.get("evlo"),
        "max_emergency_pu": record.get("evhi"),
        "row": record["line"],
    }


def _line(record: Record, base_mva: float) -> Record:
    start, end = abs(record["i"]), abs(record["j"])  # a minus sign marks the metered end
    scale = BASE_MVA / base_mva
    admittances = {"b": "b", "g_from": "gi", "b_from": "bi", "g_to": "gj", "b_to": "bj"}
    return {
        "branch": f"{start}-{end}-{record['ckt']}",
        "from_bus": str(start),
        "to_bus": str(end),
        "circuit": record["ckt"].upper(),
        "r": record.get("r", 0) * scale,
        "x": record["x"] * scale,
        **{name: record.get(field, 0) / scale for name, field in admittances.items()},
        "tap": 1.0,
        "shift_deg": 0.0,
        "rate_a": record["rate_a"],
        "rate_b": record["rate_b"],
        "in_service": record["st"] != 0,
        "row": record["line"],
    }


def _add_transformers(
    path: Path, raw: Raw, buses: list[Record], branches: list[Record], problems: Problems
) -> None:
    base_kv = {record["i"]: record["baskv"] for record in raw.records["bus"]}
    by_name = {bus["bus"]: bus for bus in buses}
    corrections = {record["i"]: record["points"] for record in raw.records["impedance correction"]}
    for record in raw.records["transformer"]:
        ends = [str(abs(record[end])) for end in "ijk" if end != "k" or record[end]]
        name, shared = (
            "-".join([*ends, record["ckt"]]),
            {"circuit": record["ckt"].upper(), "row": record["line"]},
        )
        try:
            windings = transformer_branches(record, name, base_kv, raw.base_mva, corrections)
        except (ValueError, ArithmeticError) as error:
            problems.add(path, record["line"], f"transformer {name}: {error}")
            continue
        if len(windings) == 1:
            branches.append(windings[0] | shared | {"branch": name})
            continue
        branches += [
            each | shared | {"branch": f"{name}/{at}", "device": name} for at, each in enumerate(windings, 1)
        ]
        fed = any(each["in_service"] and by_name[each["from_bus"]]["type"] != ISOLATED for each in windings)
        star = {"bus": name, "name": None, "type": 1 if fed else ISOLATED, "row": record["line"]}
        buses.append(
            by_name[ends[0]] | star | _STAR_LIMITS | {"vm_pu": record["vmstar"], "va_deg": record["anstar"]}
        )


def _switched_range(record: Record) -> Record:
    """From all its reactors on to all its capacitors on. A fixed or locked shunt has none."""
    if not record.get("modsw"):
        return {}
    blocks = [record[f"n{at}"] * record[f"b{at}"] for at in SHUNT_BLOCKS if record.get(f"s{at}", 1)]
    return {
        "min_mvar": min(record["binit"], sum(each for each in blocks if each < 0)),
        "max_mvar": max(record["binit"], sum(each for each in blocks if each > 0)),
    }


def _unit(record: Record, voltages: dict[int, float]) -> Record:
    """A unit that regulates another bus holds its own at the voltage that the file gives it."""
    remote = record["ireg"] not in (0, record["i"])
    fields = {"mw": "pg", "mvar": "qg", "min_mw": "pb", "max_mw": "pt", "min_mvar": "qb", "max_mvar": "qt"}
    return {name: record[field] for name, field in fields.items()} | {
        "unit": f"{record['i']}-{record['id']}",
        "bus": str(record["i"]),
        "vm_pu": voltages.get(record["i"]) if remote else record["vs"],
        "in_service": record["stat"] != 0,
        "row": record["line"],
    }


def _load(record: Record) -> Record:
    """Its constant power, current and admittance, at 1 per unit, less its distributed generation."""
    own = bool(record.get("dgenm"))
    return {
        "bus": str(record["i"]),
        "mw": record["pl"] + record["ip"] + record["yp"] - own * record.get("dgenp", 0),
        "mvar": record["ql"] + record["iq"] - record["yq"] - own * record.get("dgenq", 0),
        "row": record["line"],
    }


def _link(record: Record, least_mw: float, most_mw: float, scheduled_mw: float) -> Record:
    start, end = (str(each["i"]) for each in record["ends"])
    return {
        "link": "dcline " + (record["name"] or f"{start}-{end}"),
        "from_bus": start,
        "to_bus": end,
        "min_mw": least_mw,
        "max_mw": most_mw,
        "scheduled_mw": scheduled_mw,
        "loss_mw": 0.0,
        "loss_share": 0.0,
        "in_service": record["mdc"] != 0 and all(each.get("type", 1) for each in record["ends"]),
        "row": record["line"],
    }


def _converter_line(record: Record) -> Record:
    """The record holds no rating, so the line may carry up to its schedule, from rectifier to inverter."""
    scheduled_mw = abs(record["setvl"]) * (record["vschd"] / 1000 if record["mdc"] == 2 else 1)
    return _link(record, 0.0, scheduled_mw, scheduled_mw)


def _vsc_line(record: Record) -> Record:
    """Either way up to the converters' rating, or with none up to the schedule."""
    ratings = [each["smax"] for each in record["ends"] if each["smax"] > 0]
    schedules = [abs(each["dcset"]) for each in record["ends"] if each["type"] == 2]
    most_mw = min(ratings) if ratings else max(schedules, default=0.0)
    fed = [each["dcset"] * (each["type"] == 2) for each in record["ends"]]  # into the AC grid
    return _link(record, -most_mw, most_mw, fed[1] - fed[0])


def _tell_apart(rows: list[Record], key: str) -> None:
    seen: Counter[str] = Counter()
    for row in rows:
        seen[name := row[key]] += 1
        if seen[name] > 1:
            row[key] = f"{name}#{seen[name]}"


def _multi_section_lines(records: list[Record], branches: list[Record]) -> dict[tuple[str, str, str], str]:
    """Such a line is opened by opening its first section."""
    between = {frozenset((each["from_bus"], each["to_bus"])): each["branch"] for each in branches if records}
    return {
        (str(abs(each["i"])), str(abs(each["j"])), each["id"].upper()): section
        for each in records
        if (section := between.get(frozenset((str(abs(each["i"])), str(each["dum1"])))))
    }


def _notes(raw: Raw, links: list[Record], ac: bool) -> list[str]:
    left_out = [name for name in _NOT_MODELLED if raw.records[name] and not (ac and name == "switched shunt")]
    parts = [counted(len(raw.records[name]), _NOT_MODELLED[name]) for name in left_out]
    parts += [counted(raw.further_lines, "line") + " of substation or other data"] * bool(raw.further_lines)
    notes = [f"Not modelled: {', '.join(parts)}."] if parts else []
    windings = [winding for record in raw.records["transformer"] for winding in record["windings"]]
    if count := sum(winding["tab"] != 0 for winding in windings):
        notes.append(
            f"Impedance corrected by its table, at the present setting: {counted(count, 'winding')}."
        )
    if count := sum(link["in_service"] for link in links):
        notes.append(
            f"Entered as lossless links, up to the rating or else the schedule: {counted(count, 'DC line')}."
        )
    return notes
