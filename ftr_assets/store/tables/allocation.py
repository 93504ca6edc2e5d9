"""Tables of allocations."""

from ftr_assets.store.tables.schema import (
    EVENT,
    ID,
    KIND,
    PARTICIPANT,
    PATH,
    REAL,
    RIGHT_ID,
    TERM,
    TOU,
    WHOLE,
    Field,
    Table,
)

TABLES = (
    Table(
        "allocations",
        "The outcome of each nomination",
        ("event", "id"),
        (
            EVENT,
            ID,
            RIGHT_ID,
            PARTICIPANT,
            Field("requested_mw", REAL, "Quantity nominated, MW"),
            Field("mw", REAL, "Quantity allocated, MW"),
            KIND,
            *PATH,
            TOU,
            *TERM,
            Field("priority", WHOLE, "Priority; 1 is the highest"),
        ),
    ),
)
