"""The registry of result tables. Each is declared once."""

from ftr_assets.store.tables import (
    ac,
    ac_rights,
    allocation,
    dispatch,
    losses,
    queries,
    revisions,
    rights,
    settlement,
)
from ftr_assets.store.tables.schema import Table

TABLES: dict[str, Table] = {
    table.name: table
    for group in (allocation, rights, ac_rights, dispatch, ac, settlement, losses, revisions, queries)
    for table in group.TABLES
}
