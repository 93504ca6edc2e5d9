"""Tables of targets, payments and the ledger."""

from ftr_assets.store.tables.schema import (
    CENTS,
    CONSTRAINT,
    FLAG,
    HOUR_START,
    MONTH,
    NODE,
    OUTAGES,
    PARTICIPANT,
    REAL,
    RIGHT_ID,
    TEXT,
    TOU,
    WHOLE,
    Field,
    Table,
)

_TARGET = Field("target", CENTS, "What the right is owed for the month; negative if it owes")
_FOR_MONTH = Field("for_month", TEXT, "Month whose target was not paid in full")

TABLES = (
    Table(
        "adequacy",
        "Rent against targets in each hour",
        ("hour_start",),
        (
            HOUR_START,
            Field("rent", REAL, "Congestion rent"),
            Field("target", REAL, "Sum of the targets of all rights"),
            Field("feasible", FLAG, "The rights pass the feasibility test on that hour's own grid"),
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
        (MONTH, RIGHT_ID, PARTICIPANT, _TARGET),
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
        (MONTH, RIGHT_ID, PARTICIPANT, _TARGET, Field("paid", CENTS, "Paid against that month's own target")),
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
        "Each month's congestion account; balances are at month end, before any year-end close",
        ("month",),
        (
            MONTH,
            Field("rent", CENTS, "Congestion rent"),
            Field("target", CENTS, "Sum of the targets, negative ones included"),
            Field("paid", CENTS, "Paid against this month's targets, less what negative ones brought in"),
            Field("made_up", CENTS, "Paid against earlier months"),
            Field("uplift", CENTS, "Charged to load"),
            Field("owner_charges", CENTS, "Charged to transmission owners"),
            Field("surplus_balance", CENTS, "Surplus carried forward"),
            Field("unpaid_balance", CENTS, "Unpaid amounts carried forward"),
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
