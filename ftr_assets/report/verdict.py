"""Whether the rights were funded, why not, and who bore it, in plain sentences."""

from decimal import Decimal

import polars as pl

from ftr_assets.inputs.problems import counted
from ftr_assets.report.page import Fact
from ftr_assets.report.results import Results, total
from ftr_assets.report.words import money, month_name, percent, series
from ftr_assets.settlement.causes import OVERSOLD
from ftr_assets.settlement.losses import LOSSES
from ftr_assets.settlement.rules import RULES

_CAUSES = """
SELECT cause, branch, sum(shortfall) AS shortfall
FROM shortfall_by_outage
WHERE list_contains($1, month)
GROUP BY cause, branch
ORDER BY round(sum(shortfall), 2) DESC, branch, cause
"""
_NAMED_CAUSES = 3
_WITHOUT_BRANCH = {OVERSOLD: "overselling", LOSSES: "losses"}


def headline(results: Results) -> str:
    months = results.months
    if months.is_empty():
        return "No month has been settled yet"
    if not results.total("rights"):
        return "No transmission rights were held"
    if _lost(results):
        ratio = _final_ratio(results)
        # The flowgate rule's relief to some rights can outweigh its cuts to others.
        if ratio >= 1:
            return "Some rights were not paid their targets in full"
        so_far = " so far" * bool(_still_owed(results))
        return f"The rights were not fully funded{so_far}: they were paid {percent(ratio)} of their targets"
    if not results.total("owed"):
        return "The rights were owed nothing"
    charged = {"load": _from_load(results), "transmission owners": _from_owners(results)}
    if payers := [payer for payer, amount in charged.items() if amount]:
        return f"The rights were paid in full, with help from {series(payers)}"
    if late := months.filter(pl.col("withheld") > 0)["month"].to_list():
        when = month_name(late[0]) if len(late) == 1 else f"{len(late)} of {months.height} months"
        return f"The rights were paid in full, but late for {when}"
    return "The rights were fully funded" + " in every month" * (months.height > 1)


def lead(results: Results) -> list[str]:
    if results.months.is_empty():
        return ["Funding is known once a month has been dispatched and settled, which ftr run does."]
    raised, borne = [*_rent(results), *_losses(results)], [*_bearers(results), *_surplus(results)]
    paragraphs = [raised, _shortfall(results), borne]
    return [" ".join(each) for each in (*paragraphs, _revenue_rights(results)) if each]


def facts(results: Results) -> list[Fact]:
    if results.months.is_empty():
        return []
    rent = Fact("Congestion rent", money(results.total("rent")), counted(results.months.height, "month"))
    if not results.total("rights"):
        return [rent]
    owed, lost, later = results.total("owed"), _lost(results), results.total("made_up_later")
    on_time = (
        f"{percent(float(results.total('paid') / owed))} on time" if later else "of the positive targets"
    )
    return [
        rent,
        Fact("Net targets", money(results.total("target")), "positive less negative"),
        *([Fact("Funded", percent(_final_ratio(results)), on_time)] if owed else []),
        Fact("Not paid", money(lost), f"{money(later)} was made up later" if later else "to holders"),
    ]


def _lost(results: Results) -> Decimal:
    return results.total("withheld") - results.total("made_up_later")


def _still_owed(results: Results) -> Decimal:
    carrying = results.months.filter(pl.col("rule").is_in([name for name in RULES if RULES[name].carries]))
    return total(carrying, "prorated") - sum(map(results.total, ("made_up", "uplifted", "written_off")))


def _final_ratio(results: Results) -> float:
    owed = results.total("owed")
    return float((results.total("paid") + results.total("made_up_later")) / owed) if owed else 1.0


def _from_load(results: Results) -> Decimal:
    return results.total("uplift") + results.total("uplifted")


def _from_owners(results: Results) -> Decimal:
    return results.total("owner_charges") + results.total("owner_credits")


def _rent(results: Results) -> list[str]:
    rent, target, owed = (results.total(name) for name in ("rent", "target", "owed"))
    if not (rent or target or owed or results.rows("FROM binding_constraints LIMIT 1").height):
        return ["No constraint was binding in any hour, so there was no congestion rent."]
    against = f", against net targets of {money(target)}" if results.total("rights") else ""
    sentences = [f"Congestion raised {money(rent)} in rent{against}."]
    first = _with_amounts(
        ("{} was refunded to existing contracts", results.total("contract_refunds")),
        ("{} was credited to owners who raised ratings", results.total("owner_credits")),
    )
    return sentences + [f"Before any right was paid, {_clauses(first)}."] * bool(first)


def _losses(results: Results) -> list[str]:
    if results.loss_funding.is_empty():
        return []
    surplus, paid = total(results.loss_funding, "surplus"), results.total("from_losses")
    sentence = f"The loss surplus, which has its own account, was {money(surplus)}"
    if paid > 0:
        return [f"{sentence}; that account paid {money(paid)} of the targets."]
    return [sentence + f"; energy rights paid {money(-paid)} into that account" * (paid < 0) + "."]


