"""One year's stored rent and targets, settled under every shortfall rule. Nothing is written."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs.market import read_market
from ftr_assets.settlement import ledger
from ftr_assets.settlement.funding import Balances, close_year, settle_month
from ftr_assets.settlement.money import MONEY, as_money
from ftr_assets.settlement.rules import RULES, Month, Policy
from ftr_assets.steps.rent import CONGESTION_RENT
from ftr_assets.steps.settlement import stored_month
from ftr_assets.store.store import Store
from ftr_assets.store.tables import TABLES
from ftr_assets.studies.portfolio import staleness
from ftr_assets.studies.study import Study

# The kinds of ledger entry that make up each column of a participant's result.
_KINDS = {
    "paid": ["target"],
    "made_up": ["make_up", "year_end_make_up"],
    "uplift": ["uplift", "year_end_uplift"],
    "owner_charges": ["owner_charge", "rating_credit"],
    "surplus": ["year_end_surplus"],
}
_YEAR_END = ("surplus_to_load", "written_off", "uplifted")


def funding_rules(market: str | Path, *, year: str | int | None = None) -> Study:
    """Settles a planning year that has been run under each shortfall rule. `year` defaults to the latest.

    The tables are `funding_by_rule`, `funding_by_participant` and `funding_by_month`.
    """
    inputs, store = read_market(market), Store(Path(market))
    timeline, policy = inputs.timeline, inputs.case.settings.settlement.policy
    run = sorted(month for step, month in store.published() if step == CONGESTION_RENT.name)
    years = sorted({timeline.year_of(month) for month in run if month in timeline})
    if not years:
        raise InputError.at(market, f"has no dispatched month yet; first: ftr run {market}")
    year = years[-1] if year is None else str(year)
    if year not in years:
        raise InputError.at("year", f"'{year}' is not a planning year that has been run: {', '.join(years)}")
    whole = timeline.months_of(year)
    count = next((at for at, month in enumerate(whole) if month not in run), len(whole))
    if not count:
        raise InputError.at(market, f"has not run {whole[0]}, which opens the year; first: ftr run {market}")
    notes = staleness(inputs, store, CONGESTION_RENT, whole[:count])
    if count < len(whole):
        notes.append(f"The year has run through {whole[count - 1]} only, so it is not closed.")

    months = [stored_month(store, month) for month in whole[:count]]
    settled = [_year(months, replace(policy, shortfall=rule), count == len(whole)) for rule in RULES]
    by_rule, by_participant, by_month = (pl.concat(each) for each in zip(*settled, strict=True))
    tables = {
        "funding_by_rule": by_rule.with_columns(in_force=pl.col("rule") == policy.shortfall),
        "funding_by_participant": _compared(by_participant, policy.shortfall),
        "funding_by_month": by_month,
    }
    return _described(tables, year, policy.shortfall, notes)


def _year(
    months: list[Month], policy: Policy, closes: bool
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The year under one rule: its totals, each participant's, and each month's."""
    balances, results = Balances.opening(), []
    for month in months:
        results.append(settle_month(month, balances, policy))
        balances = results[-1].balances
    postings, closing = [each.postings for each in results], dict.fromkeys(_YEAR_END, 0)
    if closes:
        closing, posted = close_year(
            months[-1].name, balances, pl.concat(each.load for each in months), policy
        )
        postings.append(posted)

    rule, claims = pl.lit(policy.shortfall).alias("rule"), pl.concat(each.settlements for each in results)
    by_month = (
        TABLES["funding"]
        .conform(pl.concat(each.funding for each in results))
        .select(rule, pl.exclude("rule"))
    )
    totals = by_month.select(
        rule,
        pl.col("rent", "target", "paid", "made_up", "uplift", "owner_charges").sum().cast(MONEY),
        pl.col("surplus_balance", "unpaid_balance").last(),
        *(as_money([closing[name]]).alias(name) for name in _YEAR_END),
    )
    owed = claims.filter(pl.col("target") > 0)
    received = owed["paid"].sum() + totals["made_up"].item() + totals["uplifted"].item()
    ratio = float(received) / float(owed["target"].sum()) if owed.height else 1.0

    account = pl.col("account")
    entries = ledger.net(postings).filter(
        ~account.str.starts_with(ledger.OPERATOR) | (account == ledger.UNASSIGNED)
    )
    amounts = entries.select(
        participant="account",
        **{name: pl.when(pl.col("kind").is_in(kinds)).then("amount") for name, kinds in _KINDS.items()},
    )
    by_participant = (
        pl.concat([claims.select("participant", "target"), amounts], how="diagonal")
        .group_by("participant")
        .agg(pl.all().sum().cast(MONEY))
        .select(rule, pl.all())
    )
    return totals.with_columns(funding_ratio=ratio), by_participant, by_month


def _compared(rows: pl.DataFrame, in_force: str) -> pl.DataFrame:
    """Everyone under every rule, with what each would gain by a change from the rule in force."""
    everyone = rows.select(pl.col("participant").unique().sort())
    net = pl.col("net")
    return (
        pl.DataFrame({"rule": list(RULES)})
        .join(everyone, how="cross", maintain_order="left_right")
        .join(rows, on=["rule", "participant"], how="left", maintain_order="left")
        .with_columns(pl.col("target", *_KINDS).fill_null(0).cast(MONEY))
        .with_columns(net=pl.sum_horizontal(*_KINDS).cast(MONEY))
        .with_columns(
            gain=(net - net.filter(pl.col("rule") == in_force).sum().over("participant")).cast(MONEY)
        )
    )


def _described(tables: dict[str, pl.DataFrame], year: str, in_force: str, notes: list[str]) -> Study:
    by_rule, rows = tables["funding_by_rule"], tables["funding_by_participant"]
    ratios = ", ".join(
        f"{ratio:.1%} under {rule}" for rule, ratio in by_rule.select("rule", "funding_ratio").rows()
    )
    finding = f"In {year} the rights would get, of their positive targets, {ratios}."
    if not (rows["target"] != 0).any():
        finding = f"In {year} no participant's rights were owed anything."
    finding += f" The market runs under {in_force}."
    stake = (pl.col("net").max() - pl.col("net").min()).over("participant")
    closed = by_rule.select(pl.sum_horizontal(*_YEAR_END).sum() != 0).item()
    idle = ["in_force", *(["surplus_balance", "unpaid_balance"] if closed else [])]
    idle += [name for name in _YEAR_END if not (by_rule[name] != 0).any()]
    summaries = {
        "The year under each rule": by_rule.drop(idle),
        "What each participant receives from the congestion account": rows.sort(
            stake, descending=True, maintain_order=True
        ).pivot("rule", index=["participant", "target"], values="net"),
    }
    return Study("funding_rules", tables, finding, notes, summaries)
