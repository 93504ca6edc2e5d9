"""Replays an allocation from its stored awards."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from ftr_assets.audit.compare import Findings, differences, faults
from ftr_assets.audit.fit import Fit
from ftr_assets.clearing.capacity import raised_limits, windows_of
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.nominations import Rules
from ftr_assets.rights.book import path_ends
from ftr_assets.rights.uses import Uses
from ftr_assets.store.store import Store
from ftr_assets.tolerances import FEASIBLE_MW


@dataclass
class AllocationReplay:
    """Stands in for the allocation, and collects what is wrong with the stored outcome."""

    store: Store
    step: str
    partition: str
    found: list[str] = field(default_factory=list)

    def __call__(
        self,
        release: Release,
        nominations: pl.DataFrame,
        books: Sequence[pl.DataFrame],
        allocated: pl.DataFrame,
        rules: Rules,
    ) -> tuple[dict[str, pl.DataFrame], float]:
        stored = self.store.read("allocations", self.step, self.partition).unique("id")
        mw = (
            nominations.select("id")
            .join(stored, on="id", how="left", maintain_order="left")["mw"]
            .fill_null(0)
        )
        months = list(dict.fromkeys(period.month for period in release.periods if period.month))
        valid_mw, refusals = rules.validation.of(nominations, months, allocated)
        allocations = nominations.with_columns(
            *path_ends(),
            requested_mw="mw",
            valid_mw=pl.Series(valid_mw),
            mw=mw,
            priority=pl.when("mandated").then(0).otherwise("priority"),
        )
        uses = Uses.of(nominations, release.network)
        windows = [window for book in books for window in windows_of(release, nominations, book)]
        for window in windows if mw.abs().sum() else ():
            self.found += Fit.of(window, uses, mw.to_numpy()).findings("allocations", self.partition)
        self.found += _within_requests(self.store, self.step, self.partition)
        # Of a limit that rose under several books, the highest is reported.
        raised = raised_limits(windows).sort("flow_mw").unique(pl.exclude("flow_mw"), keep="last")
        raised = raised.with_columns(stage=pl.lit("allocation"))
        return {"allocations": allocations, "refusals": refusals, "raised_limits": raised}, 0.0


def closed_allocation(store: Store, step: str, partition: str) -> Findings:
    """What can be verified without the inputs: awards against requests, and the rights that they became."""
    yield from _within_requests(store, step, partition)
    awarded = store.read("allocations", step, partition).filter(pl.col("mw") > 0)
    if (arrs := store.read("arrs", step, partition)).height:
        yield from differences("arrs", arrs, awarded)
    else:
        changes = store.read("position_changes", step, partition).filter(cause="allocation")
        yield from differences("position_changes", changes, awarded.with_columns(cause=pl.lit("allocation")))


def _within_requests(store: Store, step: str, partition: str) -> Findings:
    stored = store.read("allocations", step, partition)
    outside = stored.filter(~pl.col("mw").is_between(0, pl.col("valid_mw") + FEASIBLE_MW))
    yield from faults("allocations", outside, ["event", "id"], "mw is {mw}, outside 0 to {valid_mw}")
    totals = stored.group_by("event", "priority").agg(pl.col("requested_mw", "valid_mw", "mw").sum())
    yield from differences("priority_totals", store.read("priority_totals", step, partition), totals)