def _shortfall(results: Results) -> list[str]:
    months = results.months
    short = months.filter(pl.col("margin") < 0).sort("margin", "month")
    # The flowgate and owner rules act on single hours, even in a month with a surplus.
    charged = pl.col("owner_charges") + pl.col("owner_credits") > 0
    troubled = months.filter((pl.col("margin") < 0) | (pl.col("withheld") > 0) | charged)
    rent = "The rent" + ", with the loss account," * bool(months["from_losses"].abs().sum())
    covered = f"{rent} covered the targets" + " in every month" * (months.height > 1)
    if troubled.is_empty():
        return [f"{covered}."] if months.height > 1 and results.total("owed") else []
    gaps = [f"{money(-gap)} in {month_name(month)}" for month, gap in short["month", "margin"].iter_rows()]
    if not gaps:
        opening = f"{covered}, but not in every hour."
    elif len(gaps) <= 3:
        opening = f"{rent} fell short by {series(gaps)}."
    else:
        opening = (
            f"{rent} fell short in {len(gaps)} of {months.height} months, by "
            f"{money(-total(short, 'margin'))} in all, and most of all by {gaps[0]}."
        )
    return [opening, *_causes(results, troubled), *_other_causes(results, short)]


def _causes(results: Results, troubled: pl.DataFrame) -> list[str]:
    causes = results.rows(_CAUSES, troubled["month"].to_list(), money=("shortfall",))
    causes = causes.filter(pl.col("shortfall") > 0)
    if causes.is_empty():
        return []
    named = [
        f"{_WITHOUT_BRANCH.get(cause, f'the {cause} of {branch}')} ({money(amount)})"
        for cause, branch, amount in causes.head(_NAMED_CAUSES).iter_rows()
    ]
    which = (
        "cause was" if causes.height == 1 else "largest " * (causes.height > _NAMED_CAUSES) + "causes were"
    )
    offset = total(causes, "shortfall") + total(troubled, "margin") >= 1
    return [_why(causes), f"The {which} {series(named)}{', before surpluses elsewhere' * offset}."]


def _why(causes: pl.DataFrame) -> str:
    """The kind of cause that cost the most."""
    oversold, losses = (total(causes.filter(cause=each), "shortfall") for each in (OVERSOLD, LOSSES))
    weaker = total(causes, "shortfall") - oversold - losses
    if weaker >= max(oversold, losses):
        return "The grid that ran was weaker than the one on which the rights were issued."
    if oversold >= losses:
        return f"The rights did not fit the grid, and no outage explains {'most of ' * bool(weaker)}it."
    return "With losses, even rights that fit the grid can be owed more than the market collects."


def _other_causes(results: Results, short: pl.DataFrame) -> list[str]:
    """For what the hours that failed the feasibility test leave unexplained."""
    caused = results.rows(
        "SELECT month, sum(shortfall) AS caused FROM shortfall_by_outage GROUP BY month", money=("caused",)
    )
    gap = -pl.col("margin") - pl.col("caused").fill_null(0)
    left = short.join(caused, on="month", how="left").with_columns(gap=gap).filter(pl.col("gap") > 0)
    beyond_rounding = left.filter(pl.col("gap") * 200 > pl.col("rights") + 2)  # half a cent for each amount
    if total(beyond_rounding, "owner_credits"):
        return ["The credits for raised ratings took rent that the rights needed."]
    if beyond_rounding.height:
        return [f"No outage or derating explains {money(total(beyond_rounding, 'gap'))} of it."]
    only_rounding = left.height and not total(left, "caused")
    months = series([month_name(each) for each in left["month"].sort()])
    return [f"In {months} that is only the rounding of each target to cents."] if only_rounding else []


def _bearers(results: Results) -> list[str]:
    months, made_up = results.months, results.total("made_up")
    borne = _with_amounts(
        ("earlier surplus covered {}", results.total("drawn")),
        ("{} was cut from the rights on the oversold constraints", results.total("cut")),
        ("counterflow was relieved of {}", results.total("relief")),
        ("transmission owners were charged {}", _from_owners(results)),
        ("{} was withheld from holders pro rata", results.total("prorated")),
        ("load was charged {} in uplift", results.total("uplift")),
    )
    if not borne:
        return []
    rules = months["rule"].unique(maintain_order=True).to_list()
    later = _with_amounts(
        ("later surplus made up {}", made_up),
        ("load made up {} at year end", results.total("uplifted")),
        ("{} was written off at year end", results.total("written_off")),
        ("{} is still owed", _still_owed(results)),
    )
    sentences = [f"Under the {series(rules)} rule{'s' * (len(rules) > 1)}, {_clauses(borne)}."]
    if made_up and len(later) == 1:
        return [*sentences, "Later surplus made up all that was withheld."]
    if later:
        return [*sentences, f"Of what was withheld, {_clauses(later)}."]
    return sentences + ["What is withheld is never made up."] * bool(results.total("prorated"))


def _surplus(results: Results) -> list[str]:
    last = results.months.row(-1, named=True)
    held = Decimal(0) if last["month"] in results.year_ends["month"] else last["surplus_balance"]
    return _with_amounts(
        ("A surplus of {} went to load at year end.", results.total("surplus_to_load")),
        ("The year is still open, with a surplus of {}.", held),
    )


def _revenue_rights(results: Results) -> list[str]:
    revenue = results.rows("FROM auction_revenue")
    target, paid = total(revenue, "arr_target"), total(revenue, "arr_paid")
    if paid < target:
        return [
            f"Auction revenue fell short of the auction revenue rights, which were paid {money(paid)} of "
            f"their {money(target)}."
        ]
    return _with_amounts(("Auction revenue rights were paid their {} in full, from the auctions.", target))


def _clauses(parts: list[str]) -> str:
    """With a comma before `and`, which keeps two amounts from reading as a pair."""
    return ", and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _with_amounts(*parts: tuple[str, Decimal]) -> list[str]:
    """Those whose amount is not zero, with it filled in."""
    return [text.format(money(amount)) for text, amount in parts if amount]
