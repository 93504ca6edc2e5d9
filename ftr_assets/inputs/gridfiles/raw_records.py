"""Splits a PSS/E RAW file of version 30 to 35 into sections of records, with PSS/E's names for the fields."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftr_assets.errors import InputError
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.text import read_lines

Record = dict[str, Any]  # by field, and `line`

VERSIONS = range(30, 36)
SHUNT_BLOCKS = range(1, 9)
_TOKEN = re.compile(r"""'((?:[^']|'')*)'|"([^"]*)"|([^\s,'"/]+)|(,)|/.*|['"]([^,]*)""")
_END_OF_SECTION = re.compile(r"\s*0\s*(?:$|/|,\s*(?:$|/)|\s[Ee][Nn][Dd])")
_END_OF_DATA = re.compile(r"\s*[Qq]\s*(?:$|/)")
_START_WITH_A_BUS = ("bus", "load", "fixed shunt", "generator", "branch", "switching device", "transformer")


def _layouts(version: int) -> dict[str, str]:
    """Fields in order. `$` marks text, `#` a whole number, `!` one that must be given, `=` a default."""
    rates = "rate_a rate_b " + "- " * (10 if version >= 34 else 1)
    since_34, since_35 = version >= 34, version >= 35
    blocks = " ".join(f"{f's{at}=1' * since_35} n{at} b{at}" for at in SHUNT_BLOCKS)
    return {
        "bus": "i#! name$ baskv ide#=1 "
        + ("gl bl area#=1 zone#=1 vm=1 va owner#=1" if version == 30 else "area#=1 zone#=1 owner#=1 vm=1 va")
        + " nvhi=1.1 nvlo=0.9 evhi evlo" * (version >= 33),
        "load": "i#! id$=1 status#=1 - - pl ql ip iq yp yq" + " - - - dgenp dgenq dgenm" * since_34,
        "fixed shunt": "i#! id$=1 status#=1 gl bl",
        "generator": f"i#! id$=1 pg qg qt=9999 qb=-9999 vs=1 ireg {'- ' * since_35} - - - - - - stat#=1 - "
        "pt=9999 pb=-9999",
        "branch": f"i#! j#! ckt$=1 r x! b {'- ' * since_34} {rates} gi bi gj bj st#=1",
        "switching device": f"i#! j#! ckt$=1 x=0.0001 {rates} st#=1",
        "transformer": "i#! j#! k# ckt$=1 cw#=1 cz#=1 cm#=1 mag1 mag2 - - stat#=1"
        + " -" * 9
        + " zcod#" * since_34,
        "impedance": "r12 x12! sbase12 r23 x23 sbase23 r31 x31 sbase31 vmstar=1 anstar",
        "winding": f"windv nomv ang {rates} cod# - {'- ' * since_35} rma=1.1 rmi=0.9 - - - tab#",
        "two-terminal DC": "name$ mdc# rdc setvl vschd",
        "converter": "i#!",
        "VSC DC": "name$ mdc#=1",
        "VSC converter": "i#! type# - dcset - - - - smax",
        "multi-terminal DC": "name$ nconv# ndcbs# ndcln#",
        "multi-section line": "i#! j#! id$=&1 " + "- " * (version > 30) + "dum1#",
        "switched shunt": "i#! modsw=1 - - - - - binit " + blocks
        if version < 32
        else f"i#! {'- ' * since_35} modsw=1 - stat#=1 - - - {'- ' * since_35} - - binit {blocks}",
    }


def _sections(version: int) -> list[str]:
    late = ["impedance correction", "multi-terminal DC", "multi-section line", "zone", "inter-area transfer"]
    return [
        *["bus", "load", *["fixed shunt"] * (version > 30), "generator", "branch"],
        *["switching device"] * (version >= 34),
        *["transformer", "area", "two-terminal DC", "VSC DC", *["switched shunt"] * (version == 30)],
        *[*late, "owner", "FACTS device", *["switched shunt"] * (version > 30)],
        *["GNE device"] * (version >= 32),
        *["induction machine"] * (version >= 33),
    ]


@dataclass(frozen=True)
class Raw:
    version: int
    base_mva: float
    records: dict[str, list[Record]]  # by section
    further_lines: int  # after the last section: substations, in node-breaker form


def fields_of(line: str) -> list[str | None]:
    """Commas or blanks separate, and a slash starts a comment, except within quotes. None is a default."""
    fields: list[str | None] = []
    awaited = True
    for match in _TOKEN.finditer(line):
        if match.lastindex is None:
            break
        if match.lastindex != 4:
            fields.append(match[match.lastindex].replace("''", "'").strip() or None)
        elif awaited:
            fields.append(None)
        awaited = match.lastindex == 4
    return fields


def read_records(path: Path, problems: Problems) -> Raw:
    lines = [(number, line) for number, line in enumerate(read_lines(path), 1) if not line.startswith("@!")]
    while lines and not lines[0][1].strip():
        lines.pop(0)
    data = [
        (number, line) for number, line in lines[3:] if line.strip() and not line.lstrip().startswith("/")
    ]
    if not data:
        raise InputError.at(path, "is not a PSS/E RAW file: it has no data after its three lines of heading")
    version, base_mva = _heading(path, *lines[0], data[0][1])
    reader = _Reader(path, version, data, problems)
    if version >= 34 and (_END_OF_SECTION.match(data[0][1]) or data[0][1].lstrip()[0].isalpha()):
        reader.skip_settings()
    records: dict[str, list[Record]] = defaultdict(list)
    for section in _sections(version):
        records[section] = reader.section(section)
    return Raw(version, base_mva, records, reader.lines_left())


def _heading(path: Path, number: int, line: str, first_bus: str) -> tuple[int, float]:
    change, base, revision = [*fields_of(line), None, None, None][:3]
    try:
        change_code, base_mva = int(change or 0), float(base or 100)
        stated = re.search(r"PSS\S*E[- ](\d\d)", line, re.I)
        version = int(float(revision or 0)) or (int(stated[1]) if stated else 0)
    except (ValueError, OverflowError):
        raise InputError.at(
            path, "is not a PSS/E RAW file: it should start with IC, SBASE, REV", number
        ) from None
    if not version and len(fields_of(first_bus)) == 11:  # version 30 did not have to name itself
        version = 30
    if version not in VERSIONS:
        found = f"is of PSS/E version {version}" if version else "does not state its PSS/E version"
        raise InputError.at(path, f"{found}; versions {VERSIONS[0]} to {VERSIONS[-1]} are read", number)
    if change_code:
        raise InputError.at(
            path, f"has IC = {change_code}: it holds changes to a case, not a whole one", number
        )
    if not 1e-6 < base_mva < 1e9:
        raise InputError.at(path, "SBASE is not a positive number", number)
    return version, base_mva


class _Reader:
    def __init__(self, path: Path, version: int, lines: list[tuple[int, str]], problems: Problems) -> None:
        self._path, self._version, self._problems = path, version, problems
        self._lines, self._last_line = lines[::-1], lines[-1][0]
        self._announced = ""  # what the last end mark's comment says comes next
        self._complete = False  # whether the transformers, and so the whole AC grid, have been read
        self._layouts = {kind: _fields(layout) for kind, layout in _layouts(version).items()}

    def skip_settings(self) -> None:
        while self._lines and self._lines[-1][1].lstrip()[0].isalpha():
            self._lines.pop()
        if self._lines and _END_OF_SECTION.match(self._lines[-1][1]):
            self._lines.pop()

    def lines_left(self) -> int:
        return sum(not (_END_OF_SECTION.match(line) or _END_OF_DATA.match(line)) for _, line in self._lines)

    def section(self, name: str) -> list[Record]:
        records: list[Record] = []
        if name == "switching device" and "BEGIN TRANSFORMER" in self._announced:
            return records  # some programs write version 34 without this section
        while self._lines or records or not self._complete:
            line = self._peek(name)
            if _END_OF_DATA.match(line):
                self._lines, self._complete = [], True
                break
            if _END_OF_SECTION.match(line) or (name in _START_WITH_A_BUS and re.match(r"\s*0[\s,]", line)):
                self._announced = self._lines.pop()[1].upper()
                break
            records.append(self._record(name))
        self._complete |= name == "transformer"
        return records

    def _record(self, section: str) -> Record:
        if section == "impedance correction":
            return self._correction()
        if section == "GNE device":
            return self._device()
        record = self._read(section, section)
        if section == "transformer":
            record |= self._read("impedance", section) | {"line": record["line"]}
            record["windings"] = [self._read("winding", section) for _ in range(3 if record["k"] else 2)]
        elif section in ("two-terminal DC", "VSC DC"):
            kind = "VSC converter" if section == "VSC DC" else "converter"
            record["ends"] = [self._read(kind, section), self._read(kind, section)]
        elif section == "multi-terminal DC":
            for _ in range(record["nconv"] + record["ndcbs"] + record["ndcln"]):
                self._take(section)
        return record

    def _correction(self) -> Record:
        """From version 34 the factors are complex, and a table runs on until a factor of zero."""
        line, cells = self._take("impedance correction")
        step = 3 if self._version >= 34 else 2
        numbers = [self._number(cell or "0", "a value", line) for cell in cells]
        while step == 3 and len(numbers) % 18 == 1 and any(numbers[-2:]):
            if _END_OF_SECTION.match(self._peek("impedance correction")):
                break
            more_line, more = self._take("impedance correction")
            numbers += [self._number(cell or "0", "a value", more_line) for cell in more]
        groups = [numbers[at : at + step] for at in range(1, len(numbers) - step + 1, step)]
        points = [(group[0], complex(*group[1:])) for group in groups if any(group[1:])]
        return {
            "i": int(numbers[0]) if numbers else 0,
            "points": sorted(points, key=lambda each: each[0]),
            "line": line,
        }

    def _device(self) -> Record:
        line, cells = self._take("GNE device")
        counts = [int(self._number(cell or "0", "a count", line)) for cell in cells[-3:]]
        for _ in range(1 + sum(math.ceil(count / 10) for count in counts)):
            self._take("GNE device")
        return {"line": line}

    def _read(self, kind: str, section: str) -> Record:
        line, cells = self._take(section)
        record: Record = {"line": line}
        for at, name, marks, default in self._layouts.get(kind, ()):
            cell = cells[at] if at < len(cells) else None
            if cell is None:
                record[name] = default
                if "!" in marks:
                    self._problems.add(self._path, line, f"this {section} record has no {name.upper()}")
            elif "$" in marks:
                record[name] = cell
            else:
                number = self._number(cell, f"{name.upper()} of this {section} record", line, "#" in marks)
                record[name] = int(number) if "#" in marks else number
        return record

    def _number(self, cell: str, what: str, line: int, whole: bool = False) -> float:
        try:
            number = float(cell.replace("D", "E").replace("d", "e"))
            if abs(number) < 1e15 and (number.is_integer() or not whole):
                return number
        except ValueError:
            pass
        self._problems.add(self._path, line, f"{what} is '{cell}', not a {'whole ' * whole}number")
        if len(self._problems) > 1000:  # the sections have slipped, and nothing further can be trusted
            self._problems.stop_if_any()
        return 0.0

    def _peek(self, section: str) -> str:
        if not self._lines:
            self._problems.add(
                self._path, self._last_line, f"ends within the {section} data; is it cut short?"
            )
            self._problems.stop_if_any()
        return self._lines[-1][1]

    def _take(self, section: str) -> tuple[int, list[str | None]]:
        fields = fields_of(self._peek(section))
        return self._lines.pop()[0], fields


def _fields(layout: str) -> list[tuple[int, str, str, Any]]:
    found = []
    for at, word in enumerate(layout.split()):
        if match := re.fullmatch(r"(\w+)([$#!]*)(?:=(.*))?", word):
            name, marks, default = match.groups()
            value = default if "$" in marks else (int if "#" in marks else float)(default or 0)
            found.append((at, name, marks, value))
    return found
