"""The buses that PSS/E's lists name: one by one, by area, zone, owner or voltage, or as a subsystem."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from ftr_assets.inputs.gridfiles.model import GridFile
from ftr_assets.inputs.problems import Problems, suggestion
from ftr_assets.inputs.text import read_lines

NAME = r"""(?:'[^']*'|"[^"]*"|[^\s'"]+)"""
_WORD = re.compile(r"""'[^']*'|"[^"]*"|(?<!\S)[/!].*|(?<=[\d'"])/(?:\s.*|$)|[^\s,'"]+?(?=[\s,'"]|/\s|/?$)""")
_SINGLES = {"BUS": "bus", "AREA": "area", "ZONE": "zone", "OWNER": "owner", "KV": "base_kv"}
_RANGES = {"BUSES": "bus", "AREAS": "area", "ZONES": "zone", "OWNERS": "owner", "KVRANGE": "base_kv"}


def statements(path: Path) -> Iterator[tuple[int, str]]:
    """Each line without its comment, with single blanks between the words."""
    for number, line in enumerate(read_lines(path), 1):
        words = [word for word in _WORD.findall(line) if word[0] not in "/!"]
        if (
            words
            and words[0].upper() not in ("COM", "COMMENT", "BUSNUMBERS", "BUSNAMES", "ECHO")
            and words[0][0] != "@"
        ):
            yield number, " ".join(words)


def unquoted(word: str) -> str:
    return word.strip("'\"").strip()


class Buses:
    """Its methods raise a `ValueError` with the cause, which `reporting` puts on the right line."""

    def __init__(self, grid: GridFile, subsystems: Path | None, problems: Problems) -> None:
        self._grid, self._problems, self._source = grid, problems, subsystems
        self._known = set(grid.buses["bus"])
        self._by_name: dict[str, list[str]] = {}
        for bus, name, kv in grid.buses.drop_nulls("name").select("bus", "name", "base_kv").rows():
            for spelling in (name, f"{name}{kv:g}"):
                self._by_name.setdefault(spelling.replace(" ", "").upper(), []).append(bus)
        self._subsystems: dict[str, set[str]] = {}
        if subsystems:
            self._read_subsystems(subsystems)

    @contextmanager
    def reporting(self, path: Path, line: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._problems.add(path, line, str(error))

    def find(self, word: str) -> str:
        """By number, or by name with or without the base voltage."""
        if word.lstrip("-0") in self._known:
            return word.lstrip("-0")
        name = re.sub(r"(\.\d*?)0*$", r"\1", unquoted(word).replace(" ", "").upper()).rstrip(".")
        found = [] if word.isdigit() else self._by_name.get(name, [])
        if len(found) != 1:
            raise ValueError(
                f"{self._grid.path.name} has {'several buses called' if found else 'no bus'} {word}"
            )
        return found[0]

    def group(self, text: str) -> set[str]:
        """From such words as `AREA 5` or `SUBSYSTEM 'WEST'`."""
        kind, _, label = text.partition(" ")
        if kind.upper() in _SINGLES:
            return self._with_stars(self._select(kind.upper(), [label]))
        name = unquoted(label).upper()
        if kind.upper() not in ("SUBSYSTEM", "SYSTEM"):
            raise ValueError(f"'{kind}' is not SUBSYSTEM, {', '.join(_SINGLES)}")
        if self._source is None:
            raise ValueError(
                f"subsystem '{name}' needs a .sub file of the same name, or the setting grid.subsystems"
            )
        if name not in self._subsystems:
            raise ValueError(
                f"subsystem '{name}' is not in {self._source.name}{suggestion(name, self._subsystems)}"
            )
        return self._with_stars(self._subsystems[name])

    def _with_stars(self, buses: set[str]) -> set[str]:
        """A three-winding transformer's star bus goes with its first winding."""
        first = self._grid.branches.drop_nulls("device").unique("device", keep="first")
        stars = dict(first.select("device", "from_bus").rows())
        return (buses - set(stars)) | {star for star, bus in stars.items() if bus in buses}

    def _select(self, kind: str, values: list[str]) -> set[str]:
        if kind == "BUS":
            return {self.find(values[0])}
        try:
            low, high = float(values[0]), float(values[-1])
        except ValueError:
            raise ValueError(f"{kind} needs a number, not {' '.join(values)}") from None
        number = pl.col((_SINGLES | _RANGES)[kind]).cast(pl.Float64, strict=False)
        return set(self._grid.buses.filter(number.is_between(low, high))["bus"])

    def _read_subsystems(self, path: Path) -> None:
        """A subsystem is the union of its lines. Within JOIN, a bus must meet each kind of line."""
        members: set[str] | None = None
        joined: dict[str, set[str]] | None = None
        aside = False  # within the shares of a transfer, which change no membership
        for line, text in statements(path):
            words = re.findall(NAME, text)
            with self.reporting(path, line):
                while words:
                    word = words.pop(0).upper()
                    count = (word in _SINGLES) + 2 * (word in _RANGES)
                    if aside or word == "PARTICIPATE":
                        aside = word != "END"
                    elif word in ("SUBSYSTEM", "SYSTEM") and words:
                        members = self._subsystems.setdefault(unquoted(words.pop(0)).upper(), set())
                    elif word == "END":
                        if members is not None and joined:
                            members |= set.intersection(*joined.values())
                        members, joined = (None if joined is None else members), None
                    elif word == "SCALE":
                        break
                    elif word == "JOIN" and members is not None:
                        joined = {}
                        if words and words[0].upper() not in _SINGLES | _RANGES:
                            words.pop(0)
                    elif members is not None and 0 < count <= len(words):
                        target = (
                            members
                            if joined is None
                            else joined.setdefault((_SINGLES | _RANGES)[word], set())
                        )
                        target |= self._select(word, [words.pop(0) for _ in range(count)])
                    else:
                        raise ValueError(f"'{text[:60]}' is not understood as part of a subsystem")
