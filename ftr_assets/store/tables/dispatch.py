"""Tables of the day-ahead dispatch."""

from ftr_assets.store.tables.columns import (
    BUS,
    CONSTRAINT,
    HOUR_START,
    NODE,
    OUTAGES,
    PARTICIPANT,
    RENT,
    SHADOW_PRICE,
)
from ftr_assets.store.tables.schema import FLAG, REAL, TEXT, Field, Table

TABLES = (
    Table(
        "prices",
        "Day-ahead prices at buses and hubs",
        ("hour_start", "node"),
        (
            HOUR_START,
            NODE,
            Field("lmp", REAL, "Locational marginal price, per MWh"),
            Field("energy", REAL, "Price at the reference bus, per MWh"),
            Field("congestion", REAL, "Congestion part, per MWh"),
            Field("loss", REAL, "Loss part, per MWh"),
        ),
        hourly=True,
    ),
    Table(
        "dispatch",
        "Output of each resource",
        ("hour_start", "resource"),
        (HOUR_START, Field("resource", TEXT, "Resource"), BUS, Field("mw", REAL, "Output, MW"), PARTICIPANT),
        hourly=True,
    ),
    Table(
        "served_load",
        "Consumption of each load",
        ("hour_start", "load", "bus"),
        (HOUR_START, Field("load", TEXT, "Load"), BUS, Field("mw", REAL, "Load served, MW"), PARTICIPANT),
        hourly=True,
    ),
    Table(
        "link_flows",
        "Setting of each controllable link",
        ("hour_start", "link"),
        (HOUR_START, Field("link", TEXT, "Link"), Field("mw", REAL, "Flow in the from-to direction, MW")),
        hourly=True,
    ),
    Table(
        "binding_constraints",
        "The constraints with a price in each hour",
        ("hour_start", "element", "direction", "contingency"),
        (
            HOUR_START,
            *CONSTRAINT,
            Field("limit_mw", REAL, "Limit in that hour, MW"),
            Field("flow_mw", REAL, "Flow, MW"),
            SHADOW_PRICE,
            Field(
                "market_flow_mw",
                REAL,
                "The part of the flow that load and generation cause, without phase shifts and links, MW",
            ),
        ),
    ),
    Table(
        "hours",
        "Totals of each hour's dispatch",
        ("hour_start",),
        (
            HOUR_START,
            Field("cost", REAL, "Offer cost"),
            RENT,
            Field("unserved_mw", REAL, "Fixed load not served, MW"),
            Field(
                "overload_mw",
                REAL,
                "Sum of the flows beyond limits, MW; on the AC model MVA, with any MVAr short",
            ),
            Field("island_rent", REAL, "The part of the rent that comes from price gaps between islands"),
            Field("price_tie", FLAG, "Several sets of prices were valid, and the least-squares rule chose"),
            OUTAGES,
        ),
    ),
)
