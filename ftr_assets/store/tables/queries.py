"""The library of queries. Each is `sql/queries/<name>.sql`, and a view like any other table."""

from ftr_assets.store.tables.columns import (
    BORNE_AS,
    CAUSE,
    CONSTRAINT,
    HOUR_START,
    KIND,
    MONTH,
    OUTAGE_BRANCH,
    OUTAGE_START,
    OUTAGES,
    OWNER,
    PARTICIPANT,
    RIGHT_ID,
    RULE,
    SINK,
    SOURCE,
    TOU,
)
from ftr_assets.store.tables.schema import CENTS, FLAG, REAL, TEXT, WHOLE, Field, Table


def _query(name: str, meaning: str, *fields: Field) -> Table:
    return Table(name, meaning, (), fields, derived=True)


def _money(name: str, meaning: str, type: str = CENTS) -> Field:
    return Field(name, type, f"{meaning}, in currency")


_OUTAGE = (MONTH, OUTAGE_BRANCH, CAUSE, OUTAGE_START)

TABLES = (
    _query(
        "funding_by_month",
        "How well each month's positive targets were funded, at first and after make-ups",
        MONTH,
        RULE,
        _money("rent", "Congestion rent"),
        _money("owed", "Sum of the positive targets"),
        _money("paid", "Paid against them in the month"),
        Field("funding_ratio", REAL, "Paid over owed"),
        _money("made_up_later", "Paid against them since"),
        Field("final_ratio", REAL, "Paid and made up later, over owed"),
        _money("uplift", "Charged to load"),
        _money("owner_charges", "Charged to transmission owners, less their credits"),
        _money("surplus_balance", "Surplus at month end"),
        _money("unpaid_balance", "Unpaid amounts at month end"),
    ),
    _query(
        "profit_by_participant",
        "What each participant has made on rights so far",
        PARTICIPANT,
        _money("trading", "Received less paid in auctions, trades and cash-outs, for months to come too"),
        _money("payouts", "Received less paid on targets, with make-ups"),
        _money("revenue_rights", "Received on auction revenue rights"),
        _money("profit", "The sum of those three"),
        _money("other", "Uplift, year-end surplus, owners' charges and the rest"),
        _money("total", "Balance of the ledger account"),
    ),
    _query(
        "price_against_payout",
        "What obligations and options bought at auction cost and earned by path, in the settled months",
        SOURCE,
        SINK,
        KIND,
        TOU,
        Field("mwh", REAL, "Volume bought for those months, MWh"),
        Field("price", REAL, "Mean clearing price, per MWh"),
        Field("payout", REAL, "Mean target before any shortfall, per MWh"),
        _money("gain", "Targets less cost", REAL),
    ),
    _query(
        "costliest_constraints",
        "The constraints by the rent that they raised, with what they left over or short",
        *CONSTRAINT,
        Field("hours", WHOLE, "Hours in which it had a price"),
        Field("mean_shadow_price", REAL, "Mean shadow price in those hours, per MWh"),
        _money("rent", "Shadow price x market flow", REAL),
        _money("shortfall", "Sum over the hours in which rights were owed more on it than it raised", REAL),
        _money("surplus", "Rent less what rights were owed on it, over all hours", REAL),
    ),
    _query(
        "shortfall_by_outage",
        "The shortfall that each outage or derating caused in each month, costliest first",
        *_OUTAGE,
        OWNER,
        Field("hours", WHOLE, "Hours in which it caused a shortfall"),
        _money("shortfall", "Shortfall caused, before any surplus elsewhere offsets it", REAL),
        Field("share_of_month", REAL, "Share of all the shortfall caused in the month"),
    ),
    _query(
        "losses_by_outage",
        "Who lost money by each outage or derating, largest loss first",
        *_OUTAGE,
        PARTICIPANT,
        BORNE_AS,
        _money("loss", "Loss less what was made up since; negative is relief", REAL),
    ),
    _query(
        "unpaid_ageing",
        "What each participant was still owed at each month's end, by age; latest month first",
        MONTH,
        PARTICIPANT,
        _money("this_month", "Unpaid for the month itself"),
        _money("months_1_to_2", "Unpaid for one or two months before"),
        _money("months_3_to_5", "Unpaid for three to five months before"),
        _money("older", "Unpaid for earlier months"),
        _money("unpaid", "All that is unpaid"),
        Field("oldest_month", TEXT, "Earliest month with an unpaid amount"),
    ),
    _query(
        "holdings_concentration",
        "How concentrated each month's holdings are",
        MONTH,
        Field("holders", WHOLE, "Participants that hold a right"),
        Field("mwh", REAL, "Size of all positions x their hours, MWh"),
        Field("largest_holder", TEXT, "Participant with the most MWh"),
        Field("largest_share", REAL, "Its share of the MWh"),
        Field("top_four_share", REAL, "Share of the four largest holders"),
        Field("hhi", REAL, "Herfindahl-Hirschman index of the shares, from 0 to 10,000"),
    ),
    _query(
        "right_history",
        "One right's target hour by hour",
        RIGHT_ID,
        MONTH,
        HOUR_START,
        Field("mw", REAL, "Position, MW"),
        _money("target", "Target of the hour, unrounded", REAL),
        _money("running_target", "Sum of the right's targets up to that hour", REAL),
        Field("feasible", FLAG, "All rights passed the feasibility test on that hour's grid"),
        OUTAGES,
    ),
)

# Without a value for its column, such a query would write out rights x hours.
NEEDS_FILTER = {"right_history": "right_id"}
