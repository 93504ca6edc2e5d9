"""Whether stored awards fit the capacity that was on offer, and fill the constraints that have a price."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.optimize import linprog

from ftr_assets.arrays import Floats, Ints
from ftr_assets.audit.compare import TOLERANCE, Findings, faults
from ftr_assets.clearing.capacity import Trial, Window
from ftr_assets.clearing.feasibility import in_period
from ftr_assets.grid.network import CONSTRAINT_KEY
from ftr_assets.grid.screening import NO_CONSTRAINTS, suspects
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW

_KEY = ["event", "month", "tou", *CONSTRAINT_KEY, "outages"]


@dataclass(frozen=True)
class Fit:
    trial: Trial
    oversold: Ints
    slack: Ints  # priced, but not at their limit

    @classmethod
    def of(cls, window: Window, uses: Uses, mw: Floats, priced: Ints = NO_CONSTRAINTS) -> "Fit":
        """An event's setting of the links is not stored, so this looks for one that bears the awards out."""
        unmoved = window.trial(uses, mw, np.zeros(len(window.state.network.links)))
        trial, watched, may_move = unmoved, NO_CONSTRAINTS, bool(window.state.network.links)
        while True:
            found = suspects(window.state, trial.reach_mw, FEASIBLE_MW / 10, named=window.named(uses))
            oversold = found[trial.excess_mw(found)[:, 0] > FEASIBLE_MW]
            slack = priced[trial.excess_mw(priced)[:, 0] < -FEASIBLE_MW]
            is_new = len(np.setdiff1d(oversold, watched)) or (len(slack) and trial is unmoved)
            if not (may_move and is_new):
                return cls(trial, oversold, slack)
            watched = np.union1d(watched, np.union1d(oversold, priced))
            trial = replace(
                unmoved, awarded=unmoved.awarded.with_links(_link_setting(unmoved, watched, priced))
            )

    @property
    def holds(self) -> bool:
        return not (len(self.oversold) or len(self.slack))

    def findings(self, table: str, event: str) -> Findings:
        window, awarded = self.trial.window, self.trial.awarded
        for constraints, message in (
            (self.oversold, "the awards exceed the limit by {mw} MW"),
            (self.slack, "the constraint has a price, but {mw} MW of it are unsold"),
        ):
            rows = window.state.topology.describe(constraints).with_columns(
                mw=np.abs(self.trial.excess_mw(constraints)[:, 0]),
                event=pl.lit(event),
                outages=pl.lit(window.state.name, pl.String),
            )
            yield from faults(table, in_period(rows, window.periods[0]), _KEY, message)
        if not window.state.topology.is_split and not window.state.has_losses:
            balance = window.state.network.encode(np.array([window.state.topology.element_count - 1]), 0, -1)
            if abs(net_mw := awarded.on(balance)[0]) > 10 * TOLERANCE:
                place = f"event {event}, month {window.periods[0].month}"
                yield f"{table} ({place}): energy awards are {net_mw:g} MW out of balance"


def _link_setting(unmoved: Trial, watched: Ints, priced: Ints) -> Floats:
    """The setting with the least worst miss: any excess on `watched`, and any slack on `priced`."""
    constraints, sign = np.append(watched, priced), np.repeat([1, -1], [len(watched), len(priced)])
    by_link = sign[:, None] * unmoved.window.state.factors(constraints)[1]
    links = by_link.shape[1]
    found = linprog(
        np.append(np.zeros(links), 1),
        np.column_stack([by_link, -np.ones(len(sign))]),
        -sign * unmoved.excess_mw(constraints)[:, 0],
        bounds=[(None, None)] * links + [(0, None)],
    )
    return found.x[:links] if found.success else np.zeros(links)
