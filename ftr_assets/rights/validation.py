"""Who may nominate, and how much. A nomination that fails is refused, and the others go on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Floats
from ftr_assets.rights.book import legs_of
from ftr_assets.rights.calendar import Calendar
from ftr_assets.rights.periods import Period, periods_of
from ftr_assets.tolerances import TIGHT_MW, tidy

# Each includes the next: native load pays the embedded cost, and whoever pays that also pays congestion.
STANDINGS = {
    "congestion": "pay congestion",
    "embedded_cost": "pay the grid's embedded cost",
    "native_load": "serve native load",
}
_REFUSALS = pl.Schema({"right": pl.Int64(), "rule": pl.String(), "reason": pl.String()})
_CAPS = pl.Schema(
    {"right": pl.Int64(), "period": pl.Int64(), "participant": pl.String(), "source": pl.String()}
    | {"rule": pl.String(), "cap_mw": pl.Float64(), "used_mw": pl.Float64(), "when": pl.String()}
)


@dataclass(frozen=True, eq=False)
class Validation:
    """The rules in force, and what is on file about the participants."""

    calendar: Calendar
    entitlements: pl.DataFrame  # `participant, standing, cap_mw, tou, first_month, last_month`
    history: pl.DataFrame  # `participant, node, used_as, capacity_mw`
    least_standing: str | None
    cap_by_load: bool
    require_history: bool
    cap_by_capacity: bool
    mandated_counterflow: bool

    def of(
        self, nominations: pl.DataFrame, months: Sequence[str], allocated: pl.DataFrame
    ) -> tuple[Floats, pl.DataFrame]:
        """The MW of each nomination that are valid, and `id, participant, rule, reason, refused_mw`.

        The rights in `allocated`, from an earlier event, count toward the caps.
        """
        classes = pl.concat([each["tou"] for each in (nominations, self.entitlements, allocated)])
        periods = periods_of(self.calendar, months, classes.unique())
        asked = nominations.with_columns(right=pl.row_index().cast(pl.Int64))
        refused = pl.concat([_REFUSALS.to_frame(), *self._refused(asked, periods)])
        requested = asked["mw"].to_numpy()
        valid = np.where(np.isin(asked["right"], refused["right"]), 0, requested)
        valid, capped = _within_caps(asked, valid, self._caps(asked, periods, allocated))
        return tidy(valid), (
            pl.concat([refused, capped])
            .join(asked.with_columns(refused_mw=tidy(requested - valid)), on="right")
            .select("id", "participant", "rule", "reason", "refused_mw")
            .sort("id", "rule")
        )

    def _refused(self, asked: pl.DataFrame, periods: Sequence[Period]) -> Iterator[pl.DataFrame]:
        def refusals(rows: pl.DataFrame, rule: str, reason: pl.Expr) -> pl.DataFrame:
            found = rows.with_columns(rule=pl.lit(rule), reason=reason).select(_REFUSALS.names())
            return found.unique("right", keep="first", maintain_order=True)

        if not self.mandated_counterflow:
            reason = pl.lit("it is mandated, but allocation.mandated_counterflow is off")
            yield refusals(asked.filter("mandated"), "mandated_counterflow", reason)
        own = asked.filter(~pl.col("mandated"))
        if self.least_standing:
            enough = list(STANDINGS)[list(STANDINGS).index(self.least_standing) :]
            eligible = _by_period(self.entitlements.filter(pl.col("standing").is_in(enough)), periods)
            lacking = _by_period(own, periods).join(eligible, on=["participant", "period"], how="anti")
            reason = pl.format(f"{{}} does not {STANDINGS[self.least_standing]}{{}}", "participant", "when")
            yield refusals(lacking.sort("right", "period"), "eligibility", reason)
        if self.require_history or self.cap_by_capacity:
            rule = "require_history" if self.require_history else "cap_by_capacity"
            reason = pl.lit("a flowgate right has no source or sink to check")
            yield refusals(own.filter(kind="flowgate"), rule, reason)
        if self.require_history:
            ends = _ends(asked).filter(pl.col("right").is_in(own["right"].implode()))
            new = ends.join(self.history, on=["participant", "node", "used_as"], how="anti")
            listed = pl.format("{} as a {}", "node", "used_as").str.join(" or ").over("right")
            reason = pl.format("{} has not used {}", "participant", listed)
            yield refusals(new.sort("right", "node", "used_as"), "require_history", reason)

    def _caps(self, asked: pl.DataFrame, periods: Sequence[Period], allocated: pl.DataFrame) -> pl.DataFrame:
        """A row for each nomination and each cap that it counts toward."""
        found, own = [_CAPS.to_frame()], ~pl.col("mandated")

        def add(rule: str, rows: pl.DataFrame, earlier: pl.DataFrame, caps: pl.DataFrame, *key: str) -> None:
            key = ("participant", "period", *key)
            used = _by_period(earlier, periods).group_by(key).agg(used_mw=pl.col("mw").sort().sum())
            found.append(
                _by_period(rows.filter(own), periods)
                .join(caps, on=[name for name in key if name in caps.columns], how="left")
                .join(used, on=key, how="left")
                .with_columns(pl.col("cap_mw", "used_mw").fill_null(0), rule=pl.lit(rule))
                .select(name for name in _CAPS if name != "source" or name in key)
            )

        if self.cap_by_load:
            in_force = _by_period(self.entitlements, periods).group_by("participant", "period")
            add("cap_by_load", asked, allocated, in_force.agg(pl.col("cap_mw").sort().sum()))
        if self.cap_by_capacity:
            plants = self.history.filter(used_as="source")
            caps = plants.select("participant", source="node", cap_mw="capacity_mw")
            add("cap_by_capacity", _by_source(asked), _by_source(allocated), caps, "source")
        return pl.concat(found, how="diagonal")


def _within_caps(asked: pl.DataFrame, valid: Floats, caps: pl.DataFrame) -> tuple[Floats, pl.DataFrame]:
    """Higher priorities fill a cap first, and equal ones share it pro rata.

    The tightest caps are shared out first, so what a nomination loses to one cap is left for others
    under the next.
    """
    key = ["rule", "participant", "source", "period"]
    caps = caps.sort(*key, "right").with_columns(cap=pl.struct(key).rle_id())
    cap, right = caps["cap"].to_numpy().astype(np.int64), caps["right"].to_numpy()
    room = np.zeros(cap.max(initial=-1) + 1)
    room[cap] = (caps["cap_mw"] - caps["used_mw"]).clip(0).to_numpy()
    valid, priority, binding = valid.copy(), asked["priority"].to_numpy(), np.zeros(len(cap), dtype=bool)
    for level in np.unique(priority[right]):
        waiting = (priority[right] == level) & (valid[right] > 0)
        while waiting.any():
            wanted = np.bincount(cap[waiting], valid[right[waiting]], len(room))
            ratio = np.divide(room, wanted, out=np.ones_like(room), where=wanted > room + TIGHT_MW)
            allowed = np.ones(len(valid))
            np.minimum.at(allowed, right[waiting], ratio[cap[waiting]])
            outdone = np.isin(cap, cap[waiting & (allowed[right] < ratio[cap])])
            settled = np.unique(right[waiting & ~outdone])
            binding |= waiting & ~outdone & (ratio[cap] < 1)
            valid[settled] *= allowed[settled]
            done = np.isin(right, settled)
            room = (room - np.bincount(cap[done], valid[right[done]], len(room))).clip(0)
            waiting &= ~done
    return valid, _cap_refusals(caps.filter(binding))


def _cap_refusals(caps: pl.DataFrame) -> pl.DataFrame:
    cap_mw, used_mw = (
        pl.col(name).round(3).cast(pl.String).str.strip_suffix(".0") for name in ("cap_mw", "used_mw")
    )
    limit = pl.coalesce(pl.format("capacity at {}", "source"), pl.lit("peak load and exports"))
    earlier = pl.when(pl.col("used_mw") > 0).then(pl.format(", of which {} MW are allocated", used_mw))
    reason = pl.format(
        "{} nominates more than its {}{}: {} MW{}",
        "participant",
        limit,
        "when",
        cap_mw,
        earlier.fill_null(""),
    )
    capped = caps.select("right", "rule", reason=reason)
    return capped.unique(["right", "rule"], keep="first", maintain_order=True)


def _by_period(rows: pl.DataFrame, periods: Sequence[Period]) -> pl.DataFrame:
    """Each row once for every `period` that it covers, with `when` to say in a message."""
    frames = []
    for index, period in enumerate(periods):
        label = " ".join(filter(None, [period.month, None if period.tou == "all" else period.tou]))
        frames.append(
            rows.drop("legs", strict=False)
            .filter(period.covered_by(rows))
            .with_columns(period=pl.lit(index, pl.Int64), when=pl.lit(f" in {label}" if label else ""))
        )
    return pl.concat(frames)


def _ends(rights: pl.DataFrame) -> pl.DataFrame:
    """`right, participant, node, used_as` for each distinct source and sink."""
    ends = legs_of(rights).unpivot(
        ["source", "sink"], index="right", variable_name="used_as", value_name="node"
    )
    ends = ends.drop_nulls().unique()
    return ends.with_columns(participant=rights["participant"].gather(ends["right"]))


def _by_source(rights: pl.DataFrame) -> pl.DataFrame:
    """A contingent right may be used from any of its sources, so it counts in full at each."""
    sources = _ends(rights).filter(used_as="source")
    return rights[sources["right"].to_numpy()].with_columns(source=sources["node"])
