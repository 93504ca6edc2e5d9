"""What the report reads: the views of a store, and the market folder if it can be read."""

from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import cached_property

import duckdb
import polars as pl

from ftr_assets.inputs.market import Market
from ftr_assets.inputs.problems import counted
from ftr_assets.report.words import series
from ftr_assets.settlement.money import as_money, to_cents
from ftr_assets.steps.freshness import Freshness
from ftr_assets.steps.order import STEPS
from ftr_assets.steps.plan import due
from ftr_assets.store.store import Store

# `funding_by_month` counts the positive targets only. The flowgate rule also touches the negative ones.
_MONTHS = """
WITH by_rights AS (
    SELECT month, count(*) AS rights,
        sum(greatest(target - paid, 0)) AS withheld,
        sum(greatest(cut, 0)) AS cut,
        sum(greatest(-cut, 0)) AS relief,
        sum(target - cut - paid) AS prorated
    FROM settlements
    GROUP BY month
)
SELECT m.*, f.target, f.made_up, f.owner_credits, f.contract_refunds,
    coalesce(l.network, 'dc') AS network,
    coalesce(l.energy_targets - l.from_congestion, 0) AS from_losses,
    f.rent + from_losses - f.contract_refunds AS for_rights,
    for_rights - f.owner_credits - f.target AS margin,
    greatest(f.paid + f.made_up - for_rights - f.uplift - f.owner_charges, 0) AS drawn,
    coalesce(COLUMNS(r.* EXCLUDE month), 0)
FROM funding_by_month AS m
JOIN funding AS f USING (month)
LEFT JOIN by_rights AS r USING (month)
LEFT JOIN loss_funding AS l USING (month)
ORDER BY month
"""


@dataclass(frozen=True)
class Results:
    connection: duckdb.DuckDBPyConnection
    market: Market | None  # None while its files have problems

    def rows(self, query: str, *values: object, money: tuple[str, ...] = ()) -> pl.DataFrame:
        """The unrounded columns named in `money` are rounded to cents as the ledger would round them."""
        rows = self.connection.sql(query, params=values or None).pl()
        return rows.with_columns(as_money(to_cents(rows[name].to_numpy())).alias(name) for name in money)

    @cached_property
    def months(self) -> pl.DataFrame:
        """The settled months. `from_losses` is what the loss account paid energy rights, `margin` the
        money for rights less their targets, and `drawn` what the month took from earlier surplus."""
        return self.rows(_MONTHS)

    @cached_property
    def year_ends(self) -> pl.DataFrame:
        return self.rows("FROM year_ends ORDER BY year")

    @cached_property
    def loss_funding(self) -> pl.DataFrame:
        return self.rows("FROM loss_funding ORDER BY month")

    def total(self, column: str) -> Decimal:
        """Over the settled months, or over the closed years for a column of `year_ends`."""
        return total(self.months if column in self.months.columns else self.year_ends, column)


def total(rows: pl.DataFrame, column: str) -> Decimal:
    return Decimal(rows[column].sum() or 0)


def staleness(market: Market, store: Store) -> list[str]:
    """Warnings of results that no longer follow from the market's files."""
    freshness = Freshness(due(market, datetime.now(UTC))[0], store)
    published = [part for part, revision in store.published().items() if revision.inputs]
    stale = {
        partition
        for step, partition in published
        if not (market.timeline.has_partition(partition) and freshness.is_current(STEPS[step], partition))
    }
    warnings = []
    if stale:
        warnings.append(
            f"The results for {series(sorted(stale))} are out of date: the inputs have changed since. "
            "They are shown as last published, until the next ftr run."
        )
    if holds := store.manifest.holds:
        warnings.append(
            f"The inputs of {counted(len(holds), 'closed event')} have changed. The published awards stand "
            "and are shown here; the table held_changes says what would differ."
        )
    return warnings
