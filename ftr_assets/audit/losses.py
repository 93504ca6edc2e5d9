"""The stored dispatch of one state of the grid under the models with losses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats
from ftr_assets.audit.compare import Findings, differences, faults
from ftr_assets.audit.flows import PLACE, TABLE, InState
from ftr_assets.grid.losses import Losses, fixed_point


@dataclass(frozen=True, eq=False)
class WithLosses(InState):
    """Finds the losses by substitution, and so shares no step with the dispatch's Newton method."""

    @cached_property
    def _losses(self) -> Losses:
        return Losses(self.state.topology)

    @cached_property
    def _flow_mw(self) -> Floats:
        topology = self.state.topology

        def flows(lost_mw: Floats) -> Floats:
            net_mw = self.injection_mw - lost_mw
            return topology.flows(net_mw.T, self.link_mw.T) + topology.shift_flow_mw[:, None]

        return flows(
            fixed_point(
                lambda lost_mw: self._losses.lost_mw(flows(lost_mw).T) * ~self.dead,
                np.zeros(self.lmp.shape),
                "the stored dispatch has no power flow with losses",
            )
        )

    @cached_property
    def _loss_factors(self) -> tuple[Floats, Floats]:
        """What is lost of one more MW on a branch is worth the mean of the prices at its ends."""
        losses, worth = self._losses, np.zeros(self._flow_mw.T.shape)
        marginal = 2 * losses.per_mw2 * self._flow_mw[: losses.branches].T
        worth[:, : losses.branches] = marginal * ((self.lmp * ~self.dead) @ losses.halves.T)
        return self.state.topology.factors(sp.csr_array(worth))

    def due_loss(self) -> Floats:
        loss = self._from_live(-self._loss_factors[0], self.loss)
        return loss - loss[:, [self.state.network.reference_bus]]

    def totals(self) -> dict[str, Floats]:
        congestion = self.lmp - self.lmp[:, [self.state.network.reference_bus]] - self.loss
        gap = congestion + self._shadow_price @ self._factors
        return super().totals() | {"island_rent": -np.vecdot(gap, self.injection_mw)}


@dataclass(frozen=True, eq=False)
class OnAc(InState):
    """Takes the buses' prices and their loss parts as stored: only another solve could bear them out."""

    def due_lmp(self) -> Floats:
        return self.lmp

    def due_loss(self) -> Floats:
        return self.loss - self.loss[:, [self.state.network.reference_bus]]

    def totals(self) -> dict[str, Floats]:
        return {}

    def findings(self, overload_price: float) -> Findings:
        yield from differences(TABLE, self.binding, self._priced.drop("flow_mw"))
        negative = self.binding.filter(pl.col("shadow_price") < 0)
        yield from faults(TABLE, negative, PLACE, "shadow_price {shadow_price} is negative")
