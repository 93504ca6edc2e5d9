"""The DC power flow of the grid with some branches out, factorised once."""

from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ftr_assets.arrays import Floats, Ints
from ftr_assets.errors import SolveError
from ftr_assets.grid import graph
from ftr_assets.grid.network import BASE_MVA, DIRECTIONS, Network

# Ties of no reactance that form a loop would have no unique flow; this makes them share equally.
_LOOP_REACTANCE_PU = 1e-11


class Topology:
    """`equations @ state = [bus injections, 0, link settings]` and `flows = meter @ state`.

    The state holds the bus angles, the flows on branches of no reactance, and the link flows. An
    island's reference angle is zero, so its place holds the island's net export instead. That
    export is metered as one more element with a limit of zero: rights that cross between islands,
    or energy rights that do not balance, then fail like any others.
    """

    def __init__(self, network: Network, out: tuple[int, ...] = ()) -> None:
        self.network = network
        buses, branches, links = len(network.buses), len(network.branches), len(network.links)
        self.in_service = np.ones(branches, dtype=bool)
        self.in_service[list(out)] = False
        self.island = graph.islands(buses, network.branch_ends[self.in_service])
        self.references = np.unique(self.island, return_index=True)[1]
        self.references[self.island[network.reference_bus]] = network.reference_bus

        ties = np.flatnonzero(self.in_service & (network.reactance_pu == 0))
        size = buses + len(ties) + links
        self.link_rows = np.arange(size - links, size)
        susceptance = np.zeros(branches)
        np.divide(
            1, network.reactance_pu, out=susceptance, where=self.in_service & (network.reactance_pu != 0)
        )

        incidence = graph.incidence(buses, network.branch_ends)
        others = np.setdiff1d(np.arange(buses), self.references)
        angle_gaps = incidence @ _ones(others, others, (buses, size))
        tie_flows = _ones(ties, buses + np.arange(len(ties)), (branches, size))
        branch_flows = sp.diags_array(susceptance) @ angle_gaps + tie_flows
        link_flows = _ones(np.arange(links), self.link_rows, (links, size))
        exports = _ones(self.references, self.references, (buses, size))
        in_loop = ~graph.bridges(buses, network.branch_ends[ties]) if len(ties) else np.zeros(0)
        self.equations = sp.vstack(
            [
                incidence.T @ branch_flows
                + graph.incidence(buses, network.link_ends).T @ link_flows
                + exports,
                angle_gaps[ties] - sp.diags_array(_LOOP_REACTANCE_PU * in_loop) @ tie_flows[ties],
                link_flows,
            ],
            format="csr",
        )
        made_of = sp.vstack([sp.eye_array(branches), network.interface_weights], format="csr")
        self.meter = sp.vstack([made_of @ branch_flows, link_flows, exports[self.references]], format="csr")

        # How a phase shift on each branch enters the equations, and the flows directly.
        self._shift_input = (
            sp.eye_array(size, buses) @ incidence.T @ sp.diags_array(susceptance) + tie_flows.T
        ).tocsc()
        self._shift_flow = (
            sp.eye_array(self.element_count, network.first_link) @ made_of @ sp.diags_array(susceptance)
        ).tocsr()
        if shifters := len(network.shifters):
            turns = _ones(network.shifters, self.link_rows[-shifters:], (branches, size))
            turns.data *= BASE_MVA / network.shifter_mw_per_rad
            self.equations = sp.csr_array(self.equations + self._shift_input @ turns)
            self.meter = sp.csr_array(self.meter + self._shift_flow @ turns)
        try:
            self._lu = factorise(self.equations)
        except RuntimeError as error:
            raise SolveError(
                "the grid has no power flow: negative reactances cancel positive ones"
            ) from error

    @property
    def element_count(self) -> int:
        """The network's elements, then one for each island."""
        return int(self.meter.shape[0])

    @property
    def is_split(self) -> bool:
        return len(self.references) > 1

    def flows(self, injection_mw: Floats, link_mw: Floats | None = None) -> Floats:
        """Element flows from bus injections (a vector, or buses x cases), without phase shifts."""
        inputs = np.zeros((self.equations.shape[0], *injection_mw.shape[1:]), order="F")
        inputs[: len(injection_mw)] = injection_mw
        if link_mw is not None:
            inputs[self.link_rows] = link_mw
        return self.meter @ self._lu.solve(inputs)

    @cached_property
    def shift_flow_mw(self) -> Floats:
        """The flows that fixed phase shifts cause at zero injection."""
        shift = BASE_MVA * self.network.shift_rad
        return self.meter @ self._lu.solve(self._shift_input @ shift) - self._shift_flow @ shift

    def factors(self, weights: sp.csr_array) -> tuple[Floats, Floats]:
        """Shift factors of weighted sums of elements: rows x buses, and rows x links."""
        both = self._sensitivity(weights @ self.meter)
        both[np.abs(both) < 1e-13] = 0
        return both[:, : len(self.network.buses)], both[:, self.link_rows]

    def shift_columns(self, branches: Ints) -> Floats:
        """Elements x `branches`: the flow that a unit of phase shift on each causes."""
        state = self._lu.solve(self._shift_input[:, branches].toarray(order="F"))
        direct = self._shift_flow[:, branches].tocoo()
        response = self.meter @ state
        response[direct.row, direct.col] -= direct.data
        return response

    def shift_rows(self, elements: Ints) -> Floats:
        """`elements` x branches: the same response, by rows."""
        return self._sensitivity(self.meter[elements]) @ self._shift_input - self._shift_flow[elements]

    def _sensitivity(self, meters: sp.csr_array) -> Floats:
        return self._transposed_lu.solve(meters.toarray().T).T

    @cached_property
    def _transposed_lu(self) -> SuperLU:
        """SuperLU solves many right sides at once only in the direction that it factorised."""
        return factorise(self.equations.T)

    def describe(self, constraints: Ints) -> pl.DataFrame:
        """The names of constraints: `element, direction, contingency`."""
        element, direction, contingency = self.network.decode(constraints)
        elements, contingencies = self._names
        return pl.DataFrame(
            {
                "element": elements.gather(element),
                "direction": pl.Series(DIRECTIONS).gather(direction),
                "contingency": contingencies.gather(contingency + 1),
            }
        )

    @cached_property
    def element_names(self) -> tuple[str, ...]:
        islands = [f"island of {self.network.buses[bus]}" for bus in self.references]
        return (*self.network.elements, *(islands if self.is_split else ["energy balance"]))

    @cached_property
    def _names(self) -> tuple[pl.Series, pl.Series]:
        return pl.Series(self.element_names), pl.Series([None, *self.network.contingencies], dtype=pl.String)


def factorise(matrix: sp.csr_array) -> SuperLU:
    """For a grid's equations. Relaxed supernodes would pad their factors to three times the size."""
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
