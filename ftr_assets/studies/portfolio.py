"""The rights that a study pays: those given, else those of the market's run, else the case's holdings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
import scipy.sparse as sp

from ftr_assets.arrays import Floats
from ftr_assets.clearing.contracts import WITHHELD
from ftr_assets.clearing.feasibility import best_loading, overloaded
from ftr_assets.errors import InputError
from ftr_assets.inputs.case import CaseLike, TableLike, source_of
from ftr_assets.inputs.market import Market, read_holdings, read_market
from ftr_assets.inputs.problems import Problems, listed
from ftr_assets.inputs.rights import sales_in
from ftr_assets.rights.book import book_of, legs_of, path_ends
from ftr_assets.rights.uses import Uses
from ftr_assets.settlement.targets import NodePrices, payoffs
from ftr_assets.steps.freshness import Freshness
from ftr_assets.steps.holdings import HOLDINGS
from ftr_assets.steps.step import Step
from ftr_assets.store.store import Store
from ftr_assets.studies.hours import Hours
from ftr_assets.studies.subject import NodePair, Outcome, Subject


def read_book(
    given: CaseLike, holdings: TableLike | None, subject: Subject, problems: Problems
) -> pl.DataFrame:
    case = subject.case
    if holdings is not None:
        source = source_of(holdings, "holdings")
        cause = (
            "side is '{side}', but holdings are net positions: take the sale off the right held, "
            "or write it as the reverse obligation or as a flowgate of negative mw"
        )
        problems.flag(sales_in(source), True, cause)
        return book_of([read_holdings(source, case, problems)])
    if isinstance(given, str | Path) and Path(given).is_dir():
        store, months = Store(Path(given)), case.calendar.months(subject.period).unique().sort().to_list()
        stored = store.read_all(HOLDINGS.name).filter(pl.col("month").is_in(months))
        if stored.height:
            return _as_run(Path(given), store, stored, months, subject, problems)
    own = read_holdings(case.sources.get("holdings"), case, problems)
    return book_of([own, subject.contracts.rights.filter(~WITHHELD)])


def _as_run(
    folder: Path, store: Store, stored: pl.DataFrame, months: list[str], subject: Subject, problems: Problems
) -> pl.DataFrame:
    known, legs = subject.case.vocabulary, legs_of(stored)
    names = {"source": known.nodes, "sink": known.nodes, "element": known.elements}
    for column, allowed in (names | {"contingency": known.contingencies}).items():
        if strangers := sorted(set(legs[column].drop_nulls()) - set(allowed)):
            cause = f"the rights of its last run have a {column} that the study lacks: {listed(strangers)}"
            problems.add(folder, None, f"{cause}; run it again, or give other holdings")
    run = [month for month in months if store.current(HOLDINGS.name, month)]
    subject.notes.append("The rights are those that the market's run has awarded.")
    if missing := sorted(set(months) - set(run)):
        subject.notes.append(f"No rights count in the months that have not been run: {listed(missing)}.")
    try:
        subject.notes.extend(staleness(read_market(folder), store, HOLDINGS, run))
    except InputError:
        subject.notes.append("The market's inputs now have problems, so that run may be out of date.")
    return book_of([stored.with_columns(first_month="month", last_month="month")])


def staleness(market: Market, store: Store, step: Step, months: Sequence[str]) -> list[str]:
    """A note, if the stored results of `step` no longer follow from the inputs."""
    freshness = Freshness(market, store)
    stale = [each for each in months if each not in market.timeline or not freshness.is_current(step, each)]
    note = (
        f"The inputs have changed since {listed(stale)} ran, so this is out of date until the next ftr run."
    )
    return [note] * bool(stale)


@dataclass(frozen=True, eq=False)
class Portfolio:
    rights: pl.DataFrame  # a row a right that is in force in some hour, sorted by `right_id`
    mw: Floats  # slots x rights
    hours: Hours

    @classmethod
    def of(cls, book: pl.DataFrame, subject: Subject, hours: Hours) -> "Portfolio":
        book = book.sort("right_id", "first_month")
        firsts = hours.times[np.unique(hours.slot, return_index=True)[1]]
        counts = subject.contracts.in_force(book, firsts) if hours.is_dated else np.ones((1, book.height))
        right = book["right_id"].rank("dense").cast(pl.Int64).to_numpy() - 1
        rights = book.unique("right_id", keep="first", maintain_order=True)
        adding = sp.csr_array(
            (book["mw"].to_numpy(), (np.arange(book.height), right)), shape=(book.height, rights.height)
        )
        mw = counts.astype(float) @ adding
        held = mw.any(axis=0)
        return cls(rights.filter(held).with_columns(*path_ends()), mw[:, held], hours)

    @cached_property
    def _slot_weights(self) -> sp.csc_array:
        """Slots x hours."""
        return sp.csc_array((self.hours.weight, (self.hours.slot, np.arange(len(self.hours.slot)))))

    @property
    def mean_mw(self) -> Floats:
        return self._slot_weights.sum(axis=1) @ self.mw

    def targets(self, outcome: Outcome, prices: NodePrices | None = None) -> Floats:
        """Of each right, as a mean per hour."""
        owed, prices = np.zeros(self.rights.height), prices or outcome.prices
        if len(owed):
            for rights, hours, payoff, shares in payoffs(self.rights, prices, outcome.shadow):
                by_slot = self._slot_weights[:, hours] @ payoff @ shares
                owed[rights] += (by_slot * self.mw[:, rights]).sum(axis=0)
        return owed

    def funding(self, outcome: Outcome, owed: Floats) -> dict[str, float]:
        """The outcome's means, with the `target` that `owed` adds up to and the `surplus` left after it."""
        means, target, from_losses = outcome.means(), float(owed.sum()), 0.0
        if (losses := outcome.tables.get("hourly_losses", pl.DataFrame())).height:
            # As in a settlement, the loss account pays what it can of the energy and loss parts.
            parts = owed - self.targets(outcome, replace(outcome.prices, lmp=outcome.prices.congestion))
            available = max(outcome.weight @ losses["surplus"].to_numpy(), parts.clip(max=0).sum())
            from_losses = float(min(available, parts.sum()))
        return means | {"target": target, "surplus": means["rent"] + from_losses - target}

    def fits(self, outcome: Outcome, uses: Uses) -> bool:
        """Whether the rights pass the feasibility test on the grid of every hour."""
        return not any(
            len(overloaded(best_loading(state, uses, mw)))
            for state, members in sorted(outcome.states, key=lambda each: -len(each[0].ratings))
            for mw in np.unique(self.mw[np.unique(self.hours.slot[members])], axis=0)
        )

    def largest_paths(self) -> list[NodePair]:
        """By the MW held as obligations and options."""
        paths = self.rights.select("source", "sink", mw=pl.Series(self.mean_mw)).drop_nulls()
        totals = paths.group_by("source", "sink").agg(pl.col("mw").sum().round(6))
        return totals.sort(-pl.col("mw"), "source", "sink").drop("mw").rows()
