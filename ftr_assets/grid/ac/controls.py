"""What a feasibility test on the AC model may set: links, phase shifters and taps."""

from functools import cached_property

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.grid import graph
from ftr_assets.grid.ac.admittance import ac_of
from ftr_assets.grid.ac.power_flow import PowerFlow
from ftr_assets.grid.ac.sensitivity import Sensitivities
from ftr_assets.grid.network import NORMAL
from ftr_assets.grid.states import GridState
from ftr_assets.tolerances import tidy

_PERCENT = 100


class Controls:
    """A *setting* has the MW of each link and shifter, then each tap's move in percent. 0 is at rest."""

    def __init__(self, state: GridState) -> None:
        self._state, network, ac = state, state.network, ac_of(state.network)
        self.links = len(network.links)
        self._taps = np.flatnonzero((np.diff(ac.tap_range)[:, 0] > 0) & state.topology.in_service)
        link_mw = state.limits_mw[NORMAL, network.first_link : len(network.elements)]
        moves = _PERCENT * (ac.tap_range - ac.tap[:, None])[self._taps]
        self.lower, self.upper = np.append(-link_mw[:, 1], moves[:, 0]), np.append(link_mw[:, 0], moves[:, 1])
        self.at_rest = np.zeros(len(self.lower))
        self._injection = -graph.incidence(len(network.buses), network.link_ends)
        self._shift_rad = network.shifts_rad(np.eye(self.links)) - network.shift_rad

    def __len__(self) -> int:
        return len(self.at_rest)

    def injection_mw(self, setting: Floats) -> Floats:
        return np.asarray(setting[: self.links] @ self._injection)

    def power_flow(self, setting: Floats) -> PowerFlow:
        network, link_mw = self._state.network, setting[: self.links]
        if not (setting[self.links :].any() or (link_mw @ self._shift_rad).any()):
            return self._resting_flow
        tap = ac_of(network).tap.copy()
        tap[self._taps] += setting[self.links :] / _PERCENT
        return PowerFlow(network, self._state.topology.in_service, tap, network.shifts_rad(link_mw))

    @cached_property
    def _resting_flow(self) -> PowerFlow:
        return PowerFlow(self._state.network, self._state.topology.in_service)

    def slopes(self, found: Sensitivities) -> Floats:
        """Cases x controls."""
        by_link = found.per_mw @ self._injection.T + found.per_shift_rad @ self._shift_rad.T
        return np.column_stack([by_link, found.per_tap[:, self._taps] / _PERCENT])

    def describe(self, setting: Floats) -> pl.DataFrame:
        """A row for each link with its `mw`, and for each branch that can move with `shift_deg` and `tap`."""
        network, flow = self._state.network, self.power_flow(setting)
        lines = np.flatnonzero(~self._shift_rad.any(axis=1))
        moving = np.union1d(np.flatnonzero(self._shift_rad.any(axis=0) & flow.in_service), self._taps)
        links = {
            "element": pl.Series(network.links, dtype=pl.String).gather(lines),
            "mw": tidy(setting[lines]),
        }
        branches = {
            "element": pl.Series(network.branches, dtype=pl.String).gather(moving),
            "shift_deg": np.degrees(flow.shift_rad[moving]),
            "tap": flow.tap[moving],
        }
        return pl.concat([pl.DataFrame(links), pl.DataFrame(branches)], how="diagonal")

    def setting_of(self, described: pl.DataFrame) -> Floats:
        """The setting that `describe` was given."""
        network, ac = self._state.network, ac_of(self._state.network)

        def column(names: tuple[str, ...], name: str, rest: Floats) -> Floats:
            rows = pl.DataFrame({"element": names}, {"element": pl.String})
            values = rows.join(described, on="element", how="left", maintain_order="left")[name].to_numpy()
            return np.nan_to_num(values - rest)

        turn = np.radians(column(network.branches, "shift_deg", np.degrees(network.shift_rad)))
        link_mw = column(network.links, "mw", np.zeros(self.links))
        link_mw += self._shift_rad @ turn / (self._shift_rad**2).sum(axis=1).clip(1e-300)
        return np.append(link_mw, _PERCENT * column(network.branches, "tap", ac.tap)[self._taps])
