"""Tables of auctions and allocations on the AC model."""

from ftr_assets.store.tables.columns import CONSTRAINT, EVENT, MONTH, NODE, OUTAGES, TOU
from ftr_assets.store.tables.schema import REAL, TEXT, WHOLE, Field, Table

TABLES = (
    Table(
        "auction_factors",
        "The AC sensitivities behind each priced constraint of an auction, in place of shift factors",
        ("event", "month", "tou", "outages", "cut", "node"),
        (
            EVENT,
            MONTH,
            TOU,
            *CONSTRAINT,
            OUTAGES,
            Field("cut", WHOLE, "Number of the linearisation; one constraint may have several"),
            Field("shadow_price", REAL, "This cut's part of the constraint's shadow price, per MWh"),
            NODE,
            Field("factor", REAL, "Use of the constraint by 1 MW from the node to the reference bus"),
        ),
    ),
    Table(
        "feasibility_controls",
        "The setting of links, phase shifters and taps at which an event's awards fit the AC grid",
        ("event", "stage", "month", "tou", "outages", "element"),
        (
            EVENT,
            Field(
                "stage", TEXT, "allocation, auction, or arr for the test of a month's ARRs beside the year's"
            ),
            MONTH,
            TOU,
            OUTAGES,
            Field("element", TEXT, "Link or branch"),
            Field("mw", REAL, "Flow of a link, MW"),
            Field("shift_deg", REAL, "Phase shift of a branch, degrees"),
            Field("tap", REAL, "Turns ratio of a branch"),
        ),
    ),
)
