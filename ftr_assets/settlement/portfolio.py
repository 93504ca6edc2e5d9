"""One month of path rights against published prices, which may have gaps."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ftr_assets.arrays import Bools, Floats, Ints, Times, chunks
from ftr_assets.rights.book import LEG
from ftr_assets.rights.calendar import Calendar, utc_series
from ftr_assets.rights.months import month_range
from ftr_assets.settlement.money import to_cents
from ftr_assets.settlement.targets import NodePrices, targets

_RUNS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class PricedMonth:
    """`rights` has `tou`, `kind`, `mw`, the columns of `congestion` at its ends in `source_at` and `sink_at`,
    and the part of `hours` that its term covers, from `first_at` up to `end_at`. A missing price is NaN.
    """

    rights: pl.DataFrame
    calendar: Calendar
    hours: Times
    congestion: Floats

    def _groups(self) -> list[tuple[Ints, pl.DataFrame]]:
        """The rights that cover the same hours, with those hours."""
        masks = self.calendar.masks(self.hours)
        groups = self.rights.with_row_index("position").partition_by("tou", "first_at", "end_at")
        return [
            (first + np.flatnonzero(masks[tou][first:end]), group)
            for group in groups
            for tou, first, end in [group.select("tou", "first_at", "end_at").row(0)]
        ]

    def gaps(self) -> pl.DataFrame:
        """The rights, once for each `end` that lacks prices, with `missing_hours` and `when` they are."""
        labels = (
            utc_series(self.hours)
            .dt.convert_time_zone(self.calendar.timezone)
            .dt.strftime("%Y-%m-%dT%H:%M%:z")
        )
        found = []
        for hours, group in self._groups():
            missing = np.isnan(self.congestion[hours]).T
            nodes = np.flatnonzero(missing.any(axis=1))
            texts: dict[bytes, str] = {}
            for pattern in missing[nodes]:
                if pattern.tobytes() not in texts:
                    texts[pattern.tobytes()] = _runs(pattern, labels.gather(hours).to_list())
            lacks = pl.DataFrame(
                {
                    "at": nodes,
                    "missing_hours": missing[nodes].sum(axis=1),
                    "when": pl.Series(
                        [texts[pattern.tobytes()] for pattern in missing[nodes]], dtype=pl.String
                    ),
                }
            )
            found += [
                group.join(lacks, left_on=f"{end}_at", right_on="at").with_columns(end=pl.lit(end))
                for end in ("source", "sink")
            ]
        return pl.concat(found).sort("position", "end", descending=[False, True]).drop("position")

    def settled(self) -> pl.DataFrame:
        """The rights with their `target`, over the `hours` in which both ends have a price."""
        target, priced, due = (np.zeros(self.rights.height, kind) for kind in (float, np.int64, np.int64))
        for hours, group in self._groups():
            price = self.congestion[hours]
            has_gap = np.isnan(price.sum(axis=0))
            position, source, sink = (group[name].to_numpy() for name in ("position", "source_at", "sink_at"))
            broken = has_gap[source] | has_gap[sink]
            due[position] = priced[position] = len(hours)
            whole = ~broken
            target[position[whole]] = _targets(
                group.filter(whole), source[whole], sink[whole], self.hours[hours], price
            )
            # A path with gaps becomes a node of its own, priced at its spread in the hours that have one.
            partial = np.flatnonzero(broken)
            for part in (partial[each] for each in chunks(len(partial), len(hours))):
                spread = price[:, sink[part]] - price[:, source[part]]
                priced[position[part]] = np.count_nonzero(~np.isnan(spread), axis=0)
                own = np.column_stack([np.zeros(len(hours)), spread])
                ends = np.zeros(len(part), np.int64), np.arange(1, len(part) + 1)
                target[position[part]] = _targets(group[part], *ends, self.hours[hours], own)
        return self.rights.with_columns(target=to_cents(target), hours=priced, missing_hours=due - priced)


def _targets(rights: pl.DataFrame, source: Ints, sink: Ints, hours: Times, price: Floats) -> Floats:
    if rights.is_empty() or not len(hours):
        return np.zeros(rights.height)
    ends = {"source": pl.lit(pl.Series(source)), "sink": pl.lit(pl.Series(sink))}
    leg = pl.struct(
        ends.get(field.name, pl.lit(None)).cast(field.dtype).alias(field.name) for field in LEG.fields
    )
    book = rights.select("kind", "mw", "tou", legs=leg.repeat_by(1))
    price = np.nan_to_num(price)
    prices = NodePrices(hours, tuple(map(str, range(price.shape[1]))), price, price)
    return targets(book, prices, {rights["tou"][0]: np.ones(len(hours), dtype=bool)}).by_right


def _runs(missing: Bools, labels: list[str]) -> str:
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    runs = [
        " to ".join(dict.fromkeys([labels[first], labels[end - 1]])) for first, end in edges[:_RUNS_SHOWN]
    ]
    return ", ".join(runs) + (
        f" and others to {labels[edges[-1, 1] - 1]}" if len(edges) > _RUNS_SHOWN else ""
    )


def cost_cents(rows: pl.DataFrame, calendar: Calendar) -> pl.Series:
    """What was paid for the `hours` settled in each `month`; null without a price.

    A price for the term is spread over the term's hours, and rounded so that the months add up to it.
    """
    before, in_term = np.zeros(rows.height), np.ones(rows.height)
    by_term = rows["term_price"].is_not_null().to_numpy()
    if by_term.any():
        dated = rows.filter(by_term)
        first, last = (dated[name].to_numpy() for name in ("first_day", "last_day"))
        months = month_range(str(first.min())[:7], str(last.max())[:7])
        hours = np.concatenate([calendar.hours(month) for month in months])
        days, masks = local_days(hours, calendar), calendar.masks(hours)
        counts = np.array([np.concatenate([[0], np.cumsum(mask)]) for mask in masks.values()])
        tou = dated["tou"].replace_strict({name: at for at, name in enumerate(masks)}).to_numpy()
        month = (dated["month"] + "-01").str.to_date("%Y-%m-%d").to_numpy()
        start, so_far, end = (counts[tou, np.searchsorted(days, day)] for day in (first, month, last + 1))
        before[by_term], in_term[by_term] = (so_far - start).clip(0), (end - start).clip(1)
    price = rows.select(pl.coalesce("term_price", "price")).to_series()
    hourly = price.fill_null(0).to_numpy() * rows["mw"].to_numpy() / in_term
    cents = to_cents(hourly * (before + rows["hours"].to_numpy())) - to_cents(hourly * before)
    return pl.Series("cost", cents).set(price.is_null(), None)


def local_days(hours: Times, calendar: Calendar) -> Times:
    return utc_series(hours).dt.convert_time_zone(calendar.timezone).dt.date().to_numpy()
