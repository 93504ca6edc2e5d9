"""The grid as built, and the numbering of its constraints."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats, Ints
from ftr_assets.grid.ac.model import AcGrid

BASE_MVA = 100.0
DIRECTIONS = ("forward", "reverse")
NORMAL, EMERGENCY = 0, 1
INTACT = -1
CONSTRAINT_KEY = ["element", "direction", "contingency"]
_TIE_REACTANCE_PU = 0.01  # only sets the unit of a shifter on a branch of no reactance


@dataclass(frozen=True, eq=False)
class Network:
    """Buses, branches and what is defined over them, each sorted by name.

    The *elements* are the branches, then the interfaces, then the links, which end with the phase
    shifters that have a range. A *constraint* is one direction of an element, intact or after a
    contingency, and is known by one integer.
    """

    buses: tuple[str, ...]
    reference_bus: int
    branches: tuple[str, ...]
    branch_ends: Ints  # branches x (from, to)
    reactance_pu: Floats  # x times tap
    resistance_pu: Floats
    shift_rad: Floats
    shift_range_rad: Floats  # branches x (least, most); both are `shift_rad` where that is fixed
    owners: tuple[str | None, ...]
    interfaces: tuple[str, ...]
    interface_weights: sp.csr_array  # interfaces x branches
    links: tuple[str, ...]
    link_ends: Ints  # links x (from, to)
    limits_mw: Floats  # (normal, emergency) x elements x (forward, reverse); inf is no limit
    reactive_factor: Floats  # by element, the share of its limits that rights may use
    hubs: tuple[str, ...]
    hub_weights: sp.csr_array  # hubs x buses, each row summing to 1
    contingencies: tuple[str, ...]
    contingency_branches: sp.csr_array  # contingencies x branches
    ac: AcGrid | None = None  # only if the case was read for the AC model
    shifters: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # the branches of the last links

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        return self.buses + self.hubs

    @cached_property
    def node_weights(self) -> sp.csr_array:
        """Nodes x buses."""
        return sp.vstack([sp.eye_array(len(self.buses)), self.hub_weights], format="csr")

    @cached_property
    def elements(self) -> tuple[str, ...]:
        return self.branches + self.interfaces + self.links

    @property
    def first_link(self) -> int:
        return len(self.branches) + len(self.interfaces)

    @property
    def shifter_mw_per_rad(self) -> Floats:
        """A shifter's setting is the flow that it would add to its branch if the angles at the ends held."""
        reactance_pu = np.abs(self.reactance_pu[self.shifters])
        return BASE_MVA / np.where(reactance_pu > 0, reactance_pu, _TIE_REACTANCE_PU)

    def shifts_rad(self, link_mw: Floats) -> Floats:
        """Each branch's shift, from the links' settings along the last axis."""
        shift_rad = np.tile(self.shift_rad, (*link_mw.shape[:-1], 1))
        shifter_mw = link_mw[..., len(self.links) - len(self.shifters) :]
        shift_rad[..., self.shifters] -= shifter_mw / self.shifter_mw_per_rad
        return shift_rad

    def encode(self, element: Ints, direction: Ints | int, contingency: Ints | int) -> Ints:
        """Constraint numbers. They sort by element, then direction, then contingency."""
        flowgate: Ints = np.add(2 * element, direction)
        return flowgate * (len(self.contingencies) + 1) + contingency + 1

    def decode(self, constraints: Ints) -> tuple[Ints, Ints, Ints]:
        """Element, direction and contingency of each constraint."""
        flowgate, contingency = np.divmod(constraints, len(self.contingencies) + 1)
        return flowgate // 2, flowgate % 2, contingency - 1

    def find(self, named: pl.DataFrame, elements: tuple[str, ...] | None = None) -> Ints:
        """The numbers of the constraints in the columns `element, direction, contingency`."""
        return self.encode(
            positions(named["element"], elements or self.elements),
            positions(named["direction"], DIRECTIONS),
            positions(named["contingency"], self.contingencies),
        )


def positions(names: pl.Series, among: tuple[str, ...]) -> Ints:
    """Where each name stands in `among`; -1 for a null or a stranger."""
    index = pl.DataFrame({"name": pl.Series(among, dtype=pl.String)}).with_row_index("position")
    found = names.cast(pl.String).to_frame("name").join(index, on="name", how="left", maintain_order="left")
    return found["position"].cast(pl.Int64).fill_null(-1).to_numpy()
