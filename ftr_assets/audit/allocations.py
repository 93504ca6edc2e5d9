"""Replays an allocation from its stored awards."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.audit.ac_rights import verified
from ftr_assets.audit.compare import Findings, differences, faults
from ftr_assets.audit.fit import Fit
from ftr_assets.audit.part import Part
from ftr_assets.clearing.ac_rights.allocation import STAGES
from ftr_assets.clearing.allocation import highest
from ftr_assets.clearing.capacity import raised_limits, windows_of
from ftr_assets.clearing.feasibility import Release
from ftr_assets.clearing.nominations import Rules
from ftr_assets.rights.book import path_ends
from ftr_assets.rights.uses import Uses
from ftr_assets.tolerances import FEASIBLE_MW


@dataclass
class AllocationReplay:
    """Stands in for the allocation, and collects what is wrong with the stored outcome."""

    part: Part
    found: list[str] = field(default_factory=list)

    def __call__(
        self,
        release: Release,
        nominations: pl.DataFrame,
        books: Sequence[pl.DataFrame],
        allocated: pl.DataFrame,
        rules: Rules,
    ) -> tuple[dict[str, pl.DataFrame], float]:
        stored = self.part.read("allocations").unique("id")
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
        fit = self._on_ac if release.network_model == "ac" else self._on_dc
        raised = highest(fit(release, nominations.with_columns(mw=pl.Series(valid_mw)), mw.to_numpy(), books))
        self.found += _within_requests(self.part)
        raised = raised.with_columns(stage=pl.lit("allocation"))
        return {"allocations": allocations, "refusals": refusals, "raised_limits": raised}, 0.0

    def _on_dc(
        self, release: Release, nominations: pl.DataFrame, mw: Floats, books: Sequence[pl.DataFrame]
    ) -> pl.DataFrame:
        """Tests the awards, and returns the limits that rose."""
        uses = Uses.of(nominations, release.network)
        windows = [window for book in books for window in windows_of(release, nominations, book)]
        for window in windows if mw.any() else ():
            self.found += Fit.of(window, uses, mw).findings("allocations", self.part.partition)
        return raised_limits(windows)

    def _on_ac(
        self, release: Release, nominations: pl.DataFrame, mw: Floats, books: Sequence[pl.DataFrame]
    ) -> pl.DataFrame:
        controls, raised = self.part.read("feasibility_controls"), []
        sign = np.sign(nominations["mw"].to_numpy())
        for book, stage in zip(books, STAGES, strict=False):
            stored = {"feasibility_controls": controls.filter(stage=stage)}
            found = verified(release, nominations, sign, mw, book, None, stored, self.part.partition)
            self.found += found.findings if mw.any() else []
            raised.append(found.raised_limits)
        return pl.concat(raised)


def closed_allocation(part: Part) -> Findings:
    """What can be verified without the inputs: awards against requests, and the rights that they became."""
    yield from _within_requests(part)
    awarded = part.read("allocations").filter(pl.col("mw") > 0)
    if (arrs := part.read("arrs")).height:
        yield from differences("arrs", arrs, awarded)
    else:
        changes = part.read("position_changes").filter(cause="allocation")
        yield from differences("position_changes", changes, awarded.with_columns(cause=pl.lit("allocation")))


def _within_requests(part: Part) -> Findings:
    stored = part.read("allocations")
    outside = stored.filter(~pl.col("mw").is_between(0, pl.col("valid_mw") + FEASIBLE_MW))
    yield from faults("allocations", outside, ["event", "id"], "mw is {mw}, outside 0 to {valid_mw}")
    totals = stored.group_by("event", "priority").agg(pl.col("requested_mw", "valid_mw", "mw").sum())
    yield from differences("priority_totals", part.read("priority_totals"), totals)
