"""Tables of targets, payments and the ledger."""

from ftr_assets.store.tables.columns import (
    BORNE_AS,
    CAUSE,
    CONSTRAINT,
    CONTINGENCY,
    DIRECTION,
    HOUR_START,
    MONTH,
    NODE,
    OUTAGE_BRANCH,
    OUTAGE_START,
    OUTAGES,
    OWNER,
    PARTICIPANT,
    RENT,
    RIGHT_ID,
    RULE,
    SHADOW_PRICE,
    TOU,
)
from ftr_assets.store.tables.schema import CENTS, FLAG, REAL, TEXT, WHOLE, Field, Table

_TARGET = Field("target", CENTS, "What the right is owed for the month; negative if it owes")
_FOR_MONTH = Field("for_month", TEXT, "Month whose target was not paid in full")
_PLACE = ("hour_start", "element", "direction", "contingency")
_TERM = (
    Field(
        "element",
        TEXT,
        "Branch, interface or link; or 'island gap', 'energy balance', 'losses', 'AC network'",
    ),
    DIRECTION,
    CONTINGENCY,
)
_CAUSE = (CAUSE, OUTAGE_BRANCH, OUTAGE_START)

TABLES = (
    Table(
        "adequacy",
        "Rent against targets in each hour",
        ("hour_start",),
        (
            HOUR_START,
            RENT,
            Field("target", REAL, "Sum of the targets of all rights; with losses, of their congestion parts"),
            Field("feasible", FLAG, "The rights pass the feasibility test on that hour's own grid"),
            Field("contract_refunds", REAL, "Congestion charges handed back to existing contracts"),
        ),
    ),
    Table(
        "hourly_targets",
        "What each right is owed in each hour of its class",
        (),
        (HOUR_START, RIGHT_ID, Field("target", REAL, "Target, unrounded")),
        derived=True,
    ),
    Table(
        "targets",
        "What each right is owed for each month",
        ("month", "right_id"),
        (
            MONTH,
            RIGHT_ID,
            PARTICIPANT,
            _TARGET,
            Field("flowgate_cut", CENTS, "What the flowgate rule would take from it; negative is relief"),
        ),
    ),
    Table(
        "constraint_surplus",
        "Each hour's rent minus targets and contract refunds, split exactly over its constraints",
        _PLACE,
        (
            MONTH,
            HOUR_START,
            *_TERM,
            SHADOW_PRICE,
            Field("market_flow_mw", REAL, "Flow that load and generation cause, MW"),
            Field("refunded_flow_mw", REAL, "The part of it that refunded contract schedules cause, MW"),
            Field("rights_flow_mw", REAL, "Use by the rights, with an option counting only if it pays, MW"),
            Field(
                "surplus", REAL, "Shadow price x (market flow - refunded flow - use); negative is a shortfall"
            ),
        ),
    ),
    Table(
        "shortfall_causes",
        "Each constraint's shortfall in an hour that fails the feasibility test, split over its causes",
        (*_PLACE, "cause", "branch"),
        (
            MONTH,
            HOUR_START,
            *_TERM,
            *_CAUSE,
            OWNER,
            Field("mw", REAL, "This cause's part of the use beyond the market flow, MW"),
            Field("amount", REAL, "This cause's part of the shortfall"),
            Field("owner_charge", REAL, "What the owner rule would charge the owner for it"),
        ),
    ),
    Table(
        "flowgate_cuts",
        "What the flowgate rule would take from each participant for each cause",
        ("month", "cause", "branch", "outage_start", "participant"),
        (MONTH, *_CAUSE, PARTICIPANT, Field("amount", REAL, "Cut, unrounded; negative is relief")),
    ),
    Table(
        "rating_credits",
        "The rent on the MW that an owner added by raising a rating",
        _PLACE,
        (
            MONTH,
            HOUR_START,
            *CONSTRAINT,
            OWNER,
            Field("added_mw", REAL, "Limit above the nominal one, MW"),
            SHADOW_PRICE,
            Field("amount", REAL, "Credit, unrounded"),
        ),
    ),
    Table(
        "shortfall_losses",
        "Who lost how much to each outage, under the market's rule",
        (),
        (
            MONTH,
            *_CAUSE,
            PARTICIPANT,
            BORNE_AS,
            Field("amount", REAL, "Loss, less what was made up since; negative is relief"),
        ),
        derived=True,
    ),
    Table(
        "class_hours",
        "The time-of-use classes that each hour belongs to",
        ("hour_start", "tou"),
        (HOUR_START, MONTH, TOU),
        hourly=True,
    ),
    Table(
        "shift_factors",
        "Shift factors of binding constraints at the nodes of contingent rights",
        ("month", "outages", "element", "direction", "contingency", "node"),
        (
            MONTH,
            OUTAGES,
            *CONSTRAINT,
            NODE,
            Field("factor", REAL, "MW on the constraint for each MW sent from the node to the reference bus"),
        ),
        hourly=True,
    ),
    Table(
        "settlements",
        "What each right was owed and paid in each month",
        ("month", "right_id"),
        (
            MONTH,
            RIGHT_ID,
            PARTICIPANT,
            _TARGET,
            Field("paid", CENTS, "Paid against that month's own target"),
            Field("cut", CENTS, "Taken off the target by the flowgate rule; negative is relief"),
        ),
    ),
    Table(
        "make_ups",
        "Later payments of amounts left unpaid",
        ("month", "for_month", "right_id"),
        (
            Field("month", TEXT, "Month of the payment"),
            _FOR_MONTH,
            RIGHT_ID,
            PARTICIPANT,
            Field("amount", CENTS, "Amount made up"),
        ),
    ),
    Table(
        "unpaid",
        "What is still owed at the end of each month, before any year-end close",
        ("month", "for_month", "right_id"),
        (MONTH, _FOR_MONTH, RIGHT_ID, PARTICIPANT, Field("amount", CENTS, "Amount still owed")),
    ),
    Table(
        "funding",
        "Each month's congestion account; balances are at month end, before any year-end close. "
        "With losses, target and paid include the parts in loss_funding",
        ("month",),
        (
            MONTH,
            Field("rent", CENTS, "Congestion rent"),
            Field("target", CENTS, "Sum of the targets, negative ones included"),
            Field("paid", CENTS, "Paid against this month's targets, less what negative ones brought in"),
            Field("made_up", CENTS, "Paid against earlier months"),
            Field("uplift", CENTS, "Charged to load"),
            Field("owner_charges", CENTS, "Charged to transmission owners, less their credits"),
            Field("surplus_balance", CENTS, "Surplus carried forward"),
            Field("unpaid_balance", CENTS, "Unpaid amounts carried forward"),
            Field("owner_credits", CENTS, "The credits for raised ratings that owner_charges is net of"),
            Field("contract_refunds", CENTS, "Handed back to existing contracts before any right is paid"),
            RULE,
        ),
    ),
    Table(
        "year_ends",
        "The close of each planning year",
        ("year",),
        (
            Field("year", TEXT, "Planning year, by the year in which it starts"),
            Field("month", TEXT, "Its last month"),
            Field("surplus_to_load", CENTS, "Surplus handed to load"),
            Field("written_off", CENTS, "Unpaid amounts written off"),
            Field("uplifted", CENTS, "Unpaid amounts made up at the cost of load"),
        ),
    ),
    Table(
        "ledger",
        "Every movement of money, in every revision; each entry sums to zero",
        ("entry", "account"),
        (
            Field("entry", TEXT, "Id of the entry"),
            MONTH,
            Field("revision", WHOLE, "Revision of the step that posted it; those after 1 are adjustments"),
            Field("account", TEXT, "A participant's name, or operator:<purpose>"),
            Field("kind", TEXT, "What the money is for"),
            Field("amount", CENTS, "Received by the account; negative if paid by it"),
            Field("event", TEXT, "Allocation or auction that it belongs to, if any"),
        ),
    ),
)
