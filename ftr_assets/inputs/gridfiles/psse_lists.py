"""The lists that go with a RAW file: monitored elements (.mon) and contingencies (.con)."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ftr_assets.inputs.gridfiles.model import INTERFACES, GridFile
from ftr_assets.inputs.gridfiles.subsystems import NAME, Buses, statements, unquoted
from ftr_assets.inputs.problems import Problems, counted

_OPEN = r"(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_KIND = r"(?:BRANCH|LINE|TIE|TRANSFORMER|THREEWINDING|BREAKER|SWITCH)"
_ENDS = (
    rf"(?:(?:FROM|AT) )?(?:BUS )?(?P<i>{NAME}) (?:TO )?(?:BUS )?(?P<j>{NAME})(?: TO (?:BUS )?(?P<k>{NAME}))?"
    rf"(?: (?:CIRCUIT |CKT |ID )?(?P<circuit>{NAME}))?"
)
_GROUP = rf"(?:IN|FROM) (?P<group>\w+ {NAME})(?: TO (?P<other>\w+ {NAME}))?"
_Signed = list[tuple[str, float]]  # branches, each with 1 if it runs the way that it was named, else -1


class Lists:
    def __init__(self, grid: GridFile, subsystems: Path | None, problems: Problems) -> None:
        self._grid, self._problems, self._buses = grid, problems, Buses(grid, subsystems, problems)
        self._live = set(grid.live(grid.branches)["branch"])
        self._ends: dict[str, tuple[str, str]] = {}
        self._named: dict[tuple[frozenset[str], str], list[str]] = defaultdict(list)
        self._at_bus: dict[str, list[str]] = defaultdict(list)
        self._windings: dict[str, list[str]] = defaultdict(list)
        for name, start, end, circuit, device in grid.branches.select(pl.nth(range(5))).rows():
            self._ends[name] = start, end
            self._at_bus[start].append(name)
            self._at_bus[end].append(name)
            if device is None:
                self._named[frozenset((start, end)), circuit].append(name)
            else:
                self._windings[device].append(name)
                if len(windings := self._windings[device]) == 3:
                    self._named[frozenset(self._ends[each][0] for each in windings), circuit] = windings
        for (start, end, circuit), section in grid.aliases.items():
            self._named[frozenset((start, end)), circuit] = [section]

    def contingencies(self, path: Path) -> tuple[pl.DataFrame, list[str]]:
        """`contingency, branch, row`, and what is skipped."""
        rows: list[tuple[str, str, int]] = []
        skipped: dict[str, list[int]] = defaultdict(list)
        labels: Counter[str] = Counter()
        exempt: set[str] = set()
        singles: dict[str, int] = {}
        label = None  # of the open contingency; empty within SKIP
        for line, text in statements(path):
            with self._buses.reporting(path, line):
                if match := re.match(rf"CONTINGENCY ({NAME})", text, re.I):
                    labels[label := unquoted(match[1])] += 1
                    label += f"#{labels[label]}" * (labels[label] > 1)
                elif text.upper() in ("END", "SKIP"):
                    label = None if text.upper() == "END" else ""
                elif label == "" and (match := re.fullmatch(_ENDS, text, re.I)):
                    exempt.update(name for name, _ in self._branches(match))
                elif match := re.fullmatch(
                    rf"SINGLE (BRANCH|LINE|TIE)E?S? {_GROUP}( 3WLOWVOLTAGE)?", text, re.I
                ):
                    singles |= {name: line for name, _ in self._in_group(match, match[1].upper() == "TIE")}
                elif re.search(r"^\w+ (UNIT|MACHINE|GENERATOR)\b", text, re.I):
                    skipped["generator outage"].append(line)
                elif (opened := self._opened(text)) is None:
                    skipped["other statement"].append(line)
                elif not label:
                    raise ValueError("this outage is not between CONTINGENCY and END")
                else:
                    rows += [(label, name, line) for name in opened]
        if label:
            self._problems.add(path, line, f"ends within contingency '{label}'; is it cut short?")
        for name, line in singles.items():
            device = self._ends[name][1] if self._ends[name][1] in self._windings else None
            if name in self._live and name not in exempt:
                opened = self._whole(self._windings[device]) if device else [name]
                rows += [(device or name, each, line) for each in opened]
        if not (rows or skipped or labels or singles or self._problems):
            self._problems.add(path, None, "holds no contingency")
        schema = {"contingency": pl.String, "branch": pl.String, "row": pl.Int64}
        return pl.DataFrame(rows, schema=schema, orient="row"), _skipped(path, skipped)

    def monitored(self, path: Path) -> GridFile:
        """The grid with limits on the listed branches alone, and with the listed interfaces."""
        watched: set[str] = set()
        members: list[tuple[object, ...]] = []
        skipped: dict[str, list[int]] = defaultdict(list)
        interface: tuple[str, list[float | None]] | None = None
        for line, text in statements(path):
            text = re.sub(r"(?i)^MONITOR ", "", text)
            with self._buses.reporting(path, line):
                if match := re.fullmatch(
                    rf"INTERFACE ({NAME})(?: RATINGS?((?: [\d.]+)+)(?: MW)?)?", text, re.I
                ):
                    ratings = [float(each) or None for each in (match[2] or "").split()]
                    interface = unquoted(match[1]), [*ratings, None, None][:2]
                elif text.upper() in ("END", "BRANCHES", "LINES"):
                    interface = None
                elif (listed := self._listed(text)) is None:
                    skipped["voltage check" if "VOLTAGE" in text.upper() else "other statement"].append(line)
                elif interface:
                    members += [
                        (interface[0], name, sign, *interface[1], None, line) for name, sign in listed
                    ]
                else:
                    watched.update(name for name, _ in listed)
        if not (watched or members or self._problems):
            self._problems.add(path, None, "monitors no branch and no interface, which would leave no limit")
        ratings_kept = (
            pl.when(pl.col("branch").is_in(list(watched))).then(pl.col("rate_a", "rate_b")).otherwise(0)
        )
        summary = f"{path.name} monitors {len(watched & self._live):,} of {len(self._live):,} branches"
        return replace(
            self._grid,
            branches=self._grid.branches.with_columns(ratings_kept),
            interfaces=pl.DataFrame(members, schema=INTERFACES, orient="row"),
            notes=[*self._grid.notes, summary + "; no other has a limit.", *_skipped(path, skipped)],
        )

    def _opened(self, text: str) -> list[str] | None:
        if match := re.fullmatch(rf"{_OPEN} BUS ({NAME})", text, re.I):
            bus = self._buses.find(match[1])
            return self._at_bus[bus]
        if match := re.fullmatch(rf"{_OPEN} (?:(?P<kind>{_KIND}) )?(?=FROM |AT |BUS |\d){_ENDS}", text, re.I):
            names = [name for name, _ in self._branches(match)]
            if match["k"] and (match["kind"] or "").upper() == "THREEWINDING" and " AT " in text.upper():
                return names[:1]  # that winding alone
            return self._whole(names) if match["k"] else names
        return None

    def _whole(self, branches: list[str]) -> list[str]:
        """Takes out a transformer. One winding stays on: it carries nothing, and keeps the star bus live."""
        live = sorted(name for name in branches if name in self._live)
        return live[:-1] if len(live) > 1 else live or branches

    def _listed(self, text: str) -> _Signed | None:
        if re.fullmatch(r"ALL (BRANCHES|LINES)", text, re.I):
            return [(name, 1.0) for name in self._ends]
        if match := re.fullmatch(rf"(BRANCHES|LINES|TIES) {_GROUP}( 3WLOWVOLTAGE)?", text, re.I):
            return list(self._in_group(match, match[1].upper() == "TIES"))
        if match := re.fullmatch(rf"(?:{_KIND} |(?=FROM |BUS |\d|['\"])){_ENDS}", text, re.I):
            return self._branches(match)[: 1 if match["k"] else None]
        return None

    def _branches(self, match: re.Match[str]) -> _Signed:
        """Of three windings, the one at the first bus comes first."""
        buses = [self._buses.find(match[end]) for end in "ijk" if match[end]]
        circuit = unquoted(match["circuit"] or "1").upper()
        names = self._named.get((frozenset(buses), circuit))
        if not names:
            raise ValueError(
                f"{self._grid.path.name} has no branch {'-'.join(buses)} with circuit '{circuit}'"
            )
        signed = [(name, 1.0 if self._ends[name][0] == buses[0] else -1.0) for name in names]
        return sorted(signed, key=lambda each: -each[1])

    def _in_group(self, match: re.Match[str], ties: bool) -> Iterator[tuple[str, float]]:
        inside = self._buses.group(match["group"])
        other = self._buses.group(match["other"]) if match["other"] else None
        for name, (start, end) in self._ends.items():
            if not ties and start in inside and end in inside:
                yield name, 1.0
            for near, far, sign in ((start, end, 1.0), (end, start, -1.0)) if ties else ():
                if near in inside and far not in inside and (other is None or far in other):
                    yield name, sign


def _skipped(path: Path, lines_by_kind: dict[str, list[int]]) -> list[str]:
    return [
        f"Skipped in {path.name}: {counted(len(lines), kind)}, on line{'s' * (len(lines) > 1)} "
        f"{', '.join(map(str, lines))}."
        for kind, lines in lines_by_kind.items()
    ]
