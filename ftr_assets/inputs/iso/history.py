"""Prices by hour and node, gathered from any number of files without keeping their rows."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ftr_assets.arrays import Floats, Ints, Times
from ftr_assets.inputs import limits

SAME_PRICE = 1e-6
_Names = tuple[str | None, ...]  # the id, the name and another name
_Key = tuple[bool, str]  # whether it is an id, and the id or the name


@dataclass(frozen=True)
class Clash:
    """Some of the prices just added, each with another price for the same hour and node."""

    positions: Ints
    prices: Floats
    files: Ints


@dataclass
class PriceHistory:
    """An hour is its count since 1970, in UTC. A missing price is NaN."""

    files: list[str] = field(default_factory=list)
    calendars: dict[str, str] = field(default_factory=dict)  # those of the ISOs found, each with a file
    unzoned: str | None = None  # a file whose times have neither an offset nor an ISO
    notes: list[str] = field(default_factory=list)
    _columns: dict[_Key, int] = field(default_factory=dict)
    _met: dict[_Names, int] = field(default_factory=dict)
    _aliases: dict[str, set[_Key]] = field(default_factory=lambda: defaultdict(set))
    # By day: 24 hours x nodes of prices, and of the files that they came from.
    _days: dict[int, tuple[Floats, NDArray[np.uint16]]] = field(default_factory=dict)

    @property
    def names(self) -> set[str]:
        return {name for _, name in self._columns} | set(self._aliases)

    @cached_property
    def hours(self) -> Times:
        """Those in which some node has a price. Only for a history that is complete."""
        found = [
            24 * day + np.flatnonzero(~np.isnan(self._days[day][0]).all(axis=1)) for day in sorted(self._days)
        ]
        return (
            np.concatenate([np.zeros(0, np.int64), *found]).astype("datetime64[h]").astype("datetime64[us]")
        )

    def columns(self, nodes: list[_Names]) -> Ints:
        """Adds the nodes that are new."""
        for names in [each for each in nodes if each not in self._met]:
            self._met[names] = self._column(*names)
        return np.fromiter(map(self._met.__getitem__, nodes), np.int64, len(nodes))

    def _column(self, node_id: str | None, name: str | None, alias: str | None) -> int:
        key = (True, node_id) if node_id else (False, name or "")
        column = self._columns.setdefault(key, len(self._columns))
        for other in (name, alias):
            if other and other != key[1]:
                self._aliases[other].add(key)
        return column

    def find(self, name: str | None, node_id: str | None) -> tuple[int, ...]:
        """The columns of a node: none, one, or two if some files give it an id and others only its name.

        Raises a `LookupError` if several nodes have the name.
        """
        by_id = self._columns.get((True, node_id or name or ""), self._columns.get((False, node_id or "")))
        by_name = self._columns.get((False, name or ""))
        if by_id is None and not node_id:
            others = self._aliases.get(name or "", set())
            if len(others) > 1 and by_name is None:
                choice = ", ".join(sorted(key[1] for key in others)[:10])
                raise LookupError(f"is the name of {len(others)} nodes; use one of {choice}")
            # SPP's second name for one node may be the first name of another.
            if len(others) == 1 and (by_name is None or min(others)[0]):
                by_id = self._columns[min(others)]
        return tuple(dict.fromkeys(each for each in (by_id, by_name) if each is not None))

    def add(self, hours: Ints, columns: Ints, prices: Floats) -> list[Clash]:
        """From the last of `files`."""
        days, file, clashes = hours // 24, len(self.files) - 1, []
        order = np.argsort(days, kind="stable")
        starts = np.flatnonzero(np.diff(days[order], prepend=-(2**62)))
        limits.check(self.files[-1], len(self.files), limits.FILES, "files, with those before it")
        cells = 24 * len(self._days.keys() | set(days[order[starts]].tolist())) * len(self._columns)
        limits.check(self.files[-1], cells, limits.PRICE_ROWS, "hours x nodes, with the files before it")
        for part in np.split(order, starts[1:]) if len(order) else ():
            table, origin = self._day(int(days[part[0]]))
            at, new = (hours[part] % 24, columns[part]), prices[part]
            vacant = np.flatnonzero(np.isnan(table[at]))[
                ::-1
            ]  # reversed, so that the first of two rows stays
            filled = at[0][vacant], at[1][vacant]
            table[filled], origin[filled] = new[vacant], file
            if (differs := np.abs(table[at] - new) > SAME_PRICE).any():
                clashes.append(Clash(part[differs], table[at][differs], origin[at][differs].astype(np.int64)))
        return clashes

    def at(self, hours: Times, columns: Ints) -> Floats:
        """Hours x `columns`. A column of -1 has no prices."""
        numbers = hours.astype("datetime64[h]").astype(np.int64)
        prices = np.full((len(hours), len(columns)), np.nan)
        for day in set((numbers // 24).tolist()) & set(self._days):
            table, rows = self._days[day][0], np.flatnonzero(numbers // 24 == day)
            known = np.flatnonzero((columns >= 0) & (columns < table.shape[1]))
            prices[np.ix_(rows, known)] = table[np.ix_(numbers[rows] % 24, columns[known])]
        return prices

    def _day(self, day: int) -> tuple[Floats, NDArray[np.uint16]]:
        table, origin = self._days.get(day) or (np.zeros((24, 0)), np.zeros((24, 0), np.uint16))
        if more := len(self._columns) - table.shape[1]:
            table = np.pad(table, ((0, 0), (0, more)), constant_values=np.nan)
            origin = np.pad(origin, ((0, 0), (0, more)))
        self._days[day] = table, origin
        return table, origin
